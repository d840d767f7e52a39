"use strict";
// A table that sorts by any heading and shows a page at a time. Each of its `columns` has a `title`,
// the `value` to sort a row by, and perhaps a `cell` that shows it and a `className`.

const collator = new Intl.Collator("en", { numeric: true });

function compared(a, b) {
  return typeof a === "string" ? collator.compare(a, b) : a - b;
}

class Listing {
  constructor(id, columns, { size = 25, onchange = () => {} } = {}) {
    Object.assign(this, { columns, size, onchange, rows: [], sort: "", page: 0, lead: "" });
    this.headings = columns.map((column, index) => {
      const button = Object.assign(element("button", "", column.title), { type: "button" });
      button.onclick = () => this.choose({ sort: this.sort === `${index}` ? `-${index}` : `${index}`, page: 0 });
      return Object.assign(element("th", column.className ?? "", button), { scope: "col" });
    });
    this.body = element("tbody", "");
    this.count = Object.assign(element("span", "count muted"), { role: "status" });
    this.buttons = [["Previous", -1], ["Next", 1]].map(([label, step]) =>
      Object.assign(element("button", "", label), { type: "button", onclick: () => this.turn(step) }),
    );
    this.table = Object.assign(element("table", "", element("thead", "", element("tr", "", ...this.headings)), this.body), { tabIndex: -1 });
    this.pager = element("div", "pager", this.count, ...this.buttons);
    byId(id).append(this.table, this.pager);
  }

  choose(state) {
    this.show(this.rows, state);
    this.onchange();
  }

  // A new page is read from its top, so the focus goes there too.
  turn(step) {
    this.choose({ page: this.page + step });
    this.table.focus({ preventScroll: true });
    this.table.scrollIntoView();
  }

  show(rows, state = {}) {
    Object.assign(this, state, { rows });
    const [column, sign] = [this.sort === "" ? null : this.columns[Math.abs(this.sort)], this.sort[0] === "-" ? -1 : 1];
    const sorted = column ? this.sorted(column, sign) : rows;
    const last = Math.max(Math.ceil(rows.length / this.size) - 1, 0);
    this.page = Math.min(Math.max(this.page || 0, 0), last);
    const shown = sorted.slice(this.page * this.size, (this.page + 1) * this.size);
    this.headings.forEach((heading, index) => {
      if (this.columns[index] === column) heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      else heading.removeAttribute("aria-sort");
    });
    this.body.replaceChildren(...shown.map((row) => element("tr", "", ...this.columns.map((one) => this.cell(one, row)))));
    const from = this.page * this.size;
    const range = last ? `${grouped(from + 1)}–${grouped(from + shown.length)} of ${grouped(rows.length)}` : "";
    this.count.textContent = [this.lead, range].filter(Boolean).join(" ");
    this.buttons.forEach((button, index) => Object.assign(button, { hidden: !last, disabled: this.page === [0, last][index] }));
    this.table.hidden = !rows.length;
  }

  // What has no value comes last either way.
  sorted(column, sign) {
    const pairs = this.rows.map((row) => [column.value(row), row]);
    const known = pairs.filter(([value]) => value !== null).sort(([a], [b]) => sign * compared(a, b));
    return [...known, ...pairs.filter(([value]) => value === null)].map(([, row]) => row);
  }

  cell(column, row) {
    const made = element("td", column.className ?? "", ...[(column.cell ?? column.value)(row) ?? ""].flat());
    made.dataset.title = column.title;
    return made;
  }
}
