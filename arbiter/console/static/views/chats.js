// Every user's chats, and one chat with all its turns.

import { path } from "../api.js";
import { badge, button, chatLink, el, excerpt, heading, link, span, userLink, when } from "../dom.js";
import { filters, parameter, select } from "../forms.js";
import { list } from "../list.js";
import { update } from "../update.js";
import { outcomeLine, question, USER } from "./questions.js";
import { CUT_SHORT } from "./runs.js";

const STATES = {
  "": "Any",
  failed: "Failed",
  ever_failed: "Failed in any turn",
  cut_off: "Cut off",
  filtered: "Filtered",
  waiting: "Waiting",
  running: "Running",
  canceled: "Canceled",
  completed: "Completed",
};

export function chats(signal) {
  const columns = {
    Chat: (chat) => chatLink(chat, false),
    User: ({ user }) => (user === null ? "–" : userLink(user)),
    State: ({ state, ever_failed: failed }) => span("", badge(state), failed && state !== "failed" && span("earlier", "An earlier turn failed")),
    Id: (chat) => span("mono", chat.id),
    Updated: (chat) => when(chat.updated_at),
  };
  const words = { label: "Words", name: "q", placeholder: "In a title or a message" };
  const { nodes } = list("v1/chat", signal, {
    field: "chats",
    idOf: (chat) => chat.cursor,
    columns,
    fixed: { all_users: true },
    filter: filters(USER, { label: "State", control: select("state", STATES) }, words),
    advice: ["No chats yet. They come from chat_blueprint, and from POST /v1/chat."],
    unmatched: "No chat matches. A user's name must be exact, capitals too. Without one, words are sought in the latest 1,000 chats of the state.",
  });
  return [heading("Chats", "Every user's conversations, the latest first."), ...nodes];
}

const partLabel = ({ type, toolName, filename, state }) =>
  span("part mono", [toolName ?? filename ?? type, state].filter(Boolean).join(": "));

export function chat(signal, id) {
  const [user, outcome, about] = [parameter("user"), outcomeLine(), span("facts")];
  const failures = () => [...outcome.parentNode.querySelectorAll(".turn:has(> .problem)")];
  const toFailure = button("Go to the last failure", () => failures().at(-1).scrollIntoView({ block: "center" }));
  const top = heading("Chat", about, Object.assign(toFailure, { hidden: true }));
  top.classList.add("sticky");

  function card({ role, text, parts, replaced, state, request: run }) {
    const why = run ? run.error_message : "Its run is no longer kept.";
    return el("article", { className: `panel card turn ${role === "user" ? "own" : ""} ${replaced ? "replaced" : ""}` },
      el("header", {}, el("strong", {}, role), state && badge(state), replaced && badge("replaced"),
        run && span("faint", `${run.agent_id}, ${when(run.started_at)}`), run && link(run.request_id, "runs", run.request_id)),
      text ? el("pre", { className: "words" }, text) : null,
      parts.length > 0 && el("p", { className: "facts" }, ...parts.map(partLabel)),
      state === "failed" && el("div", { className: "problem" }, excerpt(why || "No reason was given.")),
      state in CUT_SHORT && el("p", { className: "caution" }, CUT_SHORT[state]),
      run?.waiting_for && question(run, outcome, refresh));
  }

  function onDrawn({ chat }, isFirst) {
    update(top.querySelector("h1"), [new Text(chat.title || "Untitled")]);
    update(about, [badge(chat.state), user !== null && span("", "with ", userLink(user)), span("mono", id)]);
    toFailure.hidden = !failures().length;
    if (isFirst) outcome.parentNode.scrollTop = outcome.parentNode.scrollHeight;
  }

  const options = { field: "turns", card, oldestFirst: true, fixed: user !== null && { user }, advice: ["No messages yet."], onDrawn };
  const { nodes, refresh } = list(path`v1/chat/${id}/turns`, signal, options);
  return [top, ...nodes, outcome];
}
