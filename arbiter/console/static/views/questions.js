// The questions that durable runs wait for, each with a form that answers it.

import { path, request } from "../api.js";
import { chatLink, el, heading, link, span, when } from "../dom.js";
import { checkedJson, filters, form, needs } from "../forms.js";
import { list } from "../list.js";

export const USER = { label: "User", name: "user", placeholder: "The exact name or id" };

/** By a question's kind: its field's label, and for each button what it makes of that text, as JSON. */
const ANSWERS = {
  approval: ["Reason, if any", {
    Approve: (reason) => JSON.stringify({ approved: true, reason: reason || undefined }),
    Deny: (reason) => JSON.stringify({ approved: false, reason: reason || undefined }),
  }],
  result: ["The tool's output as JSON, or its error", {
    "Send the output": (text) => `{"output": ${checkedJson(text)}}`,
    "Send the error": (error) => JSON.stringify({ error }),
  }],
  other: ["Your answer", {
    "Send as text": (text) => JSON.stringify(text),
    "Send as JSON": checkedJson,
    "Yes (true)": () => "true",
    "No (false)": () => "false",
  }],
};

/** Where a view says what became of an answer, since its question leaves the page. */
export const outcomeLine = () => el("p", { className: "outcome", ariaLive: "polite" });

/** The question that a run waits for, with its form. */
export function question({ request_id: id, waiting_for: { name, data, kind, expires_at: expires } }, outcome, onAnswered) {
  const [label, buttons] = ANSWERS[kind ?? "other"];
  const subject = kind ? data.tool : name;
  // A text area, since Enter in an input would press the first button, and approve.
  const control = el("textarea", { name: "text", rows: 1, spellcheck: false });
  const entry = form(Object.keys(buttons), [{ label, control, wide: true }], async ({ text }, { pressed }) => {
    const body = `{"name": ${JSON.stringify(name)}, "value": ${buttons[pressed](text)}}`;
    const said = await request(path`v1/requests/${id}/answers`, { method: "POST", body }).then(
      () => `You answered ${subject}: ${pressed}.`,
      (error) => (error.status === 409 ? `This answer to ${subject} changed nothing: ${error.message}.` : Promise.reject(error)),
    );
    outcome.replaceChildren(`${said} `, link(id, "runs", id));
    onAnswered();
  });
  const asked = kind ? data.arguments : data;
  const title = { approval: `Approve the call of ${subject}?`, result: `What did ${subject} return?` }[kind] ?? name;
  return el("section", { className: "asked", key: `${id} ${name}`, ariaLabel: title },
    el("p", { className: "facts" }, el("strong", {}, title), expires ? span("faint", `expires ${when(expires)}`) : null),
    asked !== null && el("pre", { tabIndex: 0 }, typeof asked === "string" ? asked : JSON.stringify(asked, null, 2)),
    needs("agents:run", entry));
}

export function questions(signal) {
  const outcome = outcomeLine();
  const card = (run) =>
    el("article", { className: "panel card" },
      el("header", {}, run.chat && chatLink(run.chat), span("faint", `${run.agent_id}, started ${when(run.started_at)}`),
        link(run.request_id, "runs", run.request_id)),
      question(run, outcome, refresh));
  const { nodes, refresh } = list("v1/questions", signal, {
    field: "requests",
    idOf: (run) => run.request_id,
    card,
    fixed: { limit: 20 },
    filter: filters(USER),
    advice: ["No questions yet. A durable agent's run.ask, or a tool that needs approval, waits here."],
    unmatched: "Nothing waits for that user.",
  });
  return [heading("Questions", "The runs that wait for an answer, newest first."), outcome, ...nodes];
}
