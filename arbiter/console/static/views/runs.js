// Agent runs, and the chats that they belong to.

import { json, path, request } from "../api.js";
import { action, badge, el, form, heading, link, problem, span, when } from "../dom.js";
import { asItem } from "../events.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";

export const MESSAGE = { label: "Message", name: "message", wide: true, placeholder: "Say something", required: false };

/** A field that lists the agents. */
export function agentField(signal) {
  const control = el("select", { name: "agent", required: true });
  json("v1/agents", { signal }).then(
    ({ agents }) => control.append(...agents.map((name) => el("option", { value: name, selected: name === "index" }, name))),
    (error) => control.setCustomValidity(`The agents could not be listed: ${error.message}`),
  );
  return { label: "Agent", control };
}

export function runs(signal) {
  const ask = form("Ask", [MESSAGE, agentField(signal)], async (body) => {
    const response = await request("v1/orchestrate", { method: "POST", body });
    response.body.cancel(); // The run outlives the connection.
    location.hash = `#/runs/${response.headers.get("X-Request-Id")}`;
  });
  const columns = {
    Run: (run) => link(run.request_id, "runs", run.request_id),
    Agent: (run) => run.agent_id,
    State: (run) => span("", badge(run.state), run.state === "failed" && span("faint why", run.error_message)),
    Events: (run) => run.last_seq.toLocaleString(),
    Started: (run) => when(run.started_at),
  };
  const advice = ["No runs yet. Ask an agent above. Until you define your own, index says your message back."];
  const { nodes } = list("v1/requests", signal, { field: "requests", idOf: (run) => run.request_id, columns, advice });
  return [heading("Runs", "An agent's answer, from its first word to its last."), ask, ...nodes];
}

const textOf = ({ content }) =>
  Array.isArray(content) ? content.map((part) => part?.text ?? `[${part?.type}]`).join("\n") : (content ?? "");

/** The last message, and folded above it the conversation that led there. */
function conversation(messages) {
  const said = (message) => el("div", { className: "said" }, span("faint", message.role), el("pre", {}, textOf(message)));
  const earlier = messages.slice(0, -1);
  const summary = el("summary", { className: "faint" }, `Earlier messages: ${earlier.length.toLocaleString()}`);
  return [...(earlier.length ? [el("details", {}, summary, ...earlier.map(said))] : []), said(messages.at(-1))];
}

export function run(signal, id) {
  const url = path`v1/requests/${id}`;
  const [report, about] = [problem(), span("", "Drop the connection, or reload the page: nothing is lost.")];
  const region = (ariaLabel) => ({ className: `panel ${ariaLabel.toLowerCase()}`, tabIndex: 0, role: "region", ariaLabel });
  const [question, answer] = [el("div", { ...region("Question"), hidden: true }), el("pre", region("Answer"))];
  const cancel = action("Cancel the run", report, () => request(`${url}/cancel`, { method: "POST" }));
  json(url, { signal }).then(({ request: run, input }) => {
    about.prepend(`${run.agent_id}, started ${when(run.started_at)}. `);
    question.hidden = !input;
    if (input) question.append(...conversation(input.messages));
  }, () => {}); // The viewer says why.

  let [lastSeq, following, frame] = [0, true, 0];
  answer.onscroll = () => (following = answer.scrollHeight - answer.scrollTop - answer.clientHeight < 30);

  function toItem(event) {
    const { type, data } = event;
    if (type === "text") answer.append(Object.assign(new Text(data.delta), { seq: Number(event.id) }));
    while (type === "run.rewound" && answer.lastChild?.seq > data?.after_seq) answer.lastChild.remove();
    frame ||= requestAnimationFrame(() => {
      frame = 0;
      if (following) answer.scrollTop = answer.scrollHeight;
    });
    if (type === "done") {
      cancel.hidden = true;
      answer.hidden = !answer.textContent;
      const failure = `The run failed: ${data.error ?? "no reason was given"}`;
      if (!data.ok) report.textContent = data.error === "canceled" ? "The run was canceled." : failure;
    }
    // A replay merges deltas. Their range shows that the seqs between were not lost.
    const first = lastSeq + 1;
    lastSeq = Number(event.id);
    return asItem(event, first < lastSeq && { place: `${first}–${lastSeq}` });
  }

  const onRefused = () => (cancel.hidden = answer.hidden = true);
  const viewer = new Viewer(`${url}/events`, signal, { lastType: "done", toItem, onRefused, advice: ["Waiting for the run."] });
  return [heading(`Run ${id}`, about, cancel), question, answer, report, viewer.node];
}

export function chats(signal) {
  const columns = {
    Chat: (chat) =>
      chat.request_id ? Object.assign(link(chat.title || "Untitled", "runs", chat.request_id), { className: "" }) : chat.title,
    User: (chat) => chat.user ?? "–",
    Id: (chat) => span("mono", chat.id),
    Updated: (chat) => when(chat.updated_at),
  };
  const advice = ["No chats yet. They come from chat_blueprint, and from POST /v1/chat."];
  const query = () => ({ all_users: true });
  const { nodes } = list("v1/chat", signal, { field: "chats", idOf: (chat) => chat.cursor, columns, advice, query });
  return [heading("Chats", "Each opens its latest run, with the conversation."), ...nodes];
}
