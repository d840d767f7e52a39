"use strict";
// Where an axis is labelled. Each function takes the range in view and its length in pixels, and
// returns pairs of a value and its label.

const [HOUR, DAY] = [3600, 86400];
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
    value && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e9)
      ? (+value.toPrecision(8)).toExponential()
      : value.toLocaleString("en", { maximumSignificantDigits: 8 });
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

// For an axis on which each whole number is one of `names`.
function nameTicks(names) {
  return (ends, pixels) =>
    multiples(Math.ceil(spanOf(ends, pixels, 17)), ends)
      .filter((index) => index in names)
      .map((index) => [index, names[index]]);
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
