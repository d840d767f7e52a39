"use strict";
// Choosing a family, and searching its decisions. Users' text only ever goes into textContent.

const PAGE = 25;
const NOTES = 10;
const ALL = "";
const byId = (id) => document.getElementById(id);
const byTime = [...(columns.time ?? []).keys()].sort((a, b) => columns.time[a] - columns.time[b]);
const searchable = (columns.name ?? []).map((name) => name.toLowerCase());
const view = { family: null, rows: [], matches: [], page: 0 };

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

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

async function showFamily() {
  const number = chosenFamily();
  const family = (view.family = report.families[number]);
  const rows = (view.rows = family ? byTime.filter((row) => columns.family[row] === number) : byTime);
  byId("family").value = family ? number : ALL;
  setText("scope", family ? `Family: ${family.family}` : "All families");
  setText("standing", family ? standing(family) : "Choose a family to see its threshold and budget.");
  setText("advice", family?.advice);
  setText("guarantee", family?.guarantee);

  const teams = [...new Set(rows.map((row) => columns.team[row]))].filter((team) => report.teams[team]);
  offer("team", "All teams", teams.map((team) => [team, report.teams[team]]).sort((a, b) => a[1].localeCompare(b[1])));
  byId("team-label").hidden = !teams.length;
  byId("decisions").hidden = !rows.length;
  filterDecisions();
  for (const id of ["warnings", "quarantine", "revisions"]) showNotes(id, NOTES);

  for (const figure of byId("charts").children) figure.hidden = true;
  byId("cumulative").classList.toggle("full", !family);
  const drawn = rows.length ? [drawCumulative(rows, family), drawVerdicts(rows), drawHistogram(rows)] : [];
  if (family && rows.length) drawn.push(drawPValues(rows, family), drawBudget(family));
  // A chart keeps the size that it had under the last family's layout.
  await Promise.all((await Promise.all(drawn)).map((plot) => Plotly.Plots.resize(plot)));
  byId("explorer").dataset.showing = family?.family ?? ALL;
}

function standing(family) {
  const parts = [family.alpha ? `${family.procedure} at alpha ${family.alpha}` : family.procedure];
  if (family.epoch > 1) parts.push(`epoch ${family.epoch}`);
  if (family.next_threshold > 0) parts.push(`the next experiment can count on a threshold of ${brief(family.next_threshold)}`);
  if (family.waiting) parts.push(`${grouped(family.waiting)} waiting`);
  return parts.join(" · ");
}

function filterDecisions() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const [team, kind] = [byId("team").value, byId("kind").value];
  view.matches = view.rows
    .filter((row) => team === ALL || columns.team[row] === +team)
    .filter((row) => kind === ALL || (kind === "discoveries" ? isDiscovery(row) : columns.kind[row] === +kind))
    .filter((row) => words.every((word) => searchable[row].includes(word)))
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
  const threshold = columns.threshold[row] < 0 ? "with no budget left" : `above the threshold of ${brief(columns.threshold[row])}`;
  return element(
    "tr", "",
    element("td", "", columns.name[row], element("small", "", owners.filter(Boolean).join(" · "))),
    element("td", "date", instant(columns.time[row]).slice(0, 10)),
    element("td", "verdict", glyph, look.label),
    element("td", "number", effect === null ? "" : (effect > 0 ? "+" : "") + brief(effect)),
    element("td", "muted", columns.why[row] || `p = ${brief(columns.p[row])}, ${threshold}`),
  );
}

function showNotes(id, most) {
  const name = view.family?.family;
  // A note with no family is about a whole source, so it concerns every family.
  const notes = report[id].filter((note) => !name || !note.family || note.family === name || report.families.length === 1);
  const item = (note) => element("li", "", element("b", "", [note.family === name ? "" : note.family, note.name].filter(Boolean).join(" · ")), note.text);
  const card = byId(id);
  card.hidden = !notes.length;
  card.querySelector("ul").replaceChildren(...notes.slice(0, most).map(item));
  Object.assign(card.querySelector("button"), {
    hidden: notes.length <= most,
    textContent: `Show more (${grouped(notes.length - most)} left)`,
    onclick: () => showNotes(id, most * 5),
  });
}

offer("family", "All families", report.families.map((family, number) => [number, family.family]));
offer("kind", "All verdicts", [["discoveries", "Any discovery"], ...looks.map((look, kind) => [kind, look.label])]);
byId("family-label").hidden = report.families.length < 2;
byId("family").onchange = ({ target }) => {
  location.hash = new URLSearchParams({ family: report.families[target.value]?.family ?? "" });
};
for (const id of ["search", "team", "kind"]) byId(id).oninput = filterDecisions;
byId("newer").onclick = () => showPage(view.page - 1);
byId("older").onclick = () => showPage(view.page + 1);
addEventListener("hashchange", () => {
  showFamily();
  byId("explorer").scrollIntoView();
});
byId("explorer").hidden = false;
showFamily();
