"use strict";
// Choosing a family, and searching its decisions.

const PAGE = 25;
const NOTES = 10;
const ALL = "";
const byId = (id) => document.getElementById(id);
const view = { byTime: [], family: null, rows: [], matches: [], page: 0 };

function setText(id, text) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text });
}

function offer(id, everything, choices) {
  const options = choices.map(([value, label]) => new Option(label, value));
  byId(id).replaceChildren(new Option(everything, ALL), ...options);
}

function chosenFamily() {
  const name = new URLSearchParams(location.hash.slice(1)).get("family");
  return report.families.length === 1 ? 0 : report.families.findIndex((one) => one.family === name);
}

function showFamily() {
  const number = chosenFamily();
  const family = (view.family = report.families[number]);
  const rows = (view.rows = family ? view.byTime.filter((row) => columns.family[row] === number) : view.byTime);
  byId("family").value = family ? number : ALL;
  setText("scope", family ? `Family: ${family.family}` : "All families");
  setText("standing", family ? standing(family) : "Choose a family to see its threshold, its budget and what its wins are worth.");
  setText("advice", family?.advice);
  setText("guarantee", family?.guarantee);
  byId("outlook").hidden = !family?.outlook.length;
  byId("outlook").querySelector("ul").replaceChildren(...(family?.outlook ?? []).map((text) => element("li", "", text)));

  const teams = [...new Set(rows.map((row) => columns.team[row]))].filter((team) => report.teams[team]);
  offer("team", "All teams", teams.map((team) => [team, report.teams[team]]).sort((a, b) => a[1].localeCompare(b[1])));
  byId("team-label").hidden = !teams.length;
  byId("decisions").hidden = !rows.length;
  filterDecisions();
  for (const card of document.querySelectorAll(".notes")) showNotes(card, NOTES);

  for (const figure of byId("charts").children) figure.hidden = true;
  byId("cumulative").classList.toggle("full", !family);
  if (rows.length) drawCharts(rows, family, rowsOf(batches).filter((batch) => batches.family[batch] === number));
  byId("explorer").dataset.showing = family?.family ?? ALL;
}

function drawCharts(rows, family, theirBatches) {
  const restarts = restartsIn(theirBatches);
  drawCumulative(rows, restarts);
  drawVerdicts(rows);
  drawHistogram(rows);
  if (!family) return;
  drawPValues(rows, family, restarts);
  drawBudget(theirBatches, restarts);
  if (!family.impacts.length) return;
  const metrics = [...family.impacts.entries()].sort(([, a], [, b]) => b.shipped - a.shipped);
  byId("metric").replaceChildren(...metrics.map(([number, { metric }]) => new Option(metric || "(unnamed)", number)));
  byId("metric-label").hidden = metrics.length < 2;
  byId("worth").hidden = false;
  showWorth();
}

function showWorth() {
  const number = +byId("metric").value;
  const impact = view.family.impacts[number];
  const rows = view.rows.filter((row) => columns.impact[row] === number);
  byId("sum").replaceChildren(...sumText(impact));
  drawEffects(rows, impact);
  byId("running-sum").hidden = true;
  if (impact.effect_sum !== null) drawWorth(rows, impact);
}

function* sumText({ metric, shipped, effect_sum, adjusted_sum, adjusted_low, adjusted_high, note }) {
  yield `${grouped(shipped)} ${shipped === 1 ? "change" : "changes"} shipped${metric && ` on ${metric}`}`;
  if (effect_sum !== null) yield* [`, ${shipped === 1 ? "with an effect of" : "adding up to"} `, element("b", "", signed(effect_sum)), " as measured"];
  yield ". Winners are partly lucky. ";
  if (adjusted_sum === null) {
    yield `There is no estimate that allows for that (${note}).`;
    return;
  }
  yield* ["Adjusted for that, the estimate is ", element("b", "", signed(adjusted_sum))];
  yield `, with a 95% interval from ${signed(adjusted_low)} to ${signed(adjusted_high)}.${note ? ` Note: ${note}.` : ""}`;
}

function standing(family) {
  const parts = [family.alpha ? `${family.procedure} at alpha ${family.alpha}` : family.procedure];
  if (family.epoch > 1) parts.push(`epoch ${family.epoch}`);
  if (family.registered) parts.push(`${grouped(family.registered)} registered`);
  if (family.waiting) parts.push(`${grouped(family.waiting)} waiting`);
  return parts.join(" · ");
}

function filterDecisions() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const [team, kind] = [byId("team").value, byId("kind").value];
  view.matches = view.rows
    .filter((row) => team === ALL || columns.team[row] === +team)
    .filter((row) => kind === ALL || (kind === "discoveries" ? isDiscovery(row) : columns.kind[row] === +kind))
    .filter((row) => words.every((word) => columns.name[row].toLowerCase().includes(word)))
    .reverse();
  showPage(0);
}

function showPage(page) {
  view.page = page;
  const [from, total] = [page * PAGE, view.matches.length];
  const shown = view.matches.slice(from, from + PAGE);
  byId("rows").replaceChildren(...shown.map(decisionRow));
  setText("count", total ? `${grouped(from + 1)}–${grouped(from + shown.length)} of ${grouped(total)}` : "No decision matches.");
  byId("newer").disabled = page === 0;
  byId("older").disabled = from + PAGE >= total;
}

function decisionRow(row) {
  const look = looks[columns.kind[row]];
  const glyph = element("i", "", look.glyph);
  glyph.style.color = look.colour;
  glyph.ariaHidden = "true";
  const owners = [view.family ? "" : report.families[columns.family[row]].family, report.teams[columns.team[row]]];
  const effect = columns.effect[row];
  return element(
    "tr", "",
    element("td", "", columns.name[row], element("small", "", owners.filter(Boolean).join(" · "))),
    element("td", "date", day(columns.time[row])),
    element("td", "verdict", glyph, look.label),
    element("td", "number", effect === null ? "" : signed(effect), element("small", "", intervalOf(row))),
    element("td", "muted", whyOf(row)),
  );
}

function showNotes(card, most) {
  const name = view.family?.family;
  // A note with no family is about a whole source, so it concerns every family.
  const concerns = (family) => !name || !family || family === name || report.families.length === 1;
  const theirs = rowsOf(notes).filter((note) => notes.card[note] === card.id && concerns(notes.family[note]));
  const title = (note) => [notes.family[note] === name ? "" : notes.family[note], notes.name[note]].filter(Boolean).join(" · ");
  const item = (note) => element("li", "", element("b", "", title(note)), notes.text[note]);
  card.hidden = !theirs.length;
  card.querySelector("ul").replaceChildren(...theirs.slice(0, most).map(item));
  Object.assign(card.querySelector("button"), {
    hidden: theirs.length <= most,
    textContent: `Show more (${grouped(theirs.length - most)} left)`,
    onclick: () => showNotes(card, most * 5),
  });
}

async function start() {
  await unpackTables();
  view.byTime = rowsOf(columns).sort((a, b) => columns.time[a] - columns.time[b]);
  addEventListener("hashchange", () => {
    showFamily();
    byId("explorer").scrollIntoView();
  });
  byId("explorer").hidden = false;
  showFamily();
}

offer("family", "All families", report.families.map((family, number) => [number, family.family]));
offer("kind", "All verdicts", [["discoveries", "Any to act on"], ...looks.map((look, kind) => [kind, look.label])]);
byId("family-label").hidden = report.families.length < 2;
byId("family").onchange = ({ target }) => {
  location.hash = new URLSearchParams({ family: report.families[target.value]?.family ?? "" });
};
for (const id of ["search", "team", "kind"]) byId(id).oninput = filterDecisions;
byId("newer").onclick = () => showPage(view.page - 1);
byId("older").onclick = () => showPage(view.page + 1);
byId("metric").onchange = showWorth;
start().catch((error) => {
  setText("trouble", `This browser could not show the charts and decisions. They need one from 2023 or later. (${error})`);
  throw error;
});
