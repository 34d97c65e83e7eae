// Named streams: finding one, following it, and changing it.

import { json, path, request } from "../api.js";
import { action, badge, el, form, heading, link, problem, span, toggle, when } from "../dom.js";
import { asItem, eventRow } from "../events.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";

const TIMES_MS = 200;

function publisher(fixedName, onPublished) {
  const fields = [
    ...(fixedName ? [] : [{ label: "Stream", name: "stream", value: "demo" }]),
    { label: "Type", name: "type", value: "message" },
    { label: "Data, as JSON", name: "data", value: '{"hello": "world"}', wide: true },
  ];
  return form("Publish", fields, async ({ stream = fixedName, type, data }) => {
    try {
      JSON.parse(data);
    } catch {
      throw new Error('The data is not JSON. Put text in quotes, like "hello".');
    }
    const body = `{"type": ${JSON.stringify(type)}, "data": ${data}}`;
    await request(path`v1/streams/${stream}/events`, { method: "POST", body });
    onPublished(stream);
  });
}

function kept({ max_events: events, max_age_seconds: seconds }) {
  const limits = [events && `${events.toLocaleString()} events`, seconds && `${seconds.toLocaleString()} s`];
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
  const words = "Names that begin with…";
  const prefix = el("input", { type: "search", placeholder: words, ariaLabel: "Search by name", maxLength: 200 });
  const query = () => ({ prefix: prefix.value.trim() });
  const advice = () =>
    query().prefix ? ["No stream's name begins so."] : ["No streams yet. Publish an event above: the first write makes the stream."];
  const { nodes, refresh } = list("v1/streams", signal, { field: "streams", idOf: ({ name }) => name, columns, advice, query });
  prefix.oninput = refresh;
  const open = (name) => (location.hash = path`#/streams/${name}`);
  return [heading("Streams", "Events under a name of your choice.", prefix), publisher(null, open), ...nodes];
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
    const { events } = await json(`${url}/events?since_seq=${first - 1}&limit=${limit}`, { signal });
    const reached = Math.max(first, events.at(-1)?.seq ?? Infinity);
    for (const [seq, item] of items) if (seq <= reached) item.time = null; // It is no longer kept.
    for (const { seq, ts, type } of events) if (items.get(seq)?.type === type) items.get(seq).time = ts;
    onFetched();
  }

  return (item) => {
    if (item.time === undefined) lacking.set(Number(item.id), item);
    if (lacking.size && !busy) {
      busy = true;
      setTimeout(() => fetchTimes().catch(() => {}).finally(() => (busy = false)), TIMES_MS);
    }
    return eventRow(item);
  };
}

function limiter(url, onSet) {
  const number = { type: "number", min: 1, required: false, placeholder: "No limit" };
  const fields = [
    { ...number, label: "Most events", name: "max_events" },
    { ...number, label: "Greatest age, in seconds", name: "max_age_seconds" },
  ];
  return form("Set the limits", fields, async (values) => {
    const given = Object.entries(values).filter(([, value]) => value);
    const body = Object.fromEntries(given.map(([name, value]) => [name, Number(value)]));
    await request(url, { method: "PUT", body });
    await onSet();
  });
}

export function stream(signal, name) {
  const url = path`v1/streams/${name}`;
  const [about, report] = [span(""), problem()];
  const row = rowsWithTimes(url, signal, () => viewer.rows.renew());
  const toItem = (event) => asItem(event, event.type === "stream.gap" && { time: null });
  const options = { lastType: "stream.end", row, toItem, advice: ["Nothing here yet. Publish an event above."] };
  const viewer = new Viewer(`${url}/sse?last=10000`, signal, options);
  viewer.node.classList.add("timed");

  async function describe() {
    const found = await json(url, { signal }).catch(() => null);
    about.textContent = `The last 10,000 events, then the live rest.${found ? ` Keeps: ${kept(found)}.` : ""}`;
    close.ariaDisabled = Boolean(found?.closed);
    for (const input of limits.querySelectorAll("input")) input.value = found?.[input.name] ?? "";
  }

  const limits = limiter(url, describe);
  const close = action("Close the stream", report, async () => {
    if (!confirm(`Close ${name}? Its events stay, its readers stop, and it takes no more writes.`)) return;
    await request(`${url}/close`, { method: "POST" });
    await describe();
  });
  const remove = action("Delete", report, async () => {
    if (!confirm(`Delete ${name} and all its events?`)) return;
    await request(url, { method: "DELETE" });
    location.hash = "#/streams";
  });
  // A deleted stream begins again with its next event.
  const revive = () => viewer.connection.state === "finished" && viewer.connection.open();
  const showLimits = toggle("Limits", false, (on) => (limits.hidden = !on));
  describe();
  return [heading(name, about, showLimits, close, remove), report, limits, publisher(name, revive), viewer.node];
}
