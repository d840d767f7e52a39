"use strict";
// The page: its sections, and the filters, which live in its address so that a view can be shared.

const FEW = 5;
const FILTERS = ["family", "team", "verdict", "search"];
const GROUPS = {
  open: ["Needs a person", (row) => experiments.open[row]],
  launched: ["Launched", (row) => experiments.launched[row]],
};
const view = { newest: [], texts: [], family: null };

const number = (title, value, spell = grouped) => ({
  title, value, className: "number", cell: (row) => (value(row) === null ? "" : spell(value(row))),
});

const lists = {
  all: new Listing(
    "all",
    [
      { title: "Experiment", value: (row) => experiments.name[row], cell: experimentCard, className: "main" },
      { title: "State", value: (row) => experiments.state[row], cell: (row) => badge(looks[experiments.state[row]]) },
      number("Date", (row) => experiments.date[row], (days) => day(days * DAY)),
      {
        ...number("Effect", (row) => experiments.relative[row] ?? experiments.effect[row]),
        cell: (row) => (experiments.effect[row] === null ? "" : change(experiments.relative[row] ?? experiments.effect[row], experiments.relative[row] !== null)),
      },
    ],
    { onchange: saveAddress },
  ),
  worth: new Listing("worth", [
    {
      title: "Metric", value: (one) => `${one.family} ${one.metric}`, className: "main",
      cell: (one) => [[one.family, one.metric].filter(Boolean).join(" · "), element("small", "", one.note ?? ""), element("small", "", one.holdout ? `Holdout ${one.holdout}` : "")],
    },
    number("Run", (one) => one.experiments),
    number("Launched", (one) => one.shipped),
    number("Against advice", (one) => one.overridden),
    { ...number("Lift", (one) => one.relative_sum ?? one.adjusted_sum ?? one.effect_sum), cell: (one) => one.lift },
    number("Likely false", (one) => one.likely_false, (count) => count.toFixed(1)),
  ]),
  families: new Listing(
    "families",
    [
      { title: "Family", value: (one) => one.family, cell: (one) => link(one.family, { family: one.family }, "budgets"), className: "main" },
      { title: "Procedure", value: (one) => one.procedure },
      number("Tests", (one) => one.tests),
      number("Discoveries", (one) => one.discoveries),
      number("Next threshold", (one) => one.next_threshold, (value) => (value < 0 ? "none" : brief(value))),
      { title: "State", value: (one) => one.state },
    ],
    { size: 10 },
  ),
};
const noteLists = [...document.querySelectorAll(".notes")].map((card) => {
  const name = (note) => [report.family_names.length > 1 && notes.family[note], notes.name[note]].filter(Boolean).join(" · ");
  const columns = [{ title: "Which", value: name, className: "which" }, { title: card.dataset.what, value: (note) => notes.text[note], className: "main" }];
  return [card, new Listing(card.id, columns, { size: card.id === "quarantine" ? 500 : 10 })];
});

function link(text, filters, section) {
  const address = { family: byId("family").value, ...filters, at: section };
  return Object.assign(element("a", "", text), { href: `#${new URLSearchParams(Object.entries(address).filter(([, value]) => value))}` });
}

function offer(id, everything, choices) {
  byId(id).replaceChildren(new Option(everything, ""), ...choices.map(([value, label]) => new Option(label, value)));
  byId(id).closest("label").hidden = choices.length < (id === "family" ? 2 : 1);
}

function saveAddress() {
  const state = [...FILTERS.map((id) => [id, byId(id).value]), ["sort", lists.all.sort], ["page", lists.all.page && lists.all.page + 1]];
  history.replaceState(null, "", `#${new URLSearchParams(state.filter(([, value]) => value))}`);
}

function loadAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  for (const id of FILTERS) byId(id).value = address.get(id) ?? "";
  for (const one of document.querySelectorAll("select")) one.selectedIndex = Math.max(one.selectedIndex, 0);
  show({ sort: address.get("sort") ?? "", page: address.get("page") - 1 });
  const section = byId(address.get("at"));
  section?.focus({ preventScroll: true });
  section?.scrollIntoView();
}

// A verdict that is to be reconsidered is one to review too.
function hasVerdict(row, verdict) {
  const state = stateOf(row);
  return !verdict || state === verdict || GROUPS[verdict]?.[1](row) || (verdict === "review" && state === "reconsider") ||
    (verdict === "running" && report.states.indexOf(state) < report.states.indexOf("roll_back"));
}

function show(state) {
  const [family, team, verdict, search] = FILTERS.map((id) => byId(id).value);
  const ours = view.newest.filter((row) => (!family || familyOf(row) === family) && (!team || teamOf(row) === team));
  const words = search.toLowerCase().split(/\s+/).filter(Boolean);
  const isFound = (row) => words.every((word) => view.texts[row].includes(word));
  let [matches, lead] = [ours.filter((row) => hasVerdict(row, verdict) && isFound(row)), ""];
  if (!matches.length) {
    matches = words.length ? view.newest.filter(isFound) : [];
    lead = matches.length ? "These are outside the filters." : "No experiment matches.";
  }
  lists.all.show(matches, { ...state, lead });
  const chosen = FILTERS.filter((id) => byId(id).value).map((id) => `${id} ${byId(id).selectedOptions?.[0].text ?? `“${search}”`}`);
  setText("filtered", (byId("all").dataset.filtered = chosen.length ? `Filtered by ${chosen.join(", ")}.` : ""));
  showToDo(ours, team);
  if (view.family !== family) showFamily((view.family = family));
}

function showToDo(ours, team) {
  const group = (state, rows) => {
    const more = rows.length > FEW ? [link(`All ${grouped(rows.length)}`, { team, verdict: state }, "all")] : [];
    return [...rows.slice(0, FEW).map(experimentCard), ...more];
  };
  const open = ours.filter((row) => experiments.open[row]);
  const groups = report.states.map((state) => [state, open.filter((row) => stateOf(row) === state)]).filter(([, rows]) => rows.length);
  byId("tally").replaceChildren(
    ...groups.map(([state, rows]) => {
      const tile = link("", { team, verdict: byId("verdict").value }, state);
      tile.append(element("b", "", grouped(rows.length)), badge(LOOKS[state]));
      return tile;
    }),
  );
  byId("groups").replaceChildren(
    ...groups.map(([state, rows]) =>
      Object.assign(element("div", "card", element("h3", "", badge(LOOKS[state])), ...group(state, rows)), { id: state, tabIndex: -1 }),
    ),
  );
  byId("nothing").hidden = groups.length > 0 || !view.newest.length;
  const running = ours.filter((row) => stateOf(row) === "running");
  byId("running").hidden = !running.length;
  byId("running").querySelector(".card").replaceChildren(...group("running", running));
}

function showFamily(name) {
  const isOurs = (family) => !name || !family || family === name;
  const worth = report.impacts.filter((one) => isOurs(one.family));
  byId("launches").hidden = !worth.length;
  lists.worth.show(worth);
  for (const [card, list] of noteLists) {
    list.show(rowsOf(notes).filter((note) => notes.card[note] === card.id && isOurs(notes.family[note])));
    card.hidden = !list.rows.length;
  }
  const index = report.families.length === 1 ? 0 : report.families.findIndex((one) => one.family === name);
  const family = report.families[index];
  byId("families").hidden = report.families.length < 2;
  setText("scope", family ? `${family.family}: ${family.procedure} at alpha ${family.alpha}` : "Choose a family to see its threshold and its budget.");
  setText("advice", family?.advice);
  setText("guarantee", family?.guarantee);
  byId("outlook").hidden = !family?.outlook.length;
  byId("outlook").querySelector("ul").replaceChildren(...(family?.outlook ?? []).map((text) => element("li", "", text)));
  drawCharts(rowsOf(decisions).filter((row) => !name || decisions.family[row] === index), family, index);
  byId("page").dataset.showing = name;
}

async function start() {
  await unpackTables();
  const age = (row) => experiments.date[row] ?? 1e9;
  view.newest = rowsOf(experiments).sort((a, b) => age(b) - age(a) || (experiments.name[a] < experiments.name[b] ? -1 : 1));
  view.texts = rowsOf(experiments).map((row) =>
    [experiments.name[row], familyOf(row), teamOf(row), ...experiments.lines[row].flatMap((line) => line.slice(0, 2))].join(" ").toLowerCase(),
  );
  const named = (names) => names.filter(Boolean).sort(collator.compare).map((name) => [name, name]);
  offer("family", "All families", named(report.family_names));
  offer("team", "All teams", named(report.teams));
  offer("verdict", "All", [...Object.entries(GROUPS).map(([key, [label]]) => [key, label]), ...report.states.map((state) => [state, LOOKS[state].label])]);
  for (const id of FILTERS) {
    byId(id).oninput = () => {
      show({ page: 0 });
      saveAddress();
    };
  }
  addEventListener("hashchange", loadAddress);
  lists.families.show(report.families);
  byId("page").hidden = false;
  loadAddress();
}

start().catch((error) => {
  setText("trouble", `This browser could not show the report. It needs one from 2023 or later. (${error})`);
  throw error;
});
