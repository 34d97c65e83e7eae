// The viewer of any stream: its connection's state and controls, above its rows.

import { curl } from "./api.js";
import { Connection } from "./connection.js";
import { badge, button, el, empty, span } from "./dom.js";
import { Rows } from "./rows.js";

const KEPT_ROWS = 500_000;
const SHOWN_CHARACTERS = 400;

function eventRow({ id = "", type, data, place = id.length > 10 ? `…${id.slice(-6)}` : id }) {
  return el("div", { className: "row" },
    span("place", place), span("type", type), span("data", data.slice(0, SHOWN_CHARACTERS)));
}

/** Indented, with each number spelled as it was written. */
function indented(text) {
  const verbatim = (_, value, context) =>
    typeof value === "number" && JSON.rawJSON ? JSON.rawJSON(context.source) : value;
  return JSON.stringify(JSON.parse(text, verbatim), null, 2);
}

/**
 * `toItems` turns frames into items, each with a `type` to filter by. `row` draws one; without
 * it, items are events, and picking one shows it whole.
 */
export function viewer(url, signal, { advice, lastType, row, toItems = asEvents }) {
  let all = [];
  const types = new Set();
  const status = el("div", { className: "status" });
  const state = el("span", { role: "status" });
  const filter = el("select", { ariaLabel: "Filter by type" }, el("option", { value: "" }, "All types"));
  const detail = el("pre", { className: "detail", hidden: true, tabIndex: 0 });
  const hint = empty(advice);
  const show = (text) => Object.assign(detail, { hidden: !text, textContent: text ?? "" });
  const rows = row
    ? new Rows("Lines", row)
    : new Rows("Events", eventRow, (item) => show(item && `id: ${item.id ?? "none"}\n${indented(item.data)}`));
  rows.node.append(hint);

  const wanted = (item) => !filter.value || item.type === filter.value;
  const refilter = () => {
    rows.items = all.filter(wanted);
    rows.redraw();
  };
  filter.onchange = refilter;

  async function onFrames(frames, attempt) {
    const items = await toItems(frames, attempt);
    attempt.throwIfAborted();
    for (const item of items) {
      if (!types.has(item.type)) filter.append(el("option", { value: item.type }, item.type));
      types.add(item.type);
      all.push(item);
      if (wanted(item)) rows.items.push(item);
    }
    if (all.length > KEPT_ROWS * 1.1) {
      all = all.slice(-KEPT_ROWS);
      refilter();
    }
    hint.hidden = all.length > 0;
    rows.redraw();
  }

  function onChange() {
    if (state.textContent !== connection.state) state.replaceChildren(badge(connection.state));
    cursor.textContent = connection.cursor ?? "none";
    note.textContent = connection.note;
    pause.textContent = connection.state === "paused" ? "Resume" : "Pause";
    pause.disabled = ["finished", "stopped"].includes(connection.state);
    drop.disabled = connection.state !== "live";
    if (connection.state === "stopped") {
      hint.replaceChildren("This stream cannot be read. Check the address, or go back to its list.");
    }
  }

  const connection = new Connection(url, { lastType, onFrames, onChange });
  const [cursor, note] = [span("mono cursor"), span("faint")];
  const pause = button("Pause", () => (connection.state === "paused" ? connection.open() : connection.pause()));
  const drop = button("Drop the connection", () => connection.drop());
  const copy = button("Copy as curl", async () => {
    const command = curl(url, "-N");
    const copied = await navigator.clipboard?.writeText(command).then(() => true, () => false);
    show(`# ${copied ? "Copied to the clipboard" : "Select this and copy it"}\n${command}`);
  });
  status.append(state, span("faint", "cursor ", cursor), note);
  signal.addEventListener("abort", () => connection.close());
  onChange();
  connection.open();
  const toolbar = el("div", { className: "toolbar" }, status, filter, pause, drop, copy);
  return el("section", { className: "panel viewer" }, toolbar, rows.node, detail);
}

/** Frames as items, less those whose type is in `chatter`. */
export function asEvents(frames, _attempt, chatter = []) {
  return frames
    .filter(({ event }) => !chatter.includes(event))
    .map(({ id, event, data }) => ({ id, type: event, data }));
}
