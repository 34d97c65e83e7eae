// Signing in, and showing the view that the URL's fragment names.

import { key, keylessApi, load, request } from "./api.js";
import { el, heading, problem } from "./dom.js";
import { form } from "./forms.js";
import { chat, chats } from "./views/chats.js";
import { session, sessions, taskEvents } from "./views/envelopes.js";
import { log, logs, tasks } from "./views/logs.js";
import { overview } from "./views/overview.js";
import { questions } from "./views/questions.js";
import { run, runs } from "./views/runs.js";
import { firing, notifications, schedule, schedules } from "./views/schedules.js";
import { stream, streams } from "./views/streams.js";

/**
 * By the first part of the URL, then by how many parts follow it. A view is a function from those
 * parts to its nodes. Its first argument is a signal that aborts when it is left.
 */
const VIEWS = new Map(Object.entries({
  overview: [overview],
  runs: [runs, run],
  chats: [chats, chat],
  questions: [questions],
  logs: [tasks, logs, log],
  sessions: [sessions, session],
  streams: [streams, stream],
  schedules: [schedules, schedule, firing],
  "task-events": [taskEvents],
  notifications: [notifications],
}));

const main = document.querySelector("main");
const side = document.querySelector("#side");
let current = new AbortController();

function signIn(reason) {
  const field = { label: "Key", name: "token", type: "password", placeholder: "atr_…", pattern: "\\s*[!-~]+\\s*", wide: true };
  const entry = form("Sign in", [field], async ({ token }) => {
    key.set(token.trim());
    await request("v1/streams?limit=1").catch((error) => {
      key.clear();
      throw error;
    });
    show();
  });
  const help = el("p", { className: "faint" },
    "The first ", el("code", {}, "make run"), " prints a key, and ", el("code", {}, "arbiter keys create"),
    " makes another. It is kept for this tab only.");
  const report = Object.assign(problem(), { textContent: reason });
  return [el("div", { className: "sign-in" }, heading("Sign in", "to watch your event streams."), entry, report, help)];
}

function partsOfUrl() {
  try {
    return (location.hash.slice(2).split("?")[0] || "overview").split("/").map(decodeURIComponent);
  } catch {
    return [""];
  }
}

/** Learn which controls to offer. The style sheet hides those whose scope is not in `data-may`. */
async function learnScopes(signal) {
  const found = keylessApi ? { scopes: ["events:write", "agents:run"] } : await load("v1/key", signal);
  if (!found) return;
  document.body.dataset.may = found.scopes.join(" ");
  const writes = found.scopes.some((scope) => ["events:write", "agents:run"].includes(scope));
  document.querySelector("#tenant").textContent = [found.tenant && `Tenant ${found.tenant}`, !writes && "read-only"].filter(Boolean).join(", ");
}

function show(reason = "") {
  if (location.hash.startsWith("#key=")) {
    key.set(location.hash.slice("#key=".length));
    delete document.body.dataset.may;
    history.replaceState(null, "", "#/overview");
  }
  current.abort();
  current = new AbortController();
  const admitted = keylessApi || key.get();
  side.hidden = !admitted;
  if (!admitted) delete document.body.dataset.may;
  else if (!document.body.dataset.may) learnScopes(current.signal);
  const [name, ...parts] = partsOfUrl();
  const unknown = () => [heading("No such view", "Pick one from the menu.")];
  const view = VIEWS.get(name)?.[parts.length] ?? unknown;
  main.replaceChildren(...(admitted ? view(current.signal, ...parts) : signIn(reason)));
  for (const entry of side.querySelectorAll("nav a")) {
    entry.ariaCurrent = entry.hash === `#/${name}` ? "page" : null;
  }
  (admitted ? main : main.querySelector("input")).focus();
}

function signOut(reason) {
  key.clear();
  show(reason);
}

addEventListener("hashchange", () => show());
addEventListener("key-refused", () => signOut("That key is unknown or revoked. Sign in with another."));
Object.assign(document.querySelector("#sign-out"), { hidden: Boolean(keylessApi), onclick: () => signOut() });
show();
