"use strict";
// The plotting library: axes, then shapes, then the chart that holds them.

// Where an axis is labelled. Each function takes the range in view and its length in pixels, and
// returns pairs of a value and its label.

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

function roundStep(least) {
  const unit = 10 ** Math.floor(Math.log10(least));
  return unit * [1, 2, 5, 10].find((factor) => factor * unit >= least * (1 - 1e-9));
}

function multiples(step, ends) {
  const first = Math.ceil(Math.min(...ends) / step - 1e-9);
  const count = Math.floor(Math.max(...ends) / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step || 0);
}

const spanOf = (ends, pixels, room) => (Math.abs(ends[1] - ends[0]) * room) / pixels;

function numberTicks(ends, pixels, { room = 36, least = 0 } = {}) {
  const label = (value) =>
    value && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e15)
      ? (+value.toPrecision(8)).toExponential()
      : value.toLocaleString("en", { maximumSignificantDigits: 8, notation: Math.abs(value) >= 1e4 ? "compact" : "standard" });
  const step = Math.max(roundStep(spanOf(ends, pixels, room)), least);
  return multiples(step, ends).map((value) => [value, label(value)]);
}

const wideTicks = (ends, pixels) => numberTicks(ends, pixels, { room: 60 });
const countTicks = (ends, pixels) => numberTicks(ends, pixels, { least: 1 });

// For an axis of logarithms, on which everything under `floor` is drawn at it.
function powerTicks(floor) {
  const raised = (power) => [...String(-power)].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit]).join("");
  const label = (power) => (power > -4 ? (10 ** power).toFixed(-power) : `10⁻${raised(power)}`);
  return (ends, pixels) => {
    if (ends[1] - ends[0] < 2) {
      const ticks = numberTicks(ends.map((end) => 10 ** end), pixels, { room: 90 });
      return ticks.filter(([value]) => value > 0).map(([value, text]) => [Math.log10(value), text]);
    }
    const step = Math.ceil(spanOf(ends, pixels, 30));
    return multiples(1, ends)
      .filter((power) => (power - floor) % step === 0)
      .map((power) => [power, (power === floor ? "≤ " : "") + label(power)]);
  };
}

function timeTicks(ends, pixels) {
  const least = spanOf(ends, pixels, 80);
  const dateOf = (seconds) => new Date(seconds * 1000);
  const step = [HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY, 14 * DAY].find((one) => one >= least);
  if (step) {
    return multiples(step, ends).map((time, index) => {
      const date = dateOf(time);
      const text = `${MONTHS[date.getUTCMonth()]} ${date.getUTCDate()}`;
      if (time % DAY) return [time, date.toISOString().slice(11, 16)];
      return [time, index ? text : `${text}, ${date.getUTCFullYear()}`];
    });
  }
  const months = [1, 2, 3, 6].find((one) => one * 30 * DAY >= least) ?? 12 * Math.max(roundStep(least / (365 * DAY)), 1);
  return multiples(months, ends.map(dateOf).map((date) => 12 * date.getUTCFullYear() + date.getUTCMonth()))
    .map((count) => [Math.floor(count / 12), count % 12])
    .map(([year, month]) => [Date.UTC(year, month) / 1000, months < 12 ? `${MONTHS[month]} ${year}` : String(year)])
    .filter(([time]) => time >= ends[0]);
}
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

  line(series, at, spots) {
    const points = series.items.map((item) => ({ x: at.x(series.x(item)), y: at.y(series.y(item)), series, item }));
    spots.push(...points.filter(({ x, y }) => at.holds(x, y)));
    const d = `M${points.map(({ x, y }) => `${x} ${y}`).join("L")}h0.1`;
    const dashes = series.dashed ? "6 4" : "none";
    return [svg("path", { d, fill: "none", stroke: series.colour, "stroke-width": 2, "stroke-dasharray": dashes, "stroke-linecap": "round" })];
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
      if (series.tip) spots.push({ x: (left + right) / 2, y: top, series, item });
      return [svg("path", { d: `M${left} ${bottom}H${right}V${top}H${left}z`, fill: series.colourOf(item) })];
    });
  },
};

function swatch(series) {
  const same = (value) => value;
  const at = { x: same, y: same, holds: () => true };
  const items = series.shape === "marks" ? [11] : [0, 22];
  const sample = { ...series, items, x: same, y: () => 7, filled: false };
  return svg("svg", { width: 22, height: 14, "aria-hidden": true }, ...SHAPES[series.shape](sample, at, []));
}
// A chart in a figure: axes, a legend that hides series, a tip under the pointer, and zoom by dragging.
// Its `spec` has the axes `x` and `y`, each with `ends` and `ticks`; `series`; and upright `rules`.

const REACH = 24;
const FAR = 1e5;
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text) {
  ruler.font = `12px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

function fitted(text, room) {
  let letters = [...text.slice(0, 80)];
  if (textWidth(text.slice(0, 80)) <= room) return letters.join("");
  while (letters.length && textWidth(`${letters.join("")}…`) > room) letters = letters.slice(0, -1);
  return `${letters.join("")}…`;
}

function scale([low, high], from, to) {
  const toPixel = (value) => {
    const pixel = from + ((value - low) / (high - low)) * (to - from);
    return Math.round(Math.min(Math.max(pixel, -FAR), FAR) * 10) / 10;
  };
  return Object.assign(toPixel, { back: (pixel) => low + ((pixel - from) / (to - from)) * (high - low) });
}

class Plot {
  constructor(figure) {
    this.figure = figure;
    this.area = figure.querySelector(".plot");
    this.legend = element("div", "legend");
    this.canvas = svg("svg", { role: "img", tabindex: 0 });
    this.tip = Object.assign(element("div", "tip"), { hidden: true, role: "status" });
    this.band = Object.assign(element("div", "band"), { hidden: true });
    this.reset = Object.assign(element("button", "reset", "Zoom out"), { type: "button", hidden: true });
    this.area.before(this.legend);
    this.area.append(this.canvas, this.band, this.tip, this.reset);
    this.reset.onclick = this.canvas.ondblclick = () => this.zoomTo(null);
    this.canvas.onpointerdown = (event) => this.press(event);
    this.canvas.onpointermove = (event) => (this.start ? this.drag(event) : this.point(event));
    this.canvas.onpointerup = () => this.release();
    this.canvas.onpointerleave = (event) => (this.tip.hidden ||= event.pointerType !== "touch");
    this.canvas.onkeydown = (event) => this.step(event);
    this.canvas.onblur = () => (this.tip.hidden = true);
    new ResizeObserver(() => this.area.clientWidth !== this.width && this.paint()).observe(this.area);
  }

  show(spec, caption) {
    Object.assign(this, { spec, off: new Set() });
    this.figure.hidden = false;
    this.figure.querySelector("figcaption").textContent = caption;
    this.canvas.setAttribute("aria-label", this.figure.querySelector("h3, b").textContent);
    const named = new Map(spec.series.filter((one) => one.name && one.items.length).map((one) => [one.name, one]));
    this.legend.replaceChildren(...[...named.values()].map((one) => this.legendKey(one)));
    this.zoomTo(null);
  }

  legendKey(series) {
    const key = element("button", "", swatch(series), series.name);
    const onclick = () => {
      if (!this.off.delete(series.name)) this.off.add(series.name);
      key.ariaPressed = String(!this.off.has(series.name));
      this.paint();
    };
    return Object.assign(key, { type: "button", ariaPressed: "true", onclick });
  }

  zoomTo(ends) {
    this.zoom = ends;
    this.reset.hidden = !ends;
    this.paint();
  }

  paint() {
    const { spec } = this;
    const [width, height] = [(this.width = this.area.clientWidth), this.area.clientHeight];
    this.tip.hidden = true;
    if (!spec || !width) return;
    const [xEnds, yEnds] = this.zoom ?? [spec.x.ends, spec.y.ends];
    const [top, right, bottom] = [8, width - 10, height - (spec.x.ticks ? 24 : 4)];
    const yTicks = spec.y.ticks(yEnds, bottom - top).map(([value, text]) => [value, fitted(text, 0.36 * width)]);
    const left = Math.ceil(Math.max(0, ...yTicks.map(([, text]) => textWidth(text)))) + (spec.y.title ? 30 : 10);
    const at = (this.at = {
      x: scale(xEnds, left, right),
      y: scale(yEnds, bottom, top),
      holds: (x, y) => x >= left && x <= right && y >= top && y <= bottom,
      clamp: (x, y) => [Math.min(Math.max(x, left), right), Math.min(Math.max(y, top), bottom)],
      small: spec.small && !this.zoom,
    });
    const upright = (x, kind) => svg("path", { class: kind, d: `M${at.x(x)} ${top}V${bottom}` });
    const frame = yTicks.flatMap(([value, text]) => [
      svg("path", { class: spec.x.ticks ? "grid" : "", d: `M${left} ${at.y(value)}H${right}` }),
      svg("text", { x: left - 8, y: at.y(value), dy: "0.35em", "text-anchor": "end" }, text),
    ]);
    let free = 0;
    for (const [value, text] of spec.x.ticks?.(xEnds, right - left) ?? []) {
      const half = textWidth(text) / 2;
      const x = Math.min(Math.max(at.x(value), half), width - half);
      frame.push(upright(value, "grid"));
      if (x - half < free) continue;
      frame.push(svg("text", { x, y: height - 6, "text-anchor": "middle" }, text));
      free = x + half + 8;
    }
    if (spec.y.title) {
      const transform = `translate(12 ${(top + bottom) / 2}) rotate(-90)`;
      frame.push(svg("text", { transform, "text-anchor": "middle" }, spec.y.title));
    }
    const rules = (spec.rules ?? []).flatMap(({ x, label }) => [
      upright(x, "rule"), svg("text", { x: at.x(x) + 4, y: top + 12 }, label),
    ]);
    [this.spots, this.current] = [[], -1];
    const drawn = spec.series
      .filter((one) => !this.off.has(one.name))
      .map((one) => svg("g", { "data-series": one.name ?? "" }, ...SHAPES[one.shape](one, at, this.spots)))
      .reverse();
    // An inner svg clips what lies outside the axes.
    const box = { x: left, y: top - 2, width: right - left, height: bottom - top + 4 };
    const inner = svg("svg", { ...box, viewBox: Object.values(box).join(" ") }, ...rules, ...drawn);
    this.canvas.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.canvas.classList.toggle("zooms", !spec.fixed);
    this.canvas.replaceChildren(...frame, inner);
  }

  place(event) {
    const { left, top } = this.area.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  }

  point(event) {
    const [x, y] = this.place(event);
    const distance = (spot) => (this.spec.byColumn ? Math.abs(spot.x - x) : Math.hypot(spot.x - x, spot.y - y));
    const near = this.spots.reduce((best, spot) => (best && distance(best) <= distance(spot) ? best : spot), null);
    this.tip.hidden = !near || (!this.spec.byColumn && distance(near) > REACH);
    if (!this.tip.hidden) this.tell(near);
  }

  step(event) {
    const [spots, move] = [this.spots.toSorted((a, b) => a.x - b.x), { ArrowRight: 1, ArrowLeft: -1, Home: -Infinity, End: Infinity }[event.key]];
    if (!move || !spots.length) return;
    event.preventDefault();
    this.current = Math.min(Math.max(this.current + move, 0), spots.length - 1);
    this.tell(spots[this.current]);
  }

  tell(near) {
    this.tip.hidden = false;
    this.tip.textContent = near.series.tip(near.item).filter(Boolean).join("\n");
    const { offsetWidth, offsetHeight } = this.tip;
    this.tip.style.left = `${Math.max(Math.min(near.x - offsetWidth / 2, this.width - offsetWidth), 0)}px`;
    this.tip.style.top = `${near.y > offsetHeight + 10 ? near.y - offsetHeight - 10 : near.y + 12}px`;
  }

  // A finger scrolls the page, so only a mouse or a pen zooms.
  press(event) {
    this.point(event);
    if (this.spec.fixed || event.pointerType === "touch" || event.button) return;
    this.start = this.at.clamp(...this.place(event));
    this.canvas.setPointerCapture(event.pointerId);
  }

  // A drag that is nearly level or upright zooms along one axis only.
  drag(event) {
    const ends = [this.start, this.at.clamp(...this.place(event))];
    const whole = [this.at.clamp(-FAR, -FAR), this.at.clamp(FAR, FAR)];
    const isLong = (axis) => Math.abs(ends[0][axis] - ends[1][axis]) > 10;
    const side = (axis) => (isLong(axis) ? ends : whole).map((end) => end[axis]).sort((a, b) => a - b);
    const [[left, right], [top, bottom]] = [side(0), side(1)];
    this.chosen = isLong(0) || isLong(1) ? [[left, right].map(this.at.x.back), [bottom, top].map(this.at.y.back)] : null;
    [this.tip.hidden, this.band.hidden] = [true, !this.chosen];
    this.band.style.cssText = `left:${left}px;top:${top}px;width:${right - left}px;height:${bottom - top}px`;
  }

  release() {
    const isResolvable = ([low, high]) => Math.abs(high - low) > 1e-7 * Math.abs(low);
    if (this.chosen?.every(isResolvable)) this.zoomTo(this.chosen);
    [this.start, this.chosen, this.band.hidden] = [null, null, true];
  }
}
