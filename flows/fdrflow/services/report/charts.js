"use strict";
// The report's charts. Each takes the numbers of the decisions to show, oldest first.

const report = JSON.parse(document.getElementById("data").textContent);
const columns = report.decisions;

// Each kind has a shape and a word as well as a colour.
const LOOKS = {
  ship: { label: "Ship", glyph: "▲", symbol: "triangle-up", colour: "#00795b" },
  roll_back: { label: "Roll back", glyph: "▼", symbol: "triangle-down", colour: "#c2410c" },
  review: { label: "Review", glyph: "◆", symbol: "diamond", colour: "#1f6fb8" },
  near_miss: { label: "Near miss", glyph: "○", symbol: "circle-open", colour: "#b97800" },
  inconclusive: { label: "Inconclusive", glyph: "•", symbol: "circle", colour: "#9aa3b1" },
};
const looks = report.kinds.map((kind) => LOOKS[kind]);
const isDiscovery = (row) => columns.kind[row] < report.kinds.indexOf("near_miss");
const grouped = (number) => number.toLocaleString("en");
const brief = (number) =>
  number !== 0 && Math.abs(number) < 1e-4 ? number.toExponential(2) : String(+number.toPrecision(3));
const instant = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19);

const INK = "#1c2430";
const MOST_MARKS = 6000;
const GRID = { across: 160, down: 50 };

function draw(id, traces, layout, caption) {
  const figure = document.getElementById(id);
  figure.hidden = false;
  figure.querySelector("figcaption").textContent = caption;
  const touch = matchMedia("(pointer: coarse)").matches;
  const axis = { gridcolor: "#edf0f4", zeroline: false, automargin: true, fixedrange: touch };
  return Plotly.react(
    figure.querySelector(".plot"),
    traces,
    {
      margin: { l: 8, r: 12, t: 8, b: 8 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#566173" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      hovermode: "closest",
      ...layout,
      xaxis: { ...axis, ...layout.xaxis },
      yaxis: { ...axis, ...layout.yaxis },
    },
    { displayModeBar: false, responsive: true },
  );
}

// Plotly reads tags and entities in its labels.
const literal = (text) => text.slice(0, 200).replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function restarts(family) {
  return (family ? family.epochs.slice(1) : []).map(({ times: [time] }) => ({
    type: "line", yref: "paper", y0: 0, y1: 1, x0: instant(time), x1: instant(time),
    line: { color: "#566173", width: 1, dash: "dot" },
    label: { text: "restart", textposition: "end", yanchor: "top", textangle: 0, xanchor: "left" },
  }));
}

function padded(first, last) {
  const margin = Math.max((last - first) / 60, 43200);
  return [instant(first - margin), instant(last + margin)];
}

// Keeps every so many items, and the last.
function spaced(items, most) {
  const step = Math.ceil(items.length / most);
  return items.filter((_, index) => index % step === 0 || index === items.length - 1);
}

function drawPValues(rows, family) {
  const lowest = rows.reduce(
    (low, row) => (columns.threshold[row] > 0 ? Math.min(low, columns.threshold[row]) : low), 1e-4);
  const decades = Math.min(Math.ceil(-Math.log10(lowest)) + 2, 16);
  const floor = 10 ** -decades;
  const height = (value) => Math.max(value, floor);
  const [first, last] = [columns.time[rows[0]], columns.time[rows.at(-1)]];
  const crowded = rows.length > MOST_MARKS;
  const taken = new Set();
  const isFirstOnItsSpot = (row) => {
    const x = Math.round((GRID.across * (columns.time[row] - first)) / (last - first || 1));
    const y = Math.round((GRID.down * Math.log10(height(columns.p[row]))) / decades);
    const before = taken.size;
    return taken.add(`${x} ${y} ${columns.kind[row]}`).size > before;
  };
  const shown = crowded ? rows.filter(isFirstOnItsSpot) : rows;
  const many = shown.length > 600;
  const marks = looks.map((look, kind) => {
    const theirs = shown.filter((row) => columns.kind[row] === kind);
    return {
      name: look.label, mode: "markers", legendrank: kind,
      x: theirs.map((row) => instant(columns.time[row])),
      y: theirs.map((row) => height(columns.p[row])),
      text: theirs.map((row) => `${literal(columns.name[row])}<br>${look.label}: p = ${brief(columns.p[row])}`),
      hoverinfo: "text",
      marker: {
        symbol: look.symbol, color: look.colour, opacity: many ? 0.6 : 0.9,
        size: (many ? 5 : 10) * (look === LOOKS.inconclusive ? 0.65 : 1),
      },
    };
  });
  const steps = spaced(rows, MOST_MARKS);
  const threshold = {
    name: "Threshold", mode: "lines", line: { color: INK, width: many ? 1 : 1.6, shape: "hv" },
    x: steps.map((row) => instant(columns.time[row])),
    y: steps.map((row) => height(columns.threshold[row])),
    hovertemplate: "Threshold %{y:.3~g}<extra></extra>",
  };
  const alpha = family.epochs.at(-1).alpha;
  const uncorrected = {
    name: `Alpha ${alpha}`, mode: "lines", line: { color: "#566173", width: 1, dash: "dash" },
    x: [instant(first), instant(last)], y: [alpha, alpha], hoverinfo: "skip",
  };
  const powers = [...Array(decades + 1).keys()].filter((power) => decades < 10 || (decades - power) % 2 === 0);
  const tick = (power) => (power < 4 ? (10 ** -power).toFixed(power) : `10<sup>−${power}</sup>`);
  return draw(
    "p-values",
    [...marks.filter((trace) => trace.x.length).reverse(), uncorrected, threshold],
    {
      shapes: restarts(family),
      xaxis: { range: padded(first, last) },
      yaxis: {
        type: "log", range: [-decades - 0.3, 0.2], title: { text: "p-value (log scale)", standoff: 6 },
        tickvals: powers.map((power) => 10 ** -power),
        ticktext: powers.map((power) => (power === decades ? "≤ " : "") + tick(power)),
      },
    },
    "A result on or under the solid line is a discovery. One between the two lines is a near miss." +
      (crowded ? " Where marks of one kind overlap, only one is drawn." : ""),
  );
}

function drawCumulative(rows, family) {
  let [found, uncorrected] = [0, 0];
  const totals = rows.map((row) => [
    columns.time[row], (found += isDiscovery(row)), (uncorrected += columns.uncorrected[row]),
  ]);
  const points = spaced(totals, 1500);
  const line = (name, index, style) => ({
    name, mode: rows.length > 1 ? "lines" : "markers", line: { shape: "hv", ...style },
    x: points.map((point) => instant(point[0])), y: points.map((point) => point[index]),
  });
  return draw(
    "cumulative",
    [
      line("Discoveries", 1, { color: LOOKS.review.colour, width: 2.4 }),
      line("Uncorrected testing", 2, { color: "#566173", width: 1.5, dash: "dash" }),
    ],
    {
      shapes: restarts(family), hovermode: "x unified",
      xaxis: { range: padded(points[0][0], points.at(-1)[0]) },
      yaxis: { rangemode: "tozero", tickformat: uncorrected > 5 ? "," : "" },
    },
    `Discoveries: ${grouped(found)}. Accepting every p at or under alpha would have given ` +
      `${grouped(uncorrected)}, with no bound on the share that is false.`,
  );
}

function drawBudget(family) {
  const traces = family.epochs.map((epoch) => {
    const batches = spaced([...epoch.times.keys()], 1500);
    return {
      mode: batches.length > 1 ? "lines" : "markers", fill: "tozeroy", fillcolor: "rgba(31,111,184,.12)",
      line: { color: LOOKS.review.colour, width: 1.5, shape: "hv" },
      x: batches.map((batch) => instant(epoch.times[batch])),
      y: batches.map((batch) => epoch.budgets[batch]),
      hovertemplate: "%{x|%Y-%m-%d}: %{y:.3~g}<extra></extra>",
    };
  });
  return draw(
    "budget",
    traces,
    { showlegend: false, shapes: restarts(family), yaxis: { rangemode: "tozero", exponentformat: "e" } },
    "Tests spend it, and under most procedures discoveries earn some back. Judge a family by " +
      "its threshold: after many discoveries, a small budget can go a long way.",
  );
}

function drawVerdicts(rows) {
  const counts = looks.map(() => 0);
  for (const row of rows) counts[columns.kind[row]] += 1;
  return draw(
    "verdicts",
    [{
      type: "bar", orientation: "h", x: counts, y: looks.map((look) => `${look.label} ${look.glyph} `),
      text: counts.map(grouped), textposition: "outside", cliponaxis: false, hoverinfo: "skip",
      marker: { color: looks.map((look) => look.colour) },
    }],
    {
      xaxis: { visible: false, fixedrange: true, range: [0, Math.max(...counts) * 1.18] },
      yaxis: { autorange: "reversed", fixedrange: true },
    },
    "Review is a discovery with no known direction, a sign of harm elsewhere, or p above alpha. " +
      "A near miss is inconclusive although p is at or under alpha.",
  );
}

function drawHistogram(rows) {
  const counts = Array(20).fill(0);
  const edge = (bin) => bin / counts.length;
  for (const row of rows) counts[Math.max(Math.ceil(columns.p[row] * counts.length) - 1, 0)] += 1;
  return draw(
    "histogram",
    [{
      type: "bar", x: counts.map((_, bin) => edge(bin + 0.5)), y: counts, marker: { color: "#6b7a90" },
      customdata: counts.map((_, bin) => `${edge(bin)} to ${edge(bin + 1)}`),
      hovertemplate: "p from %{customdata}: %{y:,}<extra></extra>",
    }],
    { bargap: 0.08, xaxis: { range: [0, 1], showgrid: false, fixedrange: true }, yaxis: { fixedrange: true, tickformat: rows.length > 20 ? "," : "" } },
    "Expect a peak at the left from real effects, and a level floor from the rest. " +
      "With no floor, only winners may be being reported.",
  );
}
