// The buttons only post. All that the page shows comes from streams, so every tab shows the same.
// Users' text goes in through textContent and append, which never read it as HTML.

import { follow } from "/arbiter/arbiter.js";

const $ = (id) => document.getElementById(id);

async function post(url, body) {
  const headers = { "X-CSRFToken": document.querySelector("[name=csrf_token]").value };
  const response = await fetch(url, { method: "POST", headers, body }).catch(() => null);
  $("problem").textContent = response?.ok ? "" : "That did not work. Try again, or reload.";
}

const byType = (handlers) => ({ type, data }) => handlers[type]?.(data);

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

let progress, log;

function showExport({ id }) {
  progress?.close();
  log?.close();
  $("progress").value = 0;
  $("log").textContent = "";
  $("cancel").onclick = () => post(`/exports/${id}/cancel`);
  showState("waiting", true);
  const onLine = byType({ line: ({ text }) => $("log").append(`${text}\n`) });
  const onEvent = byType({
    started({ total }) {
      showState("running", true);
      $("progress").max = total;
      log = follow(`/exports/${id}/log`, { onEvent: onLine });
    },
    progress: ({ done }) => ($("progress").value = done),
    done: ({ ok, error }) => showState(ok ? "completed" : error, false),
  });
  progress = follow(`/exports/${id}/progress`, { onEvent });
}

follow("/feed", {
  onEvent: byType({ order: showOrder, export: showExport }),
  onStatus(status) {
    // It gives up only when it is refused, as after a logout in another tab.
    if (status === "closed") $("problem").textContent = "Disconnected. Reload.";
  },
});

$("export").onclick = () => post("/exports");
$("order").onsubmit = (event) => {
  event.preventDefault();
  post("/orders", new FormData(event.target));
  event.target.reset();
};
