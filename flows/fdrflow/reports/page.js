"use strict";
// The page's sections. The view is kept in the address, after the #, and all is drawn from it.

const [FIRST_SCREEN, MOST_RUNNING, MOST_CARDS, PAGE, MOST_PRINTED] = [12, 10, 6, 25, 2000];
const CONTROLS = ["q", "team", "family", "period", "state", "todo", "sort"];
const is = (column, value) => (row) => experiments[column][row] === value;
const isHarm = (row) => ["roll_back", "stop_harm"].includes(experiments.state[row]);

// What the list of every experiment can show. Each figure on the page links to one of these.
const SHOWN = {
  "": ["All", (row) => experiments.state[row] !== "retracted"],
  ...Object.fromEntries(Object.entries(STATES).map(([state, { label }]) => [state, [label, is("state", state)]])),
  running: ["Running", is("verdict", "running")],
  decided: ["Decided", (row) => ["ship", "roll_back", "review", "inconclusive"].includes(experiments.verdict[row])],
  launched: ["Launched", is("is_launched", true)],
  harm: ["Doing harm", isHarm],
  early: ["Called early", (row) => experiments.days_saved[row] > 0],
};

/** A lift ranks by how good it is, and a percentage before a figure in its metric's own units. */
function liftRank(row) {
  const line = lineAt(row, false);
  if (!line || line.effect === null) return [2, 0];
  return [line.is_relative ? 0 : 1, line.higher_is_better ? -line.effect : line.effect];
}

const collator = new Intl.Collator("en", { numeric: true });
const byRank = (a, b) => a[0] - b[0] || a[1] - b[1];
const SORTS = {
  "": ["Newest", (row) => -Date.parse(experiments.date[row] ?? "9999"), (a, b) => a - b],
  lift: ["Best lift", liftRank, byRank],
  loss: ["Worst lift", (row) => liftRank(row).map((part, index) => (index ? -part : part)), byRank],
  name: ["Name", (row) => experiments.name[row], collator.compare],
};

let view = {};
let isPrinting = false;
const expanded = new Map();
const orders = new Map();
let searchable;

function addressOf(changes) {
  const entries = Object.entries({ ...view, in: "", open: "", ...changes });
  return `#${new URLSearchParams(entries.filter(([, value]) => value))}`;
}

function inOrder(sort) {
  if (!orders.has(sort)) {
    const [, rankOf, compare] = SORTS[sort];
    const ranks = rowsOf(experiments).map(rankOf);
    orders.set(
      sort,
      rowsOf(experiments).sort((a, b) => compare(ranks[a], ranks[b])),
    );
  }
  return orders.get(sort);
}

/** Return the rows that have every word, with the nearest ids first. */
function matching(rows, query) {
  searchable ??= rowsOf(experiments).map((row) => {
    const names = [
      experiments.name[row],
      report.teams[experiments.team[row]],
      report.families[experiments.family[row]],
    ];
    return folded([...names, ...experiments.lines[row].flatMap(([variant, metric]) => [variant, metric])].join("\n"));
  });
  const [words, whole] = [query.split(/\s+/).map(folded), folded(query)];
  const ranks = [[], [], [], []];
  for (const row of rows) {
    const text = searchable[row];
    if (!words.every((word) => text.includes(word))) continue;
    const rank =
      experiments.name[row] === query ? 0 : text.startsWith(`${whole}\n`) ? 1 : text.startsWith(whole) ? 2 : 3;
    ranks[rank].push(row);
  }
  return ranks.flat();
}

/** Return what the filters choose. A name that the report lacks chooses nothing, and says so. */
function scopeOfView() {
  const scope = { unknown: [], labels: [] };
  const choices = { team: report.teams, family: report.families, period: report.periods.map(({ name }) => name) };
  for (const [kind, names] of Object.entries(choices)) {
    if (!view[kind]) continue;
    const spellings = names.map((name) => name.toLowerCase());
    scope[kind] = names.includes(view[kind]) ? names.indexOf(view[kind]) : spellings.indexOf(view[kind].toLowerCase());
    if (scope[kind] < 0) scope.unknown.push(`This report has no ${kind} “${view[kind]}”.`);
    else view[kind] = names[scope[kind]];
    scope.labels.push(`${kind} ${view[kind]}`);
  }
  const period = report.periods[scope.period];
  scope.dates = period && [period.first, period.last];
  scope.holds = (table) => (row) =>
    !scope.unknown.length &&
    (scope.team === undefined || table.team[row] === scope.team) &&
    (scope.family === undefined || table.family[row] === scope.family) &&
    (!period || (table.date[row] >= period.first && table.date[row] <= period.last));
  return scope;
}

/** Make a link that changes the view and then goes to a section, however often it is followed. */
function jump(changes, section, attributes, ...children) {
  const link = element("a", { href: addressOf(changes), ...attributes }, ...children);
  link.onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(changes, "pushState");
    byId(section).focus({ preventScroll: true });
    byId(section).scrollIntoView();
  };
  return link;
}

const toList = (state, todo, attributes, ...children) => jump({ state, todo }, "all", attributes, ...children);

function go(changes, how) {
  history[how](null, "", addressOf(changes));
  expanded.clear();
  draw();
}

/** Return the first of a section's items, and what its foot says of the rest. */
function firstOf(section, items, usual) {
  const most = isPrinting ? MOST_PRINTED : (expanded.get(section) ?? usual);
  if (items.length <= most) return [items, []];
  const more = element("button", { type: "button" }, "Show more");
  more.onclick = () => {
    expanded.set(section, most + 4 * usual);
    draw();
    const next = byId(section).querySelector(".rows, .notes, .cards").children[most];
    next.tabIndex = -1;
    (next.querySelector("a") ?? next).focus();
  };
  return [items.slice(0, most), [`The first ${grouped(most)} of ${grouped(items.length)}`, more]];
}

const fill = (section, part, children) =>
  byId(section)
    .querySelector(part)
    .replaceChildren(...children.filter(Boolean));

function drawRows(section, rows, foot, isDriver) {
  const lines = rows.map((row) => lineAt(row, isDriver));
  const pictures = intervalPictures(lines);
  fill(
    section,
    ".rows",
    rows.map((row, index) => listRow(row, lines[index], pictures[index])),
  );
  fill(section, ".foot", [...foot, keyTo(lines)]);
}

function drawToDo(rows, fixes) {
  const open = rows.filter(is("is_open", true));
  const kinds = Object.keys(STATES)
    .map((state) => [state, open.filter(is("state", state))])
    .filter(([, its]) => its.length);
  const chips = kinds.map(([state, its]) =>
    toList(
      state,
      "1",
      { class: STATES[state].tone, "data-figure": state },
      `${STATES[state].label} `,
      element("b", {}, grouped(its.length)),
    ),
  );
  const toFix =
    fixes.length &&
    jump({}, "fixes", { class: "amber", "data-figure": "fixes" }, `${counted(fixes.length, "row")} to fix`);
  fill("to-do", ".chips", [...chips, toFix]);

  // The kinds take turns, so that many of one kind never hide another.
  const most = isPrinting ? MOST_PRINTED : FIRST_SCREEN;
  const turns = kinds.flatMap(([, its]) => its.slice(0, most).map((row, turn) => ({ row, turn })));
  const chosen = new Set(turns.toSorted((a, b) => a.turn - b.turn).slice(0, most));
  const shown = turns.filter((item) => chosen.has(item)).map(({ row }) => row);
  let foot =
    shown.length < open.length &&
    toList("", "1", { "data-figure": "open" }, `All ${grouped(open.length)} that need a person`);
  if (!open.length) foot = rows.length ? "No experiment is waiting for a person." : "There are no experiments here.";
  drawRows("to-do", shown, [foot], true);
}

function drawRunning(rows) {
  const running = rows.filter(SHOWN.running[1]);
  const [shown, foot] = firstOf("running", running, MOST_RUNNING);
  byId("running").hidden = !running.length;
  drawRows("running", shown, foot, false);
}

function drawResults(rows, scope) {
  const { impacts, launches } = tables;
  const count = (state) => rows.filter(SHOWN[state][1]).length;
  const tile = (state, figure, title, detail) =>
    toList(state, "", { "data-figure": state }, element("b", {}, grouped(figure)), title, small(detail));
  const launched = rowsOf(launches).filter(scope.holds(launches));
  const againstAdvice = launched.filter((row) => !launches.is_advised[row]).length;
  fill("results", ".tiles", [
    tile("decided", count("decided"), "Decided", `${grouped(count("inconclusive") + count("near_miss"))} inconclusive`),
    tile("launched", launched.length, "Launched", `${grouped(againstAdvice)} against advice`),
    tile("harm", count("harm"), "Caught doing harm", "told to stop or roll back"),
    tile(
      "early",
      rows.reduce((sum, row) => sum + experiments.days_saved[row], 0),
      "Days saved",
      `by ${counted(count("early"), "early call")}`,
    ),
  ]);

  const isInView = (row) =>
    impacts.period[row] === (scope.period ?? null) &&
    impacts.team[row] === (scope.team ?? null) &&
    [undefined, impacts.family[row]].includes(scope.family);
  const [shown, foot] = firstOf("results", rowsOf(impacts).filter(isInView), MOST_CARDS);
  const dates = scope.dates ?? report.dates;
  fill(
    "results",
    ".cards",
    shown.map((row) => impactCard(recordOf(impacts, row), dates)),
  );
  const note =
    shown.length &&
    "A ship counts as a launch unless it was declined or is to be reconsidered. " +
      "A sum with a 95% interval allows for the winners' luck, and one as measured overstates them.";
  fill("results", ".foot", [...foot, note && element("span", {}, note)]);
}

function impactCard(impact, dates) {
  const range = ({ low, high }) =>
    low === null ? "as measured" : `${spelled(low, impact.is_relative)} to ${spelled(high, impact.is_relative)}`;
  const { holdout, effect } = impact;
  const migrations = impact.no_harm ? `, besides ${grouped(impact.no_harm)} for no harm` : "";
  return element(
    "div",
    {},
    element("h3", {}, [impact.metric, report.families[impact.family]].filter(Boolean).join(" in ")),
    effect !== null && element("span", { class: "total" }, spelled(effect, impact.is_relative)),
    small(effect !== null && range(impact), counted(impact.launches, "launch", "launches") + migrations, impact.note),
    effect !== null && launchPicture(impact, dates),
    holdout && small(`${holdout.name}: ${spelled(holdout.effect, impact.is_relative)} (${range(holdout)})`),
  );
}

function drawList(scope) {
  const query = view.q.trim();
  const found = query ? matching(inOrder(view.sort), query) : inOrder(view.sort);
  const isShown = query && !view.state ? () => true : SHOWN[view.state][1];
  const rows = found
    .filter(scope.holds(experiments))
    .filter((row) => isShown(row) && (!view.todo || experiments.is_open[row]));
  const [shown, foot] = firstOf("all", rows, PAGE);
  const noFilters = { team: "", family: "", period: "", state: "", todo: "" };
  const others = query && found.length - rows.length;
  const elsewhere = others && jump(noFilters, "q", {}, `${grouped(others)} more outside the filters`);
  drawRows("all", shown, [...(foot.length ? foot : [counted(rows.length, "experiment")]), elsewhere], false);
}

function drawNotes(section, rows) {
  const table = tables[section];
  const [shown, foot] = firstOf(section, rows, PAGE);
  const about = (row) =>
    small(
      table.name[row],
      report.teams[table.team[row]],
      report.families[table.family[row]],
      dateText(table.date[row]),
    );
  byId(section).hidden = !rows.length;
  fill(
    section,
    ".notes",
    shown.map((row) => element("li", {}, table.text[row], about(row))),
  );
  fill(section, ".foot", foot);
}

/** Open or close the panel as the address says. Return what to say if it names no experiment. */
function drawPanel() {
  const panel = byId("panel");
  const isNamed = (name, row) =>
    name === view.open && (!view.in || report.families[experiments.family[row]] === view.in);
  const row = view.open ? experiments.name.findIndex(isNamed) : -1;
  if (row < 0) {
    panel.close();
    return (
      view.open &&
      `This report has no experiment “${view.open}”. It may be newer than the report, or have been renamed.`
    );
  }
  panel.replaceChildren(panelOf(row));
  if (!panel.open) panel.showModal();
}

function drawAlerts(scope, missing) {
  const live = rowsOf(experiments).filter(is("is_unbacked", true)).filter(scope.holds(experiments));
  const alerts = live.map((row) => [
    element(
      "a",
      { href: addressOf({ in: report.families[experiments.family[row]], open: experiments.name[row] }) },
      experiments.name[row],
    ),
    " is live, but the ship that it was launched on has been taken back.",
  ]);
  alerts.push(
    ...scope.unknown.map((text) => [
      `${text} `,
      jump({ team: "", family: "", period: "" }, "q", {}, "Show everything"),
    ]),
  );
  if (missing) alerts.push([missing]);
  byId("view-alerts").replaceChildren(...alerts.map((parts) => element("p", { class: "alert" }, ...parts)));
}

/** Take the view from the address, and say whether more than its panel has changed. */
function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  const before = addressOf({});
  view = Object.fromEntries([...CONTROLS, "in", "open"].map((name) => [name, given.get(name) ?? ""]));
  if (!Object.hasOwn(SHOWN, view.state)) view.state = "";
  if (!Object.hasOwn(SORTS, view.sort)) view.sort = "";
  return addressOf({}) !== before;
}

function drawOverview(scope) {
  const rows = inOrder("").filter(scope.holds(experiments)).filter(SHOWN[""][1]);
  const [fixes, warnings] = [tables.fixes, tables.warnings].map((table) => rowsOf(table).filter(scope.holds(table)));
  drawToDo(rows, fixes);
  drawRunning(rows);
  drawResults(rows, scope);
  drawNotes("fixes", fixes);
  drawNotes("warnings", warnings);
}

function draw() {
  readAddress();
  const scope = scopeOfView();
  for (const name of CONTROLS) {
    const field = name === "todo" ? "checked" : "value";
    if (byId(name)[field] !== view[name]) byId(name)[field] = view[name];
  }
  // A search's results come straight under its box.
  const isSearch = Boolean(view.q.trim());
  byId("overview").hidden = byId("remarks").hidden = isSearch;
  if (!isSearch) drawOverview(scope);
  drawList(scope);
  drawAlerts(scope, drawPanel());
  // Paper has no controls, so it says what they chose.
  const sentence = (opening, parts) => (parts.some(Boolean) ? `${opening} ${parts.filter(Boolean).join(", ")}.` : "");
  byId("scope").textContent = sentence("Filtered by", scope.labels);
  const listed = [isSearch && `“${view.q}”`, view.state && SHOWN[view.state][0], view.todo && "Needs a person"];
  byId("listed").textContent = sentence("Only:", listed);
}

function setUp() {
  const same = (names) =>
    names
      .filter(Boolean)
      .toSorted(collator.compare)
      .map((name) => [name, name]);
  const labelsOf = (choices) => Object.entries(choices).map(([value, [text]]) => [value, text]);
  const options = {
    team: [["", "All"], ...same(report.teams)],
    family: [["", "All"], ...same(report.families)],
    period: [["", "All time"], ...report.periods.map(({ name }) => [name, name])],
    state: labelsOf(SHOWN),
    sort: labelsOf(SORTS),
  };
  for (const name of CONTROLS) {
    const control = byId(name);
    for (const [value, text] of options[name] ?? []) control.append(element("option", { value }, text));
    control.oninput = () => go({ [name]: name === "todo" ? control.checked && "1" : control.value }, "replaceState");
  }
  const panel = byId("panel");
  panel.onclick = (event) => event.target === panel && panel.close();
  panel.onclose = () => {
    if (panel.open) return;
    history.replaceState(null, "", addressOf({}));
    readAddress();
  };
  // Only the panel is drawn if nothing else has changed, so that closing it gives the focus back.
  onhashchange = () => (readAddress() ? draw() : drawAlerts(scopeOfView(), drawPanel()));
  onbeforeprint = onafterprint = (event) => {
    isPrinting = event.type === "beforeprint";
    draw();
  };
  byId("page").hidden = false;
  draw();
  byId("page").dataset.ready = "";
}

unpack()
  .then(setUp)
  .catch((error) =>
    byId("alerts").append(
      element("p", { class: "alert" }, `This browser cannot draw the report (${error}). Try a newer one.`),
    ),
  );
