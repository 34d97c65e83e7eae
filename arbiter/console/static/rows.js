// A list of any length that has only its visible rows in the page, and follows its end.

import { button, el } from "./dom.js";

const ROW_PIXELS = 22;
const SPARE_ROWS = 15;

export class Rows {
  items = [];
  selected = null;
  #following = true;
  #lastTop = 0;
  #frame = 0;
  #drawn = { items: null };

  /** With `onSelect`, a row can be picked by a click or by the arrow keys. */
  constructor(label, render, onSelect) {
    Object.assign(this, { render, onSelect });
    this.rows = el("div", { className: "rows" });
    this.canvas = el("div", {}, this.rows);
    const role = onSelect ? "listbox" : "region";
    this.scroller = el("div", { className: "scroller", tabIndex: 0, role, ariaLabel: label }, this.canvas);
    this.toEnd = button("Follow the end", () => {
      this.#following = true;
      this.redraw();
    });
    this.toEnd.hidden = true;
    this.node = el("div", { className: "window" }, this.scroller, this.toEnd);
    this.scroller.onscroll = () => this.redraw();
    if (onSelect) this.scroller.onkeydown = (event) => this.#move(event);
    new ResizeObserver(() => this.redraw()).observe(this.scroller);
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      this.#draw();
    });
  }

  #draw() {
    const { scroller, items, selected } = this;
    const fromEnd = scroller.scrollHeight - scroller.clientHeight - scroller.scrollTop;
    if (fromEnd < 2) this.#following = true;
    else if (scroller.scrollTop < this.#lastTop) this.#following = false;
    this.canvas.style.height = `${items.length * ROW_PIXELS}px`;
    if (this.#following) scroller.scrollTop = scroller.scrollHeight;
    this.#lastTop = scroller.scrollTop;
    this.toEnd.hidden = this.#following;

    const first = Math.max(0, Math.floor(scroller.scrollTop / ROW_PIXELS) - SPARE_ROWS);
    const count = Math.ceil(scroller.clientHeight / ROW_PIXELS) + 2 * SPARE_ROWS;
    const visible = items.slice(first, first + count);
    const drawn = { items, first, count: visible.length, selected };
    // Rows that stay as they are keep the reader's text selection.
    if (Object.keys(drawn).every((name) => drawn[name] === this.#drawn[name])) return;
    this.#drawn = drawn;
    this.rows.style.top = `${first * ROW_PIXELS}px`;
    this.rows.replaceChildren(...visible.map((item) => this.#row(item)));
  }

  #row(item) {
    const row = this.render(item);
    if (this.onSelect) {
      const onpointerdown = () => this.#select(item === this.selected ? null : item);
      Object.assign(row, { role: "option", ariaSelected: item === this.selected, onpointerdown });
    }
    return row;
  }

  #select(item) {
    this.selected = item;
    this.onSelect(item);
    this.redraw();
  }

  #move(event) {
    const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    if (!step || !this.items.length) return;
    event.preventDefault();
    const at = this.items.indexOf(this.selected);
    const last = this.items.length - 1;
    const index = at < 0 ? last : Math.max(0, Math.min(last, at + step));
    const { scrollTop, clientHeight } = this.scroller;
    const top = index * ROW_PIXELS;
    this.scroller.scrollTop = Math.min(top, Math.max(scrollTop, top + ROW_PIXELS - clientHeight));
    this.#select(this.items[index]);
  }
}
