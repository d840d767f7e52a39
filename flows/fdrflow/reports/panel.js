"use strict";
// One experiment: as a row of a list, and as the panel that it opens.

const REMARK_TONES = {
  cleared: "good",
  "no harm shown": "good",
  harmed: "bad",
  "not cleared": "amber",
  "in doubt": "amber",
};

const badge = (state) => element("span", { class: `badge ${STATES[state].tone}` }, STATES[state].label);
const liftText = ({ lift, p_value }) => lift || (p_value && `p = ${p_value}`.replace("= <", "< "));
const linesOf = (row) => experiments.lines[row].map(lineOf);

/** Return the line of the primary metric, or with `isDriver` the one that the verdict rests on. */
const lineAt = (row, isDriver) => lineOf(experiments.lines[row][experiments[isDriver ? "driver" : "primary"][row]]);

function listRow(row, line, picture) {
  const { name, family, team, date, state, reason, action } = recordOf(experiments, row);
  const context = [report.teams[team], action ?? (date && dateText(date))];
  const link = element(
    "a",
    { class: `row ${STATES[state].tone}`, href: addressOf({ in: report.families[family], open: name }) },
    badge(state),
    element("span", { class: "name" }, element("b", {}, name), small(...context)),
    element("span", { class: "reason" }, reason),
    element("span", { class: "lift" }, line && element("b", {}, liftText(line)), line && small(line.metric)),
    picture,
  );
  return element("li", {}, link);
}

function panelLine(line, picture, tone) {
  const name = element(
    "span",
    {},
    element("b", {}, line.metric || "Result"),
    small(line.variant, line.role, line.remark),
  );
  const lift = element("span", { class: "lift" }, element("b", {}, liftText(line)), small(intervalText(line)));
  return element("li", { class: REMARK_TONES[line.remark] ?? tone }, name, lift, picture);
}

function panelOf(row) {
  const { name, family, team, date, state, reason, driver, notes, path } = recordOf(experiments, row);
  const [lines, { tone }] = [linesOf(row), STATES[state]];
  const close = element("button", { type: "button" }, "Close");
  close.onclick = () => byId("panel").close();
  const context = small(report.teams[team], report.families[family], date && dateText(date));
  const width = Math.min(770, document.documentElement.clientWidth - 30);
  const pictures = intervalPictures(lines);
  const days = (path?.arms[0].points ?? []).map(([, , , , needed]) => ({ needed }));
  const hasMargins = lines.some((line) => line.margin !== null);
  return element(
    "div",
    {},
    element("div", { class: "title" }, element("div", {}, element("h2", { id: "panel-name" }, name), context), close),
    element("p", { class: `verdict ${tone}` }, reason),
    element(
      "ul",
      { class: "lines" },
      ...lines.map((line, index) => panelLine(line, pictures[index], index === driver ? tone : "plain")),
    ),
    path &&
      element(
        "div",
        {},
        element(
          "h3",
          {},
          `${lines[driver].metric || "Lift"} by day, with ${counted(path.planned_days, "day")} planned`,
        ),
        pathPicture(path, lines[driver], tone, width),
      ),
    keyTo([...lines, ...days], hasMargins ? "95% interval, or for a margin the bound that was tested" : "95% interval"),
    notes.length && element("ul", { class: "notes" }, ...notes.map((note) => element("li", {}, note))),
  );
}
