"use strict";
// One experiment: its line in a list, and the arms, margins and path that it opens to.

const stateOf = (row) => report.states[experiments.state[row]];
const familyOf = (row) => report.family_names[experiments.family[row]];
const teamOf = (row) => report.teams[experiments.team[row]];

function badge(look) {
  const glyph = Object.assign(element("i", "", look.glyph), { ariaHidden: "true" });
  glyph.style.color = look.colour;
  return element("span", "badge", glyph, look.label);
}

function experimentCard(row) {
  const owners = [report.family_names.length > 1 && familyOf(row), teamOf(row)].filter(Boolean).join(" · ");
  const done = experiments.actions[row].length && !experiments.open[row] ? experiments.actions[row].at(-1) : "";
  const summary = element(
    "summary", "",
    element("b", "", experiments.name[row]), " ", element("small", "", owners),
    element("span", "reason", experiments.reason[row]),
    element("span", "reason muted", done),
  );
  const card = element("details", "experiment", summary);
  card.addEventListener("toggle", () => fillIn(card, row), { once: true });
  return card;
}

function fillIn(card, row) {
  const [lines, paths] = [experiments.lines[row], experiments.paths[row]];
  if (lines.length) card.append(element("ul", "arms", ...lines.map((line) => armLine(line, lines))));
  if (paths.length) drawPaths(card, paths);
  card.append(...experiments.actions[row].map((text) => element("p", "", text)));
  if (stateOf(row) === "near_miss") card.append(element("p", "muted", report.why_not));
  if (experiments.open[row]) {
    card.append(element("p", "muted", "Say what you did: ", element("code", "", "fdrflow resolve ID launched|declined --reason …")));
  }
}

function armLine([variant, metric, role, higher, isRelative, effect, low, high, margin, p, remark], lines) {
  const spelled = (number) => change(number, isRelative);
  const traits = [role !== "primary" && role, !higher && "lower is better", margin && `margin ${spelled(margin)}`, remark];
  const figures = [low !== null && `${spelled(low)} to ${spelled(high)}`, p !== null && `p = ${brief(p)}`];
  // The arms of one metric share a scale.
  const reach = Math.max(...lines.filter((one) => one[1] === metric).flatMap((one) => one.slice(5, 9).map(Math.abs))) || 1;
  const at = (number) => `${50 + (46 * number) / reach}%`;
  const upright = (number, kind) => svg("line", { class: kind, x1: at(number), x2: at(number), y1: 0, y2: 26 });
  const isClear = low !== null && (low > 0 || high < 0);
  const colour = isClear ? (effect > 0 === higher ? GOOD : BAD) : MUTED;
  const shapes = [
    upright(0, "zero"),
    margin && upright(margin, "margin"),
    low !== null && svg("line", { x1: at(low), x2: at(high), y1: 13, y2: 13, stroke: colour, "stroke-width": 3 }),
    effect !== null && svg("circle", { cx: at(effect), cy: 13, r: 4.5, fill: colour }),
  ];
  const small = (parts) => element("small", "", parts.filter(Boolean).join(", "));
  return element(
    "li", "",
    element("span", "", [variant, metric].filter(Boolean).join(" · ") || "Its result", small(traits)),
    svg("svg", { height: 26, "aria-hidden": true }, ...shapes.filter(Boolean)),
    element("span", "", effect === null ? "" : spelled(effect), small(figures)),
  );
}

function drawPaths(card, paths) {
  const figure = element("figure", "", element("b", "", "Its path against its threshold"), element("div", "plot"), element("figcaption", ""));
  const series = paths.map(([title, days, scores], number) => {
    const name = title || "Needed to ship";
    return {
      name, shape: "line", items: [...days.keys()], x: (index) => days[index], y: (index) => scores[index],
      colour: title ? [BLUE, GOOD, AMBER, BAD, MUTED][number % 5] : INK, dashed: !title,
      tip: (index) => [name, `Day ${days[index]}: z = ${scores[index]}`],
    };
  });
  const scores = paths.flatMap(([title, , theirs]) => (title ? theirs : theirs.slice(3)));
  card.append(figure);
  new Plot(figure).show(
    {
      x: { ends: [0, highest(paths.map(([, days]) => days.at(-1))) * 1.02 || 1], ticks: wideTicks },
      y: { ...axisThroughZero(scores, numberTicks), title: "z-score so far" }, series, fixed: true,
    },
    "By day. Above 0 is better. An arm that reaches the dashed line ships, once its guardrails are cleared and its least days have passed.",
  );
}
