"use strict";
// The three pictures: an interval, an experiment's path, and the lift of a family's launches.

const stroke = (kind, x1, y1, x2, y2) => element("line", { class: kind, x1, y1, x2, y2 });
const dot = (cx, cy, r = 4) => element("circle", { class: "dot", cx, cy, r });
const label = (x, y, anchor, text) => element("text", { x, y, dy: ".35em", "text-anchor": anchor }, text);
const through = (points) => `M${points.map((point) => point.map((at) => at.toFixed(1))).join("L")}`;
const scale = (from, to, start, end) => (value) => start + ((end - start) * (value - from)) / (to - from || 1);
const known = (values) => values.filter(Number.isFinite);
const clipped = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** Say in words all that a line's picture shows. */
function intervalText(line) {
  const text = (change) => spelled(change, line.is_relative);
  const parts = [
    line.low !== null && `${text(line.low)} to ${text(line.high)}`,
    line.needed !== null &&
      (line.needed_on ? `needs ${text(line.needed)} on day ${line.needed_on}` : `needed ${text(line.needed)}`),
    line.margin !== null && `margin ${text(line.margin)}`,
  ];
  return parts.filter(Boolean).join(", ");
}

/** Draw each line's interval. Those of one metric share a scale. */
function intervalPictures(lines) {
  const scaleOf = (line) => `${line.is_relative} ${line.metric}`;
  const reaches = new Map();
  for (const line of lines.filter(Boolean)) {
    const sizes = known([line.effect, line.low, line.high, line.needed, line.margin]).map(Math.abs);
    reaches.set(scaleOf(line), Math.max(reaches.get(scaleOf(line)) ?? 0, ...sizes));
  }
  return lines.map((line) =>
    line && line.effect !== null
      ? intervalPicture(line, reaches.get(scaleOf(line)) || 1)
      : element("span", { class: "interval" }),
  );
}

function intervalPicture(line, reach) {
  const x = (change) => `${50 + (48 * change) / reach}%`;
  const mark = (kind, change) => change !== null && stroke(kind, x(change), 4, x(change), 22);
  return element(
    "svg",
    { class: "interval", role: "img", "aria-label": intervalText(line) || "no interval" },
    stroke("grid", 0, 13, "100%", 13),
    stroke("zero", "50%", 0, "50%", 26),
    line.low !== null && stroke("bar", x(line.low), 13, x(line.high), 13),
    mark("needed", line.needed),
    mark("margin", line.margin),
    dot(x(line.effect), 13),
  );
}

/** Make the key to some lines' pictures. */
function keyTo(lines, barText = "likely range") {
  const entry = (text, ...marks) =>
    element("span", {}, element("svg", { width: 22, height: 14, "aria-hidden": true }, ...marks), text);
  const has = (field) => lines.some((line) => Number.isFinite(line?.[field]));
  return element(
    "span",
    { class: "key small plain" },
    has("low") && entry(barText, stroke("bar", 0, 7, 22, 7), dot(11, 7)),
    has("needed") &&
      entry(
        has("needed_on") ? "needed to ship (if running, at its next checkpoint)" : "needed to ship",
        stroke("needed", 16, 0, 16, 14),
      ),
    has("margin") && entry("margin", stroke("margin", 16, 0, 16, 14)),
  );
}

/** Start a chart whose vertical axis holds 0 and these changes. */
function chartOf(changes, isRelative, { width, height, right, description }) {
  const [least, most] = [Math.min(0, ...known(changes)), Math.max(0, ...known(changes))];
  const rough = (most - least || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((size) => size * power >= rough);
  const [first, last] = [Math.floor(least / step), Math.ceil(most / step)];
  const [left, top, bottom] = [48, 10, height - 24];
  const y = scale(first * step, last * step, bottom, top);
  const svg = element("svg", {
    class: "chart",
    width,
    viewBox: `0 0 ${width} ${height}`,
    role: "img",
    "aria-label": description,
  });
  for (let tick = first; tick <= last; tick++) {
    const at = y(tick * step);
    svg.append(
      stroke(tick ? "grid" : "zero", left, at, width - right, at),
      label(left - 6, at, "end", spelled(tick * step, isRelative)),
    );
  }
  return { svg, left, end: width - right, base: height - 8, y: (change) => Math.min(Math.max(y(change), top), bottom) };
}

/** Draw each arm's lift by day. The first arm is the one that the verdict is about. */
function pathPicture(path, line, tone, width) {
  const [leader] = path.arms;
  const lastDay = Math.max(path.planned_days, ...path.arms.map((arm) => arm.points.at(-1)[0]));
  // The first days' ranges are so wide that they would flatten all else.
  const isLate = ([day]) => day >= leader.points.at(-1)[0] / 3;
  const changes = [
    ...path.arms.flatMap((arm) => arm.points.map(([, lift]) => lift)),
    ...leader.points.filter(isLate).flatMap(([, , ...bounds]) => bounds),
    line.margin,
  ];
  const description = `${line.metric || "The lift"} by day, up to day ${leader.points.at(-1)[0]}`;
  const { svg, left, end, base, y } = chartOf(changes, line.is_relative, {
    width,
    height: 230,
    right: 64,
    description,
  });
  const x = scale(0, lastDay, left, end);
  const every = lastDay <= 7 ? 1 : 7 * Math.ceil(lastDay / 7 / Math.floor(width / 80));
  for (let day = 0; day <= lastDay; day += every) svg.append(label(x(day), base, "middle", day ? `${day}` : "Day 0"));
  svg.append(stroke("grid", x(path.planned_days), y(Infinity), x(path.planned_days), y(-Infinity)));

  const bounded = leader.points.filter(([, , low]) => low !== null);
  const edge = (column) => bounded.map((point) => [x(point[0]), y(point[column])]);
  if (bounded.length)
    svg.append(element("path", { class: `band ${tone}`, d: through([...edge(2), ...edge(3).reverse()]) }));
  if (line.margin !== null) svg.append(stroke("margin", left, y(line.margin), end, y(line.margin)));
  const half = Math.min((x(1) - x(0)) * 0.4, 9);
  for (const [day, , , , needed] of leader.points) {
    const isOnChart = needed !== null && ![y(Infinity), y(-Infinity)].includes(y(needed));
    if (isOnChart) svg.append(stroke("needed", x(day) - half, y(needed), x(day) + half, y(needed)));
  }

  const ends = path.arms.map((arm) => ({ arm, at: y(arm.points.at(-1)[1]) })).sort((a, b) => a.at - b.at);
  // Names keep a line apart, and all stay above the axis.
  ends.forEach((name, index) => {
    const lowest = y(-Infinity) - 13 * (ends.length - 1 - index);
    name.at = Math.min(Math.max(name.at, index ? ends[index - 1].at + 13 : 0), lowest);
  });
  for (const { arm, at } of ends.sort((a, b) => (a.arm === leader) - (b.arm === leader))) {
    const points = arm.points.map(([day, lift]) => [x(day), y(lift)]);
    const colour = arm === leader ? tone : arm.is_harmed ? "bad" : "plain";
    const name = label(points.at(-1)[0] + 12, at, "start", clipped(arm.name, 8));
    const drawn = [
      element("path", { class: "path", d: through(points) }),
      dot(...points.at(-1), arm === leader ? 4.5 : 3),
    ];
    svg.append(element("g", { class: `arm ${colour}`, "data-arm": arm.name }, ...drawn, name));
  }
  return svg;
}

/** Draw how launches add up over time, with the interval of their sum beside a holdout's. */
function launchPicture(impact, [firstDate, lastDate]) {
  let sum = 0;
  const byDate = new Map(impact.steps.map(([date, lift]) => [date, (sum += lift)]));
  const intervals = [["Sum", "good", impact], ...(impact.holdout ? [["Holdout", "blue", impact.holdout]] : [])];
  const changes = [...byDate.values(), ...intervals.flatMap(([, , { effect, low, high }]) => [effect, low, high])];
  const size = { width: 350, height: 160, right: 4, description: "The launches' lift over time" };
  const { svg, left, end, base, y } = chartOf(changes, impact.is_relative, size);
  const stop = end - 48 * intervals.length;
  const x = scale(Date.parse(firstDate), Date.parse(lastDate), left, stop);
  const steps = [...byDate].map(([date, total]) => `H${x(Date.parse(date)).toFixed(1)}V${y(total).toFixed(1)}`);
  svg.append(
    element("path", { class: "path good", d: `M${left} ${y(0)}${steps.join("")}H${stop}` }),
    label(left, base, "start", dateText(firstDate)),
    label(stop, base, "end", dateText(lastDate)),
  );
  intervals.forEach(([name, tone, { effect, low, high }], index) => {
    const at = stop + 24 + 48 * index;
    const bar = low !== null && stroke("bar", at, y(low), at, y(high));
    svg.append(element("g", { class: tone }, bar, dot(at, y(effect)), label(at, base, "middle", name)));
  });
  return svg;
}
