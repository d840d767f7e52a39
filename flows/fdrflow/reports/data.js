"use strict";
// The report's content, and the spelling of its numbers. A row of a table is known by its number.

const report = JSON.parse(document.getElementById("data").textContent);
const [columns, batches, notes] = [{}, {}, {}];

async function unpack([names, pieces], table) {
  for (const name of names) table[name] = [];
  for (const piece of pieces.splice(0)) {
    const text = atob(piece);
    const bytes = new Uint8Array(text.length);
    for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
    const values = await new Response(stream).json();
    names.forEach((name, index) => values[index].forEach((value) => table[name].push(value)));
  }
}

async function unpackTables() {
  document.getElementById("data").remove();
  await unpack(report.tables.decisions, columns);
  await unpack(report.tables.batches, batches);
  await unpack(report.tables.notes, notes);
}

// Each kind has a shape and a word as well as a colour.
const LOOKS = {
  ship: { label: "Ship", glyph: "▲", symbol: "up", colour: "#00795b" },
  roll_back: { label: "Roll back", glyph: "▼", symbol: "down", colour: "#c2410c" },
  review: { label: "Review", glyph: "◆", symbol: "diamond", colour: "#1f6fb8" },
  near_miss: { label: "Near miss", glyph: "○", symbol: "ring", colour: "#b97800" },
  inconclusive: { label: "Inconclusive", glyph: "•", symbol: "dot", colour: "#9aa3b1" },
};
const looks = report.kinds.map((kind) => LOOKS[kind]);
const NEAR_MISS = report.kinds.indexOf("near_miss");
const isDiscovery = (row) => columns.kind[row] < NEAR_MISS;
const rowsOf = (table) => table.family.map((_, row) => row);

const grouped = (number) => number.toLocaleString("en");
const brief = (number) =>
  number !== 0 && Math.abs(number) < 1e-4 ? number.toExponential(2) : String(+number.toPrecision(3));
const signed = (number) => (number > 0 ? "+" : "") + brief(number);
const day = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 10);

function intervalOf(row) {
  const [low, high] = [columns.low[row], columns.high[row]];
  if (low === null) return high === null ? "" : `at most ${signed(high)}`;
  return high === null ? `at least ${signed(low)}` : `${signed(low)} to ${signed(high)}`;
}

function whyOf(row) {
  const threshold = columns.threshold[row];
  const bar = threshold < 0 ? "with no budget left" : `above the threshold of ${brief(threshold)}`;
  return columns.why[row] || `p = ${brief(columns.p[row])}, ${bar}`;
}

// Users' text only ever becomes a text node.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}
