// The viewer of any stream: its connection's state and controls, above its rows.

import { curl, keylessApi } from "./api.js";
import { Connection } from "./connection.js";
import { badge, button, el, empty, span } from "./dom.js";
import { asItem, eventRow, whole } from "./events.js";
import { Rows } from "./rows.js";
import { Search } from "./search.js";

const KEPT_ROWS = 500_000;

export class Viewer {
  #all = [];
  #types = new Set();
  /** While there is no such stream: `{state, note}`, to show in place of the connection's. */
  absence = null;

  /**
   * `toItem` turns an event into an item, or into nothing. An item has a `type` to filter by and
   * `plain` text to search. With `lines`, `row` draws it; else picking one shows its event whole.
   */
  constructor(url, signal, { advice, lastType, lines, row = eventRow, toItem = asItem, onRefused }) {
    const draw = (item) => this.search.marked(row(item));
    this.rows = lines ? new Rows("Lines", draw) : new Rows("Events", draw, (item) => this.#show(item && whole(item)));
    this.search = new Search(this.rows, signal);
    this.hint = empty(advice);
    this.rows.node.append(this.hint);
    this.filter = el("select", { ariaLabel: "Filter by type", onchange: () => this.#refilter() },
      el("option", { value: "" }, "All types"));
    this.detail = el("pre", { className: "detail", tabIndex: 0 });
    this.pane = el("div", { className: "pane", hidden: true }, this.detail, button("Close", () => this.#closePane()));
    this.tools = el("div", { className: "toolbar" }, this.search.node, this.filter);

    const onEvent = (event) => this.add(toItem(event));
    const onChange = () => {
      this.#showState();
      if (this.connection.state !== "stopped") return;
      this.hint.replaceChildren("This stream cannot be read. Check the address, or go back to its list.");
      onRefused?.();
    };
    this.connection = new Connection(url, { lastType, onEvent, onChange });
    const onkeydown = ({ key }) => {
      if (key === "Escape") this.#closePane();
    };
    this.node = el("section", { className: "panel viewer", onkeydown },
      this.#controls(url), this.tools, this.rows.node, this.pane);
    this.rows.onDraw = () => {
      this.#showState();
      this.search.report();
    };
    signal.addEventListener("abort", () => this.connection.close());
    this.connection.open();
  }

  add(item) {
    this.rows.redraw();
    if (!item) return;
    if (!this.#types.has(item.type)) this.filter.append(el("option", { value: item.type }, item.type));
    this.#types.add(item.type);
    this.#all.push(item);
    this.hint.hidden = true;
    if (this.#wanted(item)) {
      this.rows.items.push(item);
      this.search.consider(item);
    }
    if (this.#all.length > KEPT_ROWS * 1.1) {
      this.#all = this.#all.slice(-KEPT_ROWS);
      this.#refilter();
    }
  }

  /** Show an item again whose text has changed. */
  changed(item) {
    this.search.stale = true;
    this.rows.renew(item);
  }

  #wanted(item) {
    return !this.filter.value || item.type === this.filter.value;
  }

  #refilter() {
    this.rows.items = this.#all.filter((item) => this.#wanted(item));
    this.search.again();
  }

  #controls(url) {
    const { connection } = this;
    [this.state, this.cursor, this.note] = [el("span", { role: "status" }), span("mono cursor"), span("faint")];
    this.pause = button("Pause", () => (connection.state === "paused" ? connection.open() : connection.pause()));
    this.drop = button("Drop the connection", () => connection.drop());
    const copy = button("Copy as curl", async () => {
      const command = curl(url, "-N");
      const copied = await navigator.clipboard?.writeText(command).then(() => true, () => false);
      this.#show(`# ${copied ? "Copied to the clipboard" : "Select this and copy it"}\n${command}`);
    });
    const status = el("div", { className: "status" }, this.state, span("faint", "cursor ", this.cursor), this.note);
    return el("div", { className: "toolbar" }, status, this.pause, this.drop, !keylessApi && copy);
  }

  #showState() {
    const { state, cursor } = this.connection;
    const { state: shown, note } = (["live", "finished"].includes(state) && this.absence) || this.connection;
    const write = (node, text) => node.textContent === text || node.replaceChildren(text);
    if (this.state.textContent !== shown) this.state.replaceChildren(badge(shown));
    write(this.cursor, cursor || "none");
    write(this.note, note);
    write(this.pause, state === "paused" ? "Resume" : "Pause");
    this.pause.ariaDisabled = ["finished", "stopped"].includes(state);
    this.drop.ariaDisabled = state !== "live";
  }

  #show(text) {
    this.pane.hidden = !text;
    this.detail.textContent = text ?? "";
  }

  #closePane() {
    if (this.pane.contains(document.activeElement)) this.rows.scroller.focus();
    this.rows.select(null);
    this.#show(null);
  }
}
