// Named streams: finding one, following it, and changing it.

import { json, load, path, repeat, request } from "../api.js";
import { badge, heading, link, problem, span, toggle, when } from "../dom.js";
import { asItem, eventRow } from "../events.js";
import { action, checkedJson, filters, form, needs } from "../forms.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";

const TIMES_MS = 200;
const REFRESH_MS = 3000;
const DELETED = { state: "deleted", note: "it begins again with its next event" };
const ABSENT = { state: "absent", note: "it was deleted, or has yet to be written" };

function publisher(fixedName, onPublished) {
  const fields = [
    ...(fixedName ? [] : [{ label: "Stream", name: "stream", value: "demo" }]),
    { label: "Type", name: "type", value: "message" },
    { label: "Data, as JSON", name: "data", value: '{"hello": "world"}', wide: true },
  ];
  return needs("events:write", form("Publish", fields, async ({ stream = fixedName, type, data }, { once }) => {
    const body = `{"type": ${JSON.stringify(type)}, "data": ${checkedJson(data)}}`;
    await request(path`v1/streams/${stream}/events`, { method: "POST", body, once });
    onPublished(stream);
  }));
}

function kept({ max_events: events, max_age_seconds: seconds }) {
  const limits = [events && `${Number(events.rawJSON ?? events).toLocaleString()} events`, seconds && `${seconds.toLocaleString()} s`];
  return limits.filter(Boolean).join(", ") || "no limit";
}

export function streams(signal) {
  const columns = {
    Stream: (stream) => link(stream.name, "streams", stream.name),
    State: (stream) => badge(stream.closed ? "closed" : "open"),
    "Last seq": (stream) => stream.last_seq.toLocaleString(),
    Keeps: kept,
    Updated: (stream) => when(stream.updated_at),
  };
  const { nodes } = list("v1/streams", signal, {
    field: "streams",
    idOf: ({ name }) => name,
    columns,
    filter: filters({ label: "Search by name", name: "prefix", placeholder: "Names that begin with…" }),
    advice: ["No streams yet. The first write makes a stream."],
    unmatched: "No stream's name begins so.",
  });
  const open = (name) => (location.hash = path`#/streams/${name}`);
  return [heading("Streams", "Events under a name of your choice."), publisher(null, open), ...nodes];
}

/** A frame has no time. So a row that is drawn without one has it fetched from the page route. */
function rowsWithTimes(url, signal, onFetched) {
  let [lacking, busy] = [new Map(), false];

  async function fetchTimes() {
    const items = lacking;
    lacking = new Map();
    const seqs = [...items.keys()];
    const first = Math.min(...seqs);
    const limit = Math.min(Math.max(...seqs) - first + 1, 1000);
    const { events = [] } = (await load(`${url}/events?since_seq=${first - 1}&limit=${limit}`, signal)) ?? {};
    const reached = Math.max(first, events.at(-1)?.seq ?? Infinity);
    for (const [seq, item] of items) if (seq <= reached) item.time = null; // It is no longer kept.
    for (const { seq, ts, type } of events) if (items.get(seq)?.type === type) items.get(seq).time = ts;
    busy = false;
    // Drawing them again asks for those that still lack a time.
    for (const item of [...items.values(), ...lacking.values()]) onFetched(item);
    lacking.clear();
  }

  return (item) => {
    if (item.time === undefined) lacking.set(Number(item.id), item);
    if (lacking.size && !busy) {
      busy = true;
      setTimeout(fetchTimes, TIMES_MS);
    }
    return eventRow(item);
  };
}

/** The form for a stream's limits. An input's `defaultValue` is the server's, and only a change is sent. */
function limiter(url, onSet) {
  const number = { type: "number", min: 1, required: false, placeholder: "No limit" };
  const fields = [
    { ...number, label: "Most events", name: "max_events" },
    { ...number, label: "Greatest age, in seconds", name: "max_age_seconds" },
  ];
  const node = form("Set the limits", fields, async (values) => {
    const changed = Object.entries(values).filter(([name, value]) => value !== node.elements[name].defaultValue);
    const body = Object.fromEntries(changed.map(([name, value]) => [name, value ? Number(value) : null]));
    onSet(await json(url, { method: "PATCH", body }));
    node.reset();
  });
  return node;
}

export function stream(signal, name) {
  const url = path`v1/streams/${name}`;
  const [about, report] = [span(""), problem()];
  const row = rowsWithTimes(url, signal, (item) => viewer.rows.renew(item));

  function toItem(event) {
    viewer.absence = event.type === "stream.end" && event.data.reason === "deleted" ? DELETED : null;
    if (event.type === "stream.end") refresh();
    return asItem(event, event.type === "stream.gap" && { time: null });
  }

  const viewer = new Viewer(`${url}/sse?last=10000`, signal, { lastType: "stream.end", row, toItem, advice: ["Nothing here yet."] });
  viewer.node.classList.add("timed");

  function describe(found) {
    about.textContent = `The last 10,000 events, then the live rest.${found ? ` Keeps: ${kept(found)}.` : ""}`;
    [close.ariaDisabled, remove.ariaDisabled] = [!found || found.closed, !found];
    for (const input of limits.querySelectorAll("input")) input.defaultValue = found?.[input.name]?.rawJSON ?? found?.[input.name] ?? "";
    viewer.absence = found ? null : (viewer.absence ?? (viewer.connection.state === "finished" ? DELETED : ABSENT));
    viewer.rows.redraw();
    // A deleted stream begins again with its next event.
    const { state, cursor } = viewer.connection;
    if (state === "finished" && found?.last_seq > Number(cursor)) viewer.connection.open();
  }

  const refresh = repeat(REFRESH_MS, signal, () => json(url, { signal }).then(describe, ({ status }) => status === 404 && describe(null)));
  const limits = limiter(url, describe);
  const close = action("Close the stream", report, async () => {
    if (!confirm(`Close ${name}? Its events stay, its readers stop, and it takes no more writes.`)) return;
    await request(`${url}/close`, { method: "POST" });
    refresh();
  });
  const remove = action("Delete", report, async () => {
    if (!confirm(`Delete ${name} and all its events?`)) return;
    await request(url, { method: "DELETE" });
    location.hash = "#/streams";
  });
  const showLimits = toggle("Limits", false, (on) => {
    limits.hidden = !on;
    if (on) refresh();
  });
  const [limitsForm, ...buttons] = [limits, showLimits, close, remove].map((node) => needs("events:write", node));
  return [heading(name, about, ...buttons), report, limitsForm, publisher(name, refresh), viewer.node];
}
