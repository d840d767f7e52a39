"use strict";
// The report's charts. Each takes the numbers of the rows to show, oldest first. Of a chart's
// series, the first is drawn on top.

const [INK, MUTED, BLUE] = ["#1c2430", "#566173", LOOKS.review.colour];
const plots = Object.fromEntries([...document.querySelectorAll("figure")].map((one) => [one.id, new Plot(one)]));
const timeOf = (row) => columns.time[row];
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
  const least = rows.reduce((low, row) => (columns.threshold[row] > 0 ? Math.min(low, columns.threshold[row]) : low), 1e-4);
  const floor = Math.max(Math.floor(Math.log10(least)) - 2, -16);
  const height = (value) => (value > 0 ? Math.max(Math.log10(value), floor) : floor);
  const marks = looks.map((look, kind) => ({
    ...look, name: look.label, shape: "marks", items: rows.filter((row) => columns.kind[row] === kind),
    x: timeOf, y: (row) => height(columns.p[row]),
    tip: (row) => [columns.name[row].slice(0, 200), `${look.label} · ${day(timeOf(row))}`, whyOf(row).slice(0, 200)],
  }));
  const separate = family.directions === "separate" || rows.some((row) => columns.harm[row]);
  const names = separate ? ["Threshold for improvements", "Threshold for harms"] : ["Threshold"];
  const thresholds = names.map((name, harm) => ({
    name, shape: "steps", colour: harm ? LOOKS.roll_back.colour : INK, width: harm || rows.length > CROWDED ? 1 : 1.6,
    items: rows.filter((row) => columns.harm[row] === harm), x: timeOf, y: (row) => height(columns.threshold[row]),
    tip: (row) => [`${name}: ${columns.threshold[row] < 0 ? "none" : brief(columns.threshold[row])}`, day(timeOf(row))],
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
  const [found, uncorrected] = [runningSum(rows, isDiscovery), runningSum(rows, (row) => columns.uncorrected[row])];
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
    { name: "Harms", left: batches.harm_budget, colour: LOOKS.roll_back.colour },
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

function drawVerdicts(rows) {
  const counts = looks.map(() => 0);
  for (const row of rows) counts[columns.kind[row]] += 1;
  const bars = {
    shape: "bars", items: [...counts.keys()], box: (kind) => [0, counts[kind], kind + 0.36, kind - 0.36],
    colourOf: (kind) => looks[kind].colour, label: (kind) => grouped(counts[kind]),
  };
  plots.verdicts.show(
    {
      x: { ends: [0, highest(counts) * 1.3] },
      y: { ends: [looks.length - 0.5, -0.5], ticks: nameTicks(looks.map((look) => `${look.label} ${look.glyph}`)) },
      series: [bars], fixed: true,
    },
    "Review is a result that a person must look at, as when a guardrail is not cleared. " +
      "A near miss is inconclusive although it would pass with no correction.",
  );
}

function drawHistogram(rows) {
  const counts = Array(20).fill(0);
  const edge = (bin) => bin / counts.length;
  for (const row of rows) counts[Math.max(Math.ceil(columns.p[row] * counts.length) - 1, 0)] += 1;
  const bars = {
    shape: "bars", items: [...counts.keys()], box: (bin) => [edge(bin + 0.04), edge(bin + 0.96), 0, counts[bin]],
    colourOf: () => "#6b7a90", tip: (bin) => [`p from ${edge(bin)} to ${edge(bin + 1)}: ${grouped(counts[bin])}`],
  };
  plots.histogram.show(
    { x: { ends: [0, 1], ticks: wideTicks }, y: axisThroughZero(counts, countTicks), series: [bars], fixed: true, byColumn: true },
    "Expect a peak at the left from real effects, and a level floor from the rest. " +
      "With no floor, only winners may be being reported.",
  );
}

function drawEffects(rows, impact) {
  const items = rows.map((_, index) => index);
  const of = (column) => (index) => column[rows[index]];
  const tip = (index) => {
    const row = rows[index];
    const [interval, adjusted] = [intervalOf(row), columns.adjusted[row]];
    return [
      columns.name[row].slice(0, 200),
      `Measured: ${signed(columns.effect[row])}${interval && ` (${interval})`}`,
      adjusted !== null && `Adjusted: ${signed(adjusted)}`,
    ];
  };
  const shared = { items, y: (index) => index, tip, colour: LOOKS.ship.colour };
  const series = [
    { ...shared, name: "Measured", shape: "marks", symbol: "up", x: of(columns.effect) },
    { ...shared, name: "Adjusted", shape: "marks", symbol: "ring", x: of(columns.adjusted), colour: INK, items: impact.adjusted_sum === null ? [] : items },
    { ...shared, name: "Interval", shape: "spans", low: of(columns.low), high: of(columns.high) },
  ];
  const ending = ` / ${impact.metric}`;
  const names = rows.map((row) => columns.name[row]).map((name) => (name.endsWith(ending) ? name.slice(0, -ending.length) : name));
  const values = rows.flatMap((row) => [columns.effect, columns.low, columns.high, columns.adjusted].map((one) => one[row] ?? 0));
  plots.effects.show(
    {
      x: axisThroughZero(values, wideTicks), y: { ends: [-0.6, rows.length - 0.4], ticks: nameTicks(names) },
      series, rules: [{ x: 0, label: "" }], small: rows.length > 30,
    },
    "The newest is at the top. An interval holds the effects that the result does not rule out at its " +
      "own threshold; it is not a 95% interval.",
  );
}

function drawWorth(rows, impact) {
  const sumOf = (column) => runningSum(rows, (row) => column[row]);
  const measured = { name: "Measured", sums: sumOf(columns.effect), colour: LOOKS.ship.colour, dashed: true };
  const adjusted = { name: "Adjusted", sums: sumOf(columns.adjusted), colour: INK, width: 2.4 };
  drawSums(
    "running-sum",
    rows,
    impact.adjusted_sum === null ? [measured] : [measured, adjusted],
    { ticks: numberTicks, spell: signed },
    "In the metric's own units. It takes every ship as launched, and the effects as lasting and adding up.",
  );
}
