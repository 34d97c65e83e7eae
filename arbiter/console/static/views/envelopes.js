// Sessions and task events, whose events come in envelopes.

import { curl, path } from "../api.js";
import { badge, heading, link, when } from "../dom.js";
import { asEnvelope } from "../events.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";

export function sessions(signal) {
  const columns = {
    Session: (session) => link(session.id, "sessions", session.id),
    Title: (session) => session.title ?? "–",
    Status: (session) => badge(session.status),
    Updated: (session) => when(session.updated_at),
  };
  const advice = ["No sessions yet. POST /v1/sessions opens one.", curl("v1/sessions", `-d '{"title": "First"}'`)];
  return [heading("Sessions", "Conversations, as typed events."), ...list("v1/sessions", signal, { field: "data", columns, advice }).nodes];
}

export function session(signal, id) {
  const example = curl(path`v1/sessions/${id}/events`, `-d '{"type": "input.message", "data": {}}'`);
  const toItem = (event) => !["connected", "disconnecting"].includes(event.type) && asEnvelope(event, event.data.ts);
  const { node } = new Viewer(path`v1/sessions/${id}/sse`, signal, { toItem, advice: ["No events yet.", example] });
  node.classList.add("timed");
  return [heading("Session", id), node];
}

export function taskEvents(signal) {
  const advice = ["Listening. Events appear here as they are sent to POST /task-events."];
  const toItem = (event) => asEnvelope(event, event.data.occurredAt);
  const { node } = new Viewer("task-events/stream?last=1000", signal, { advice, toItem });
  node.classList.add("timed");
  return [heading("Task events", "The outbox's last 1,000 events, then the live rest."), node];
}
