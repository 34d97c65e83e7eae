// The server renders the page, and streams keep it current. The buttons only post, so every tab
// shows the same. Users' text goes in through textContent and append, which never read it as HTML.

import { follow } from "/arbiter/arbiter.js";

const $ = (id) => document.getElementById(id);
const main = document.querySelector("main");
const problem = $("problem");
const csrfToken = document.querySelector("[name=csrf_token]").value;
const streams = new Set();

// All tabs share one cookie, so each request names the login that this page was rendered for.
const urlOf = (path) => `${path}?login=${main.dataset.login}`;

function endLogin() {
  for (const stream of streams) stream.feed.close();
  main.remove();
  $("ended").hidden = false;
}

// Returns whether the post succeeded. Each of these routes is idempotent, so a retry is safe.
async function post(path, fields) {
  const body = new URLSearchParams({ ...fields, csrf_token: csrfToken });
  const request = { method: "POST", body, signal: AbortSignal.timeout(15_000) };
  const { ok, status } = await fetch(urlOf(path), request).catch(() => ({ ok: false }));
  if (status === 401) endLogin();
  problem.textContent = ok ? "" : "That did not work. Try again, or reload.";
  return ok;
}

// Follows a stream, with a handler for each type of event, and shows when its connection is lost.
function watch(path, handlers, { lastEventId, onRefused } = {}) {
  const stream = {};
  streams.add(stream);
  stream.feed = follow(urlOf(path), {
    lastEventId,
    onEvent({ type, data }) {
      handlers[type]?.(data);
      if (type === "done") stream.feed.close(); // The last event of a run or a log.
    },
    onStatus(status, error) {
      stream.status = status;
      if (status === "closed") streams.delete(stream);
      if (error?.status === 401) return endLogin();
      if (error) onRefused?.();
      const isLost = [...streams].some((each) => each.status === "connecting");
      $("connection").textContent = isLost ? "Connecting… This page may be out of date." : "";
    },
  });
  return stream.feed;
}

function showOrder({ id, item }) {
  const row = document.createElement("li");
  row.textContent = `Order ${id}: ${item}`;
  $("orders").prepend(row);
}

function showState(text, running) {
  $("state").textContent = text;
  $("export").disabled = running;
  $("cancel").disabled = !running;
}

let { exportId } = main.dataset;
let progress, log;

function showExport({ id }) {
  exportId = id;
  progress?.close();
  log?.close();
  $("progress").value = 0;
  $("log").textContent = "";
  showState("waiting", true);
  const handlers = {
    started({ total }) {
      showState("running", true);
      $("progress").max = total;
      log = watch(`/exports/${id}/log`, { line: ({ text }) => $("log").append(`${text}\n`) });
    },
    progress: ({ done }) => ($("progress").value = done),
    done: ({ ok, error }) => showState(ok ? "completed" : error, false),
  };
  // The stream is refused if retention has removed the run.
  const onRefused = () => showState("unknown", false);
  progress = watch(`/exports/${id}/progress`, handlers, { onRefused });
}

if (exportId) showExport({ id: exportId });
watch("/feed", { order: showOrder, export: showExport }, {
  lastEventId: main.dataset.cursor,
  onRefused: () => (problem.textContent = "Disconnected. Reload."),
});

$("export").onclick = () => post("/exports", { after: exportId });
$("cancel").onclick = () => post(`/exports/${exportId}/cancel`);

// An order keeps its idempotency key until its text changes, so a retry cannot order it twice.
const input = document.querySelector("[name=item]");
const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");
let key = newKey();
input.oninput = () => (key = newKey());

$("order").onsubmit = async (event) => {
  event.preventDefault();
  if (input.readOnly) return;
  input.readOnly = true;
  if (await post("/orders", { item: input.value, key })) input.value = "";
  input.readOnly = false;
};
