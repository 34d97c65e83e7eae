// A list of any length that has only its visible rows in the page, and follows its end.
// A row that is not in the page counts as one line high. One that is may wrap.

import { button, el } from "./dom.js";
import { arrange } from "./update.js";

const ROW_PIXELS = 22;
const SPARE_ROWS = 15;

export class Rows {
  items = [];
  selected = null;
  #following = true;
  #isHeld = false;
  #lastTop = 0;
  #frame = 0;
  #first = 0;
  /** The row of each item that is in the page. */
  #drawn = new Map();
  /** The index of an item to bring into view at the next drawing. */
  #wanted = null;

  /** With `onSelect`, a row can be picked by a click or by the arrow keys. */
  constructor(label, render, onSelect) {
    Object.assign(this, { render, onSelect });
    this.rows = el("div", { className: "rows" });
    this.canvas = el("div", {}, this.rows);
    const role = onSelect ? "listbox" : "region";
    this.scroller = el("div", { className: "scroller", tabIndex: 0, role, ariaLabel: label }, this.canvas);
    this.toEnd = button("Follow the end", () => {
      this.#following = true;
      this.#lastTop = 0;
      this.redraw();
    });
    this.toEnd.hidden = true;
    this.node = el("div", { className: "window" }, this.scroller, this.toEnd);
    this.scroller.onscroll = () => this.redraw();
    this.scroller.onpointerup = this.scroller.onpointerleave = () => {
      this.#isHeld = false;
      this.redraw();
    };
    if (onSelect) this.scroller.onkeydown = (event) => this.#move(event);
    new ResizeObserver(() => this.redraw()).observe(this.scroller);
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      if (!this.#isHeld) this.#draw();
    });
  }

  /** Draw an item anew, or all of them, since they now look different. */
  renew(item) {
    if (item) this.#drawn.delete(item);
    else this.#drawn.clear();
    this.redraw();
  }

  select(item) {
    this.selected = item;
    this.#wanted = item && this.items.indexOf(item);
    this.onSelect?.(item);
    this.redraw();
  }

  #draw() {
    const { scroller, items } = this;
    const { scrollTop, scrollHeight, clientHeight } = scroller;
    if (this.#wanted !== null) this.#following = false;
    else if (scrollHeight - clientHeight - scrollTop < 2) this.#following = true;
    else if (scrollTop < this.#lastTop) this.#following = false;

    const onScreen = Math.ceil(clientHeight / ROW_PIXELS);
    let [index, offset] = this.#following ? [items.length - onScreen, 0] : this.#rowAt(scrollTop);
    if (this.#wanted !== null && !this.#isInView(this.#wanted)) [index, offset] = [this.#wanted, -clientHeight / 3];
    const first = Math.max(0, Math.min(index, items.length) - SPARE_ROWS - (offset < 0 ? onScreen : 0));
    this.#fill(first, Math.max(index, 0) + onScreen + SPARE_ROWS);

    const top = this.#following ? scroller.scrollHeight : this.#topOf(index) + offset;
    if (Math.abs(top - scroller.scrollTop) >= 1) scroller.scrollTop = top;
    if (this.#wanted !== null) this.#showMark();
    [this.#lastTop, this.#wanted] = [scroller.scrollTop, null];
    this.toEnd.hidden = this.#following;
    this.onDraw?.();
  }

  #fill(first, end) {
    const { items, selected } = this;
    const visible = items.slice(first, end);
    this.#first = first;
    this.#drawn = new Map(visible.map((item) => [item, this.#drawn.get(item) ?? this.#row(item)]));
    for (const [item, row] of this.#drawn) {
      row.classList.toggle("selected", item === selected);
      if (this.onSelect) row.ariaSelected = item === selected;
    }
    this.rows.style.top = `${first * ROW_PIXELS}px`;
    arrange(this.rows, [...this.#drawn.values()]);
    this.canvas.style.height = `${(items.length - visible.length) * ROW_PIXELS + this.rows.offsetHeight}px`;
  }

  /** The index of the row at a height, and how far into that row the height is. */
  #rowAt(y) {
    const first = this.#first;
    if (y < first * ROW_PIXELS) return [Math.floor(y / ROW_PIXELS), y % ROW_PIXELS];
    const [within, drawn] = [y - first * ROW_PIXELS, [...this.rows.children]];
    const at = drawn.findIndex((row) => row.offsetTop + row.offsetHeight > within);
    if (at >= 0) return [first + at, within - drawn[at].offsetTop];
    const below = within - this.rows.offsetHeight;
    return [first + drawn.length + Math.floor(below / ROW_PIXELS), below % ROW_PIXELS];
  }

  #topOf(index) {
    const first = this.#first;
    return first * ROW_PIXELS + (this.rows.children[index - first]?.offsetTop ?? this.rows.offsetHeight);
  }

  #isInView(index) {
    const top = this.#topOf(index) - this.scroller.scrollTop;
    const drawn = this.rows.children[index - this.#first];
    return Boolean(drawn) && top >= 0 && top + ROW_PIXELS <= this.scroller.clientHeight;
  }

  /** What a search has found may be far to the right, or far down in a wrapped line. */
  #showMark() {
    this.rows.querySelector(".selected mark")?.scrollIntoView({ block: "nearest", inline: "nearest" });
  }

  #row(item) {
    const row = this.render(item);
    const onpointerdown = ({ target }) => {
      // The rows must stand still until a link has had its click.
      if (target.closest("a")) this.#isHeld = true;
      else this.select(item === this.selected ? null : item);
    };
    return this.onSelect ? Object.assign(row, { role: "option", onpointerdown }) : row;
  }

  #move(event) {
    const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    if (!step || !this.items.length) return;
    event.preventDefault();
    const at = this.items.indexOf(this.selected);
    const last = this.items.length - 1;
    this.select(this.items[at < 0 ? last : Math.max(0, Math.min(last, at + step))]);
  }
}
