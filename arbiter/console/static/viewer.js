// The viewer of any stream: its connection's state and controls, above its rows.

import { curl } from "./api.js";
import { Connection } from "./connection.js";
import { badge, button, el, empty, span } from "./dom.js";
import { Rows } from "./rows.js";

const KEPT_ROWS = 500_000;
const SHOWN_CHARACTERS = 400;

/** Parsed so that `JSON.stringify` spells each number as it was written. */
function parsed(text) {
  const verbatim = (_, value, context) =>
    typeof value === "number" && JSON.rawJSON ? JSON.rawJSON(context.source) : value;
  return JSON.parse(text, verbatim);
}

function eventRow({ id = "", type, data, place = id }, enveloped) {
  if (enveloped) {
    const envelope = parsed(data);
    [place, data] = [envelope.sequence, envelope.data].map((part) => JSON.stringify(part));
  }
  return el("div", { className: "row" },
    span("place", place), span("type", type), span("data", data.slice(0, SHOWN_CHARACTERS)));
}

const whole = ({ id = "none", data }) => `id: ${id}\n${JSON.stringify(parsed(data), null, 2)}`;

/**
 * `toItems` turns frames into items, each with a `type` to filter by. `row` draws one; without
 * it, items are events, and picking one shows it whole. Of an `enveloped` one, the row shows the
 * sequence and the data. The node's `connection` is the stream's.
 */
export function viewer(url, signal, { advice, lastType, row, enveloped, toItems = asEvents, onRefused }) {
  let all = [];
  const types = new Set();
  const status = el("div", { className: "status" });
  const state = el("span", { role: "status" });
  const filter = el("select", { ariaLabel: "Filter by type" }, el("option", { value: "" }, "All types"));
  const detail = el("pre", { className: "detail", tabIndex: 0 });
  const pane = el("div", { className: "pane", hidden: true }, detail, button("Close", closePane));
  const hint = empty(advice);
  const rows = row
    ? new Rows("Lines", row)
    : new Rows("Events", (item) => eventRow(item, enveloped), (item) => show(item && whole(item)));
  rows.node.append(hint);

  function show(text) {
    pane.hidden = !text;
    detail.textContent = text ?? "";
  }

  function closePane() {
    if (pane.contains(document.activeElement)) rows.scroller.focus();
    rows.selected = null;
    rows.redraw();
    show(null);
  }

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
    pause.ariaDisabled = ["finished", "stopped"].includes(connection.state);
    drop.ariaDisabled = connection.state !== "live";
    if (connection.state === "stopped") {
      hint.replaceChildren("This stream cannot be read. Check the address, or go back to its list.");
      onRefused?.();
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
  const onkeydown = ({ key }) => {
    if (key === "Escape") closePane();
  };
  return el("section", { className: "panel viewer", onkeydown, connection }, toolbar, rows.node, pane);
}

/** Frames as items, less those whose type is in `chatter`. */
export function asEvents(frames, _attempt, chatter = []) {
  return frames
    .filter(({ event }) => !chatter.includes(event))
    .map(({ id, event, data }) => ({ id, type: event, data }));
}
