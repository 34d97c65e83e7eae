// Agent runs: their list, and one run with its time line.

import { json, load, path, repeat, request } from "../api.js";
import { badge, chatLink, el, excerpt, heading, link, problem, span, when } from "../dom.js";
import { asItem } from "../events.js";
import { action, form, needs } from "../forms.js";
import { list } from "../list.js";
import { timelineRows } from "../timeline.js";
import { update } from "../update.js";
import { Viewer } from "../viewer.js";
import { outcomeLine, question } from "./questions.js";

const TIMELINE_MS = 3000;
const FINISH_REASONS = { length: "cut_off", content_filter: "filtered", "content-filter": "filtered" };

export const CUT_SHORT = {
  cut_off: "This answer is not whole: the model reached its limit of tokens.",
  filtered: "This answer is not whole: the provider's content filter stopped it.",
};
export const MESSAGE = { label: "Message", name: "message", wide: true, placeholder: "Say something", required: false };

/** A field that lists the agents. */
export function agentField(signal) {
  const control = el("select", { name: "agent", required: true });
  load("v1/agents", signal).then(({ agents = [] } = {}) =>
    control.append(...agents.map((name) => el("option", { value: name, selected: name === "index" }, name))));
  return { label: "Agent", control };
}

const stateOf = (run) => (run.waiting_for ? "waiting" : (run.state === "completed" && FINISH_REASONS[run.finish_reason]) || run.state);

export function runs(signal) {
  const ask = form("Ask", [MESSAGE, agentField(signal)], async (body, { once }) => {
    const response = await request("v1/orchestrate", { method: "POST", body, once });
    response.body.cancel(); // The run outlives the connection.
    location.hash = `#/runs/${response.headers.get("X-Request-Id")}`;
  });
  const columns = {
    Run: (run) => link(run.request_id, "runs", run.request_id),
    Agent: (run) => run.agent_id,
    Chat: (run) => run.chat && chatLink(run.chat),
    State: (run) => el("div", {}, badge(stateOf(run)), run.state === "failed" && excerpt(run.error_message)),
    Events: (run) => run.last_seq.toLocaleString(),
    Started: (run) => when(run.started_at),
  };
  const advice = [span("", "No runs yet.", needs("agents:run", span("", " Ask an agent above. Until you define your own, index says your message back.")))];
  const { nodes } = list("v1/requests", signal, { field: "requests", idOf: (run) => run.request_id, columns, advice });
  return [heading("Runs", "An agent's answer, from its first word to its last."), needs("agents:run", ask), ...nodes];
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

/** A run's time line and any question that it waits for. They follow the run until it has ended. */
function progress(url, signal) {
  const line = el("ol", { className: "panel timeline", ariaLabel: "Time line", tabIndex: 0, hidden: true });
  const [asked, outcome, ended] = [el("div", { className: "panel card", hidden: true }), outcomeLine(), new AbortController()];
  let shownName;

  async function look() {
    const found = await json(`${url}/timeline`, { signal });
    line.hidden = found.spans.length < 2;
    update(line, timelineRows(found));
    const name = found.spans.find(({ state }) => state === "waiting")?.name;
    if (name !== shownName || found.has_more) {
      const { request: run } = await json(url, { signal });
      shownName = run.waiting_for?.name;
      asked.hidden = !shownName;
      update(asked, [shownName && question(run, outcome, refresh)]);
    }
    if (found.ended) ended.abort();
  }

  const refresh = repeat(TIMELINE_MS, AbortSignal.any([signal, ended.signal]), () => look().catch(({ status }) => status === 404 && ended.abort()));
  return { nodes: [asked, outcome, line], refresh };
}

export function run(signal, id) {
  const url = path`v1/requests/${id}`;
  const [report, caution, about] = [problem(), el("p", { className: "caution" }), span("facts")];
  const region = (ariaLabel) => ({ className: `panel ${ariaLabel.toLowerCase()}`, tabIndex: 0, role: "region", ariaLabel });
  const [input, answer] = [el("div", { ...region("Question"), hidden: true }), el("pre", region("Answer"))];
  const cancel = needs("agents:run events:write", action("Cancel the run", report, () => request(`${url}/cancel`, { method: "POST" })));
  const { nodes, refresh } = progress(url, signal);
  load(url, signal).then((found) => {
    if (!found) return; // The viewer says why.
    const { agent_id: agent, started_at: started, chat } = found.request;
    update(about, [chat && chatLink(chat), span("", `${agent}, started ${when(started)}`)]);
    input.hidden = !found.input?.messages.length;
    if (!input.hidden) input.append(...conversation(found.input.messages));
  });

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
    if (/^(run\.|resumed$|done$)/.test(type)) refresh();
    const reason = type === "done" ? data.finish_reason : type === "ui" && data?.finishReason;
    if (reason) caution.textContent = CUT_SHORT[FINISH_REASONS[reason]] ?? "";
    if (type === "done") {
      cancel.hidden = true;
      answer.hidden = !answer.textContent;
      const failure = `The run failed: ${typeof data.error === "string" ? data.error : JSON.stringify(data.error ?? "no reason was given")}`;
      if (!data.ok) report.textContent = data.error === "canceled" ? "The run was canceled." : failure;
    }
    // A replay merges deltas. Their range shows that the seqs between were not lost.
    const first = lastSeq + 1;
    lastSeq = Number(event.id);
    return asItem(event, first < lastSeq && { place: `${first}–${lastSeq}` });
  }

  const onRefused = () => (cancel.hidden = answer.hidden = true);
  const viewer = new Viewer(`${url}/events`, signal, { lastType: "done", toItem, onRefused, advice: ["Waiting for the run."] });
  return [heading(`Run ${id}`, about, cancel), input, answer, report, caution, ...nodes, viewer.node];
}
