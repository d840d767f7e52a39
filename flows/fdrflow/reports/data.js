"use strict";
// The report's content, and the spelling of its numbers. A row of a table is known by its number.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const [experiments, decisions, batches, notes] = [{}, {}, {}, {}];
const [HOUR, DAY] = [3600, 86400];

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
  byId("data").remove();
  for (const [name, table] of Object.entries({ experiments, decisions, batches, notes })) {
    await unpack(report.tables[name], table);
  }
}

// Each state has a shape and a word as well as a colour.
const [INK, MUTED, GOOD, BAD, BLUE, AMBER] = ["ink", "muted", "good", "bad", "link", "amber"].map((name) => `var(--${name})`);
const LOOKS = {
  stop_harm: { label: "Stop: doing harm", glyph: "■", colour: BAD },
  check_data: { label: "Check the data", glyph: "!", colour: AMBER },
  stop_futile: { label: "Stop: unlikely to win", glyph: "□", colour: AMBER },
  roll_back: { label: "Roll back", glyph: "▼", symbol: "down", colour: BAD },
  reconsider: { label: "Reconsider", glyph: "◆", symbol: "diamond", colour: AMBER },
  review: { label: "Review", glyph: "◆", symbol: "diamond", colour: BLUE },
  ship: { label: "Ship", glyph: "▲", symbol: "up", colour: GOOD },
  running: { label: "Running", glyph: "▸", colour: BLUE },
  waiting: { label: "Waiting", glyph: "…", colour: MUTED },
  quarantined: { label: "Quarantined", glyph: "!", colour: AMBER },
  retracted: { label: "Taken back", glyph: "×", colour: MUTED },
  near_miss: { label: "Near miss", glyph: "○", symbol: "ring", colour: AMBER },
  inconclusive: { label: "Inconclusive", glyph: "•", symbol: "dot", colour: "var(--faint)" },
};
const looks = report.states.map((state) => LOOKS[state]);
const rowsOf = (table) => table.family.map((_, row) => row);

const grouped = (number) => number.toLocaleString("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

function brief(number) {
  const size = Math.abs(number);
  if ((size && size < 1e-4) || size >= 1e15) return number.toExponential(2);
  return size >= 1e4 ? compact.format(number) : String(+number.toPrecision(3));
}

const signed = (number) => (number > 0 ? "+" : "") + brief(number);
const change = (number, isRelative) => (isRelative ? `${signed(100 * number)}%` : signed(number));
const day = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 10);

// Users' text only ever becomes a text node.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function setText(id, text) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text });
}
