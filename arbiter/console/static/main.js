// Signing in, and showing the view that the URL's fragment names.

import { key, request } from "./api.js";
import { el, form, heading, problem } from "./dom.js";
import { VIEWS } from "./views.js";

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
    return (location.hash.slice(2) || "runs").split("/").map(decodeURIComponent);
  } catch {
    return [""];
  }
}

function show(reason = "") {
  if (location.hash.startsWith("#key=")) {
    key.set(location.hash.slice("#key=".length));
    history.replaceState(null, "", "#/runs");
  }
  current.abort();
  current = new AbortController();
  side.hidden = !key.get();
  const [name, ...parts] = partsOfUrl();
  const unknown = () => [heading("No such view", "Pick one from the menu.")];
  const view = VIEWS.get(name)?.[parts.length] ?? unknown;
  main.replaceChildren(...(key.get() ? view(current.signal, ...parts) : signIn(reason)));
  for (const entry of side.querySelectorAll("nav a")) {
    entry.ariaCurrent = entry.hash === `#/${name}` ? "page" : null;
  }
  (key.get() ? main : main.querySelector("input")).focus();
}

function signOut(reason) {
  key.clear();
  show(reason);
}

addEventListener("hashchange", () => show());
addEventListener("key-refused", () => signOut("That key is unknown or revoked. Sign in with another."));
document.querySelector("#sign-out").onclick = () => signOut();
show();
