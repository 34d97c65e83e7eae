// Finding text among a viewer's rows. The browser's own search sees only those that are on screen.

import { button, el, span } from "./dom.js";

export class Search {
  #pattern = null;
  #matches = [];
  /** Set it when an item's text has changed. */
  stale = false;

  /** It looks in each item's `plain`. */
  constructor(rows, signal) {
    this.rows = rows;
    this.input = el("input", { type: "search", placeholder: "Search", ariaLabel: "Search", spellcheck: false });
    this.count = span("faint found");
    const steps = [["↑", "Previous match", -1], ["↓", "Next match", 1]].map(([sign, ariaLabel, step]) =>
      Object.assign(button(sign, () => this.#step(step)), { ariaLabel }));
    this.node = el("div", { className: "search" }, this.input, ...steps, this.count);
    this.input.oninput = () => {
      this.again();
      if (this.#matches.length) this.rows.select(this.#matches[0]);
      this.report();
    };
    this.input.onkeydown = ({ key, shiftKey }) => {
      if (key === "Enter") this.#step(shiftKey ? -1 : 1);
    };
    const takeOver = (event) => {
      // A second press, in the box, is left to the browser.
      if (event.key !== "f" || !(event.ctrlKey || event.metaKey) || event.target === this.input) return;
      event.preventDefault();
      this.input.focus();
      this.input.select();
    };
    addEventListener("keydown", takeOver, { signal });
  }

  /** Look through all the rows anew. */
  again() {
    const literal = this.input.value.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    this.#pattern = literal ? new RegExp(literal, "gi") : null;
    this.#scan();
    this.rows.renew();
  }

  consider(item) {
    if (this.#pattern && item.plain.search(this.#pattern) >= 0) this.#matches.push(item);
  }

  report() {
    if (this.stale) this.#scan();
    const [at, total] = [this.#matches.indexOf(this.rows.selected) + 1, this.#matches.length.toLocaleString()];
    this.count.textContent = !this.#pattern ? "" : at ? `${at.toLocaleString()} of ${total}` : `${total} found`;
  }

  /** Mark what was asked for in a row that has been drawn, across any change of colour. */
  marked(row) {
    for (const part of this.#pattern ? row.querySelectorAll(".text, .type, .data") : []) {
      const found = [...part.textContent.matchAll(this.#pattern)].map((match) => [match.index, match.index + match[0].length]);
      let at = 0;
      for (const run of part.children.length ? [...part.children] : [part]) {
        const text = run.textContent;
        const cuts = [0, ...found.filter(([start, end]) => end > at && start < at + text.length).flat().map((cut) => Math.max(cut - at, 0))];
        const pieces = cuts.map((cut, index) => text.slice(cut, cuts[index + 1]));
        run.replaceChildren(...pieces.map((piece, index) => (index % 2 ? el("mark", {}, piece) : piece)));
        at += text.length;
      }
    }
    return row;
  }

  #scan() {
    [this.#matches, this.stale] = [[], false];
    for (const item of this.#pattern ? this.rows.items : []) this.consider(item);
  }

  #step(step) {
    const matches = this.#matches;
    const at = matches.indexOf(this.rows.selected);
    if (matches.length) this.rows.select(matches.at(at < 0 ? Math.min(step, 0) : (at + step) % matches.length));
  }
}
