"use strict";
// The charts of a family's budget. Each takes the numbers of the rows to show, oldest first. Of a chart's
// series, the first is drawn on top.

const plots = Object.fromEntries([...document.querySelectorAll("figure")].map((one) => [one.id, new Plot(one)]));
const timeOf = (row) => decisions.time[row];
const highest = (values) => values.reduce((most, value) => Math.max(most, value), 0);
const lowest = (values) => values.reduce((least, value) => Math.min(least, value), 0);

function timeAxis(first, last) {
  const margin = Math.max((last - first) / 60, DAY / 2);
  return { ends: [first - margin, last + margin], ticks: timeTicks };
}

function axisThroughZero(values, ticks) {
  const [low, high] = [lowest(values), highest(values)];
  const margin = (high - low) / 20 || 1;
  return { ends: [low && low - margin, high || !low ? high + margin : 0], ticks };
}

function runningSum(rows, valueOf) {
  let sum = 0;
  return rows.map((row) => (sum += valueOf(row)));
}

function restartsIn(theirBatches) {
  return theirBatches
    .filter((batch, index) => index && batches.epoch[batch] !== batches.epoch[theirBatches[index - 1]])
    .map((batch) => ({ x: batches.time[batch], label: "restart" }));
}

function drawPValues(rows, family, rules) {
  const least = rows.reduce((low, row) => (decisions.threshold[row] > 0 ? Math.min(low, decisions.threshold[row]) : low), 1e-4);
  const floor = Math.max(Math.floor(Math.log10(least)) - 2, -16);
  const height = (value) => (value > 0 ? Math.max(Math.log10(value), floor) : floor);
  const marks = looks.map((look, state) => ({
    ...look, name: look.label, shape: "marks", items: rows.filter((row) => decisions.state[row] === state),
    x: timeOf, y: (row) => height(decisions.p[row]),
    tip: (row) => [decisions.name[row].slice(0, 200), `${look.label} · ${day(decisions.date[row] * DAY)}`, `p = ${brief(decisions.p[row])}`],
  })).filter((one) => one.symbol);
  const separate = family.directions === "separate" || rows.some((row) => decisions.harm[row]);
  const names = separate ? ["Threshold for improvements", "Threshold for harms"] : ["Threshold"];
  const thresholds = names.map((name, harm) => ({
    name, shape: "steps", colour: harm ? BAD : INK, width: harm || rows.length > CROWDED ? 1 : 1.6,
    items: rows.filter((row) => decisions.harm[row] === harm), x: timeOf, y: (row) => height(decisions.threshold[row]),
    tip: (row) => [`${name}: ${decisions.threshold[row] < 0 ? "none" : brief(decisions.threshold[row])}`, day(timeOf(row))],
  }));
  const x = timeAxis(timeOf(rows[0]), timeOf(rows.at(-1)));
  const alpha = {
    name: `Alpha ${family.last_alpha}`, shape: "steps", colour: MUTED, width: 1, dashed: true,
    items: x.ends, x: (time) => time, y: () => height(family.last_alpha),
  };
  plots["p-values"].show(
    {
      x, y: { ends: [floor - 0.3, 0.2], ticks: powerTicks(floor), title: "p-value (log scale)" },
      series: [...thresholds, alpha, ...marks], rules, small: rows.length > 600,
    },
    `A result on or under ${separate ? "the solid line for its own direction" : "the solid line"} is a discovery. ` +
      "One between that and the dashed line is a near miss." +
      (rows.length > CROWDED ? " Where marks of one kind overlap, only one is drawn until you zoom in." : ""),
  );
}

// Draws running sums over time. Each of `lines` has a name, a style, and its `sums` for the rows.
function drawSums(id, rows, lines, { ticks, spell, rules }, caption) {
  const tip = (index) => [day(timeOf(rows[index])), ...lines.map((line) => `${line.name}: ${spell(line.sums[index])}`)];
  const items = rows.map((_, index) => index);
  const series = lines.map((line) => ({
    ...line, shape: "steps", items, tip, x: (index) => timeOf(rows[index]), y: (index) => line.sums[index],
  }));
  const y = axisThroughZero(lines.flatMap(({ sums }) => [lowest(sums), highest(sums)]), ticks);
  plots[id].show({ x: timeAxis(timeOf(rows[0]), timeOf(rows.at(-1))), y, series, rules, byColumn: true }, caption);
}

function drawCumulative(rows, rules) {
  const [found, uncorrected] = [runningSum(rows, (row) => decisions.discovery[row]), runningSum(rows, (row) => decisions.uncorrected[row])];
  drawSums(
    "cumulative",
    rows,
    [
      { name: "Discoveries", sums: found, colour: BLUE, width: 2.4 },
      { name: "Uncorrected testing", sums: uncorrected, colour: MUTED, dashed: true },
    ],
    { ticks: countTicks, spell: grouped, rules },
    `Discoveries: ${grouped(found.at(-1))}. Accepting every p at or under alpha would have given ` +
      `${grouped(uncorrected.at(-1))}, with no bound on the share that is false.`,
  );
}

function drawBudget(theirs, rules) {
  const separate = theirs.some((batch) => batches.harm_budget[batch] !== null);
  const sides = [
    { name: separate ? "Improvements" : undefined, left: batches.budget, colour: BLUE, filled: true },
    { name: "Harms", left: batches.harm_budget, colour: BAD },
  ];
  const tip = (batch) => [
    day(batches.time[batch]),
    ...sides.map(({ name, left }) => left[batch] !== null && `${name ?? "Budget"}: ${brief(left[batch])}`),
  ];
  const series = [...new Set(theirs.map((batch) => batches.epoch[batch]))].flatMap((epoch) =>
    sides.map((side) => ({
      ...side, shape: "steps", tip, x: (batch) => batches.time[batch], y: (batch) => side.left[batch],
      items: theirs.filter((batch) => batches.epoch[batch] === epoch && side.left[batch] !== null),
    })),
  );
  plots.budget.show(
    {
      x: timeAxis(batches.time[theirs[0]], batches.time[theirs.at(-1)]),
      y: axisThroughZero(series.map((one) => highest(one.items.map(one.y))), numberTicks),
      series, rules, byColumn: true,
    },
    "Tests spend it, and under most procedures discoveries earn some back. Judge a family by " +
      "its threshold: after many discoveries, a small budget can go a long way.",
  );
}

function drawHistogram(rows) {
  const counts = Array(20).fill(0);
  const edge = (bin) => bin / counts.length;
  for (const row of rows) counts[Math.max(Math.ceil(decisions.p[row] * counts.length) - 1, 0)] += 1;
  const bars = {
    shape: "bars", items: [...counts.keys()], box: (bin) => [edge(bin + 0.04), edge(bin + 0.96), 0, counts[bin]],
    colourOf: () => "var(--faint)", tip: (bin) => [`p from ${edge(bin)} to ${edge(bin + 1)}: ${grouped(counts[bin])}`],
  };
  plots.histogram.show(
    { x: { ends: [0, 1], ticks: wideTicks }, y: axisThroughZero(counts, countTicks), series: [bars], fixed: true, byColumn: true },
    "Expect a peak at the left from real effects, and a level floor from the rest. " +
      "With no floor, only winners may be being reported.",
  );
}

function drawCharts(rows, family, number) {
  const theirBatches = rowsOf(batches).filter((batch) => batches.family[batch] === number);
  const restarts = restartsIn(theirBatches);
  for (const figure of byId("charts").children) figure.hidden = true;
  if (!rows.length) return;
  rows.sort((a, b) => timeOf(a) - timeOf(b));
  drawCumulative(rows, restarts);
  drawHistogram(rows);
  if (!family) return;
  drawPValues(rows, family, restarts);
  drawBudget(theirBatches, restarts);
}
