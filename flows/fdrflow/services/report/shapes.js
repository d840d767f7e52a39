"use strict";
// Turning a series into SVG paths. However many items it has, it is one element, and no more is
// drawn than the pixels can show. `at` maps values to pixels; `spots` collects what can be pointed at.

const CROWDED = 1500;
const CELL = 6;

function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const disc = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
const SYMBOLS = {
  up: (x, y, r) => `M${x} ${y - r}l${r} ${1.75 * r}h${-2 * r}z`,
  down: (x, y, r) => `M${x} ${y + r}l${r} ${-1.75 * r}h${-2 * r}z`,
  diamond: (x, y, r) => `M${x} ${y - r}l${r} ${r}l${-r} ${r}l${-r} ${-r}z`,
  ring: (x, y, r) => disc(x, y, 0.8 * r),
  dot: (x, y, r) => disc(x, y, 0.6 * r),
};

function inView(series, at) {
  const isShown = (item) => at.holds(at.x(series.x(item)), at.y(series.y(item)));
  const items = series.items.filter(isShown);
  if (items.length <= CROWDED) return [items, false];
  const taken = new Set();
  const cell = (item) => Math.round(at.x(series.x(item)) / CELL) * 1e4 + Math.round(at.y(series.y(item)) / CELL);
  return [items.filter((item) => taken.size < taken.add(cell(item)).size), true];
}

const SHAPES = {
  marks(series, at, spots) {
    const [items, crowded] = inView(series, at);
    const radius = crowded || at.small ? 3 : 5.5;
    const d = items.map((item) => {
      const [x, y] = [at.x(series.x(item)), at.y(series.y(item))];
      spots.push({ x, y, series, item });
      return SYMBOLS[series.symbol](x, y, radius);
    });
    const paint = series.symbol === "ring" ? { fill: "none", stroke: series.colour, "stroke-width": 1.4 } : { fill: series.colour };
    return [svg("path", { d: d.join(""), ...paint })];
  },

  // A level line for each item, from `low` to `high`. An open end runs off the chart.
  spans(series, at) {
    const rows = new Map();
    for (const item of series.items) {
      const [low, high] = [series.low(item), series.high(item)];
      if (low !== null || high !== null) rows.set(Math.round(at.y(series.y(item))), [low ?? -Infinity, high ?? Infinity]);
    }
    const d = [...rows].map(([y, [low, high]]) => `M${at.x(low)} ${y}H${at.x(high)}`).join("");
    return [svg("path", { d, stroke: series.colour, "stroke-width": rows.size > 60 ? 1 : 2, opacity: 0.45 })];
  },

  // Items are in order of x. Those in one column of pixels become their range and their last value.
  steps(series, at, spots) {
    const points = [];
    for (const item of series.items) {
      const [x, y, last] = [Math.round(at.x(series.x(item))), at.y(series.y(item)), points.at(-1)];
      if (last?.x !== x) points.push({ x, y, top: y, bottom: y, series, item });
      else Object.assign(last, { y, item, top: Math.min(last.top, y), bottom: Math.max(last.bottom, y) });
    }
    if (!points.length) return [];
    if (series.tip) spots.push(...points.filter(({ x, y }) => at.holds(x, y)));
    const [first] = points;
    const rise = ({ y, top, bottom }) => (top === bottom ? "" : `V${y === top ? bottom : top}`) + `V${y}`;
    const d = `M${first.x} ${first.y}` + points.map((point) => `H${point.x}${rise(point)}`).join("") + "h6";
    const stroke = { stroke: series.colour, "stroke-width": series.width ?? 1.6, "stroke-dasharray": series.dashed ? "6 4" : "none" };
    return [
      series.filled && svg("path", { d: `${d}V${at.y(0)}H${first.x}z`, fill: series.colour, opacity: 0.1 }),
      svg("path", { d, fill: "none", ...stroke }),
      points.length === 1 && svg("path", { d: disc(first.x, first.y, 3), fill: series.colour }),
    ].filter(Boolean);
  },

  // `box` gives an item's left, right, bottom and top.
  bars(series, at, spots) {
    return series.items.flatMap((item) => {
      const [left, right, bottom, top] = series.box(item).map((value, side) => (side < 2 ? at.x : at.y)(value));
      const middle = (top + bottom) / 2;
      if (series.tip) spots.push({ x: (left + right) / 2, y: top, series, item });
      const bar = svg("path", { d: `M${left} ${bottom}H${right}V${top}H${left}z`, fill: series.colourOf(item) });
      return series.label ? [bar, svg("text", { x: right + 6, y: middle, dy: "0.35em" }, series.label(item))] : [bar];
    });
  },
};

function swatch(series) {
  const same = (value) => value;
  const at = { x: same, y: same, holds: () => true };
  const items = series.shape === "marks" ? [11] : [0, 22];
  const sample = { ...series, items, x: same, y: () => 7, low: () => 0, high: () => 22, filled: false };
  return svg("svg", { width: 22, height: 14, "aria-hidden": true }, ...SHAPES[series.shape](sample, at, []));
}
