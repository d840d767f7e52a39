"use strict";
// The report's content, and how it is spelt. A table is its columns, and a row is known by its number.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const tables = { experiments: {}, launches: {}, impacts: {}, fixes: {}, warnings: {} };
const { experiments } = tables;

async function unpack() {
  byId("data").remove();
  for (const [name, table] of Object.entries(tables)) {
    const [columns, pieces] = report.tables[name];
    for (const column of columns) table[column] = [];
    for (const piece of pieces.splice(0)) {
      const text = atob(piece);
      const bytes = new Uint8Array(text.length);
      for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
      const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
      const values = await new Response(stream).json();
      columns.forEach((column, index) => table[column].push(...values[index]));
    }
  }
}

const rowsOf = (table) => table.family.map((_, row) => row);
const named = (fields, values) => Object.fromEntries(fields.map((field, index) => [field, values[index]]));
const recordOf = (table, row) =>
  named(
    Object.keys(table),
    Object.values(table).map((column) => column[row]),
  );
const lineOf = (values) => values && named(report.line_fields, values);

// Each state has a word as well as a colour. The most urgent comes first.
const STATES = {
  stop_harm: { label: "Stop: harm", tone: "bad" },
  roll_back: { label: "Roll back", tone: "bad" },
  reconsider: { label: "Reconsider", tone: "amber" },
  review: { label: "Review", tone: "amber" },
  check_data: { label: "Check data", tone: "amber" },
  ship: { label: "Ship", tone: "good" },
  extend: { label: "Extend", tone: "violet" },
  stop_futile: { label: "Stop: no win", tone: "plain" },
  running: { label: "Running", tone: "blue" },
  waiting: { label: "Waiting", tone: "plain" },
  quarantined: { label: "Quarantined", tone: "amber" },
  near_miss: { label: "Promising", tone: "violet" },
  inconclusive: { label: "Inconclusive", tone: "plain" },
  retracted: { label: "Taken back", tone: "plain" },
};

const grouped = (number) => number.toLocaleString("en");
const counted = (number, one, many = `${one}s`) => `${grouped(number)} ${number === 1 ? one : many}`;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** Spell a change as the digests do: +8.8%, or -0.012 where it is in the metric's own units. */
function spelled(change, isRelative) {
  const size = Math.abs(isRelative ? 100 * change : change);
  const sign = change < 0 ? "-" : change > 0 ? "+" : "";
  if (size >= 1e4 && size < 1e15) return sign + compact.format(size) + (isRelative ? "%" : "");
  return isRelative ? `${sign}${size < 1 ? +size.toPrecision(2) : +size.toFixed(1)}%` : sign + +size.toPrecision(3);
}

const dateFormat = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeZone: "UTC" });
const dateText = (date) => dateFormat.format(new Date(date));

/** Drop case, accents and the gaps between words, so that page_weight finds Page Weight. */
const folded = (text) =>
  text
    .normalize("NFKD")
    .toLowerCase()
    .replace(/[\p{M} _.-]/gu, "");

/** Make an element. Users' text only ever becomes a text node or an attribute's value. */
function element(tag, attributes = {}, ...children) {
  const isDrawn = ["svg", "g", "line", "circle", "path", "text"].includes(tag);
  const made = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter(Boolean));
  return made;
}

const small = (...parts) => element("small", {}, parts.filter(Boolean).join(" · "));
