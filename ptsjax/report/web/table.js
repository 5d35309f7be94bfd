// A table that sorts by any column, and whose rows can be chosen.

const collator = new Intl.Collator(undefined, { numeric: true });

class SortedTable {
  /** A column has a title, a unit, a row's sort `key` and its `cell`. Numbers sort largest first. */
  constructor(holder, columns, sortedBy, onChoose) {
    Object.assign(this, { holder, columns, onChoose, sortedBy, reversed: false, body: el("tbody") });
    this.heads = columns.map(({ title, unit, text }, index) =>
      el("th", { class: text ? null : "n", scope: "col" },
        el("button", { onclick: () => this.sortBy(index) }, el("span", {}, title), unit && el("small", {}, unit))),
    );
    holder.replaceChildren(el("table", {}, el("thead", {}, el("tr", {}, this.heads)), this.body));
  }

  fill(count) {
    this.rows = Array.from({ length: count }, (_, row) =>
      el("tr", pressable(() => this.onChoose(row)), this.columns.map(({ cell, text }) => el("td", { class: text ? null : "n" }, cell(row)))),
    );
    this.arrange();
  }

  sortBy(column) {
    this.reversed = column === this.sortedBy && !this.reversed;
    this.sortedBy = column;
    this.arrange();
    this.holder.scrollTop = 0;
  }

  arrange() {
    const { key, text, ascending } = this.columns[this.sortedBy];
    const sign = Boolean(text || ascending) === this.reversed ? -1 : 1;
    const keys = this.rows.map((_, row) => key(row));
    const compare = (a, b) => {
      // What is unknown is neither best nor worst, so it is last either way.
      if (a == null || b == null) return (a == null) - (b == null);
      return sign * (text ? collator.compare(a, b) : a - b);
    };
    this.order = [...keys.keys()].sort((a, b) => compare(keys[a], keys[b]));
    this.body.replaceChildren(...this.order.map((row) => this.rows[row]));
    for (const head of this.heads) head.removeAttribute("aria-sort");
    this.heads[this.sortedBy].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  }

  /** Scrolls the table alone: the page must stay where it is. */
  mark(chosen) {
    this.body.querySelector("[aria-current]")?.removeAttribute("aria-current");
    const [row, { holder }] = [this.rows[chosen], this];
    if (!row) return;
    row.setAttribute("aria-current", "true");
    const lowest = row.offsetTop + row.offsetHeight - holder.clientHeight;
    holder.scrollTop = clamp(holder.scrollTop, lowest, row.offsetTop - this.heads[0].offsetHeight);
  }
}
