"use strict";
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
    this.canvas = svg("svg", { role: "img" });
    this.tip = Object.assign(element("div", "tip"), { hidden: true });
    this.band = Object.assign(element("div", "band"), { hidden: true });
    this.reset = Object.assign(element("button", "reset", "Zoom out"), { type: "button", hidden: true });
    this.area.before(this.legend);
    this.area.append(this.canvas, this.band, this.tip, this.reset);
    this.reset.onclick = this.canvas.ondblclick = () => this.zoomTo(null);
    this.canvas.onpointerdown = (event) => this.press(event);
    this.canvas.onpointermove = (event) => (this.start ? this.drag(event) : this.point(event));
    this.canvas.onpointerup = () => this.release();
    this.canvas.onpointerleave = (event) => (this.tip.hidden ||= event.pointerType !== "touch");
    new ResizeObserver(() => this.area.clientWidth !== this.width && this.paint()).observe(this.area);
  }

  show(spec, caption) {
    Object.assign(this, { spec, off: new Set() });
    this.figure.hidden = false;
    this.figure.querySelector("figcaption").textContent = caption;
    this.canvas.setAttribute("aria-label", this.figure.querySelector("h3, h4").textContent);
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
    for (const [value, text] of spec.x.ticks?.(xEnds, right - left) ?? []) {
      const half = textWidth(text) / 2;
      const x = Math.min(Math.max(at.x(value), half), width - half);
      frame.push(upright(value, "grid"), svg("text", { x, y: height - 6, "text-anchor": "middle" }, text));
    }
    if (spec.y.title) {
      const transform = `translate(12 ${(top + bottom) / 2}) rotate(-90)`;
      frame.push(svg("text", { transform, "text-anchor": "middle" }, spec.y.title));
    }
    const rules = (spec.rules ?? []).flatMap(({ x, label }) => [
      upright(x, "rule"), svg("text", { x: at.x(x) + 4, y: top + 12 }, label),
    ]);
    this.spots = [];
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
    if (this.tip.hidden) return;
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
