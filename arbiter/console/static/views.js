// Each view is a function from its URL's parts to its nodes. `signal` aborts when it is left.

import { curl, json, path, request } from "./api.js";
import { badge, button, el, form, heading, link, problem, span, when } from "./dom.js";
import { list } from "./list.js";
import { lineRow, linesOf } from "./log.js";
import { asEvents, viewer } from "./viewer.js";

const AGENT = { label: "Agent", name: "agent", value: "index" };
const MESSAGE = { label: "Message", name: "message", wide: true, placeholder: "Say something", required: false };
const without = (...chatter) => (frames, attempt) => asEvents(frames, attempt, chatter);

/** A button whose request may fail. The failure shows in `report`. */
function action(label, report, send) {
  return button(label, () => {
    report.textContent = "";
    send().catch((error) => (report.textContent = error.message));
  });
}

function runs(signal) {
  const ask = form("Ask", [MESSAGE, AGENT], async (body) => {
    const response = await request("v1/orchestrate", { method: "POST", body });
    response.body.cancel(); // The run outlives the connection.
    location.hash = `#/runs/${response.headers.get("X-Request-Id")}`;
  });
  const columns = {
    Run: (run) => link(run.request_id, "runs", run.request_id),
    Agent: (run) => run.agent_id,
    State: (run) => badge(run.state),
    Events: (run) => run.last_seq,
    Started: (run) => when(run.started_at),
  };
  const advice = ["No runs yet. Ask an agent above. Until you define your own, index says your message back."];
  const { nodes } = list("v1/requests", signal, { field: "requests", idOf: (run) => run.request_id, columns, advice });
  return [heading("Runs", "An agent's answer, from its first word to its last."), ask, ...nodes];
}

function run(signal, id) {
  const report = problem();
  const answer = el("pre", { className: "panel answer", tabIndex: 0, role: "region", ariaLabel: "Answer" });
  const cancel = action("Cancel the run", report, () => request(path`v1/requests/${id}/cancel`, { method: "POST" }));
  let lastSeq = 0;
  /** A replay merges deltas. Their range shows that the seqs between were not lost. */
  function ranged(item) {
    const first = lastSeq + 1;
    lastSeq = Number(item.id);
    return first < lastSeq ? { ...item, place: `${first}–${lastSeq}` } : item;
  }
  function toItems(frames) {
    const following = answer.scrollHeight - answer.scrollTop - answer.clientHeight < 30;
    for (const { event, data } of frames) {
      if (event === "text") answer.append(JSON.parse(data).delta);
      if (event !== "done") continue;
      const { ok, error } = JSON.parse(data);
      cancel.hidden = true;
      if (!ok) report.textContent = error === "canceled" ? "The run was canceled." : `The run failed: ${error ?? "no reason was given"}`;
    }
    if (following) answer.scrollTop = answer.scrollHeight;
    return asEvents(frames).map(ranged);
  }
  const onRefused = () => (cancel.hidden = answer.hidden = true);
  const options = { lastType: "done", toItems, onRefused, advice: ["Waiting for the run."] };
  const events = viewer(path`v1/requests/${id}/events`, signal, options);
  return [heading(`Run ${id}`, "Drop the connection, or reload the page: nothing is lost.", cancel), answer, report, events];
}

const LOG_ADVICE = ["No logs yet. Ship the output of any command:", "arbiter run hello -- echo Hello"];

function tasks(signal) {
  const columns = { Task: (name) => link(name, "logs", name) };
  const { nodes } = list("api/tasks", signal, { field: "tasks", idOf: (name) => name, columns, advice: LOG_ADVICE });
  return [heading("Logs", "The output of jobs, by task."), ...nodes];
}

function logs(signal, task) {
  const columns = {
    Run: (run) => link(run.id, "logs", task, run.id),
    Status: (run) => badge(run.exit_code ? "failed" : run.status),
    "Exit code": (run) => run.exit_code ?? "–",
    Lines: (run) => run.total_lines.toLocaleString(),
    Started: (run) => when(run.started_at),
  };
  const { nodes } = list(path`api/tasks/${task}/runs`, signal, { field: "runs", columns, advice: LOG_ADVICE });
  return [heading(task, "The logged runs of this task."), ...nodes];
}

function log(signal, task, id) {
  const url = path`api/tasks/${task}/runs/${id}`;
  const options = { lastType: "done", row: lineRow, toItems: linesOf(url), advice: ["The job has printed nothing yet."] };
  const lines = viewer(`${url}/log/stream?from=-200000&replay_limit=50000`, signal, options);
  return [heading(task, `Logged run ${id}`, link("All runs", "logs", task)), lines];
}

function sessions(signal) {
  const columns = {
    Session: (session) => link(session.id, "sessions", session.id),
    Title: (session) => session.title ?? "–",
    Status: (session) => badge(session.status),
    Updated: (session) => when(session.updated_at),
  };
  const advice = ["No sessions yet. Open one:", curl("v1/sessions", `-d '{"title": "First"}'`)];
  return [heading("Sessions", "Conversations, as typed events."), ...list("v1/sessions", signal, { field: "data", columns, advice }).nodes];
}

function session(signal, id) {
  const example = curl(path`v1/sessions/${id}/events`, `-d '{"type": "input.message", "data": {}}'`);
  const toItems = without("connected", "disconnecting");
  const options = { toItems, enveloped: true, advice: ["No events yet. Send one:", example] };
  return [heading("Session", id), viewer(path`v1/sessions/${id}/sse`, signal, options)];
}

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

function streams(signal) {
  const columns = {
    Stream: (stream) => link(stream.name, "streams", stream.name),
    State: (stream) => badge(stream.closed ? "closed" : "open"),
    "Last seq": (stream) => stream.last_seq.toLocaleString(),
    Updated: (stream) => when(stream.updated_at),
  };
  const advice = ["No streams yet. Publish an event above: the first write makes the stream."];
  const { nodes } = list("v1/streams", signal, { field: "streams", idOf: (stream) => stream.name, columns, advice });
  const open = (name) => (location.hash = path`#/streams/${name}`);
  return [heading("Streams", "Events under a name of your choice."), publisher(null, open), ...nodes];
}

function stream(signal, name) {
  const options = { lastType: "stream.end", advice: ["Nothing here yet. Publish an event above."] };
  const events = viewer(path`v1/streams/${name}/sse?last=10000`, signal, options);
  // A deleted stream begins again with its next event.
  const revive = () => events.connection.state === "finished" && events.connection.open();
  return [heading(name, "The last 10,000 events, then the live rest."), publisher(name, revive), events];
}

function schedules(signal) {
  const report = problem();
  function toggle({ id, status }) {
    const body = { status: status === "active" ? "paused" : "active" };
    const send = () => request(`v1/schedules/${id}`, { method: "PATCH", body }).then(refresh);
    return status !== "completed" && action(status === "active" ? "Pause" : "Resume", report, send);
  }
  const columns = {
    Schedule: (task) => link(task.schedule_phrase, "schedules", task.id),
    Message: (task) => task.message,
    Status: (task) => badge(task.status),
    Runs: (task) => task.run_count,
    Next: (task) => when(task.status === "active" && task.next_fire_at),
    Change: toggle,
  };
  const advice = ["No schedules yet. Create one above, with a phrase like “daily at 07:00” or five-field cron."];
  const { nodes, refresh } = list("v1/schedules", signal, { field: "scheduled_tasks", columns, advice });
  const zone = { label: "Time zone", name: "timezone", value: Intl.DateTimeFormat().resolvedOptions().timeZone };
  const fields = [{ label: "When", name: "schedule", value: "every 10 minutes", wide: true }, MESSAGE, AGENT, zone];
  const create = form("Create", fields, (body) => json("v1/schedules", { method: "POST", body }).then(refresh));
  return [heading("Schedules", "Agents that run by the clock."), create, report, ...nodes];
}

function schedule(signal, id) {
  const columns = {
    Run: (run) => link(run.request_id, "runs", run.request_id),
    Status: (run) => badge(run.status),
    Result: (run) => run.result_summary || run.error_message,
    Started: (run) => when(run.started_at),
  };
  const advice = ["It has not fired yet. Its runs will appear here."];
  const { nodes } = list(path`v1/schedules/${id}/runs`, signal, { field: "runs", columns, advice });
  const [about, report] = [span("", "Its runs, newest first."), problem()];
  json(path`v1/schedules/${id}`, { signal }).then(
    ({ scheduled_task: task }) => about.prepend(`${task.agent_id}, ${task.schedule_phrase}: ${task.status}. `),
    () => (remove.hidden = true),
  );
  const remove = action("Delete", report, async () => {
    if (!confirm("Delete this schedule? Its runs stay.")) return;
    await request(path`v1/schedules/${id}`, { method: "DELETE" });
    location.hash = "#/schedules";
  });
  return [heading(`Schedule ${id}`, about, remove), report, ...nodes];
}

function taskEvents(signal) {
  const advice = ["Listening. Events appear here as they are sent to POST /task-events."];
  return [heading("Task events", "The outbox, from now on."), viewer("task-events/stream", signal, { advice, enveloped: true })];
}

function notifications(signal) {
  const advice = ["Listening. Create a schedule, and its runs are announced here."];
  const toItems = (frames) =>
    asEvents(frames)
      .filter(({ type, data }) => type !== "open" || JSON.parse(data).gap)
      .map((item) => ({ ...item, type: JSON.parse(item.data).kind ?? "gap" }));
  const events = viewer("v1/notifications/stream", signal, { advice, toItems });
  return [heading("Notifications", "The starts and ends of scheduled runs, from now on."), events];
}

/** By the first part of the URL, then by how many parts follow it. */
export const VIEWS = new Map(Object.entries({
  runs: [runs, run],
  logs: [tasks, logs, log],
  sessions: [sessions, session],
  streams: [streams, stream],
  schedules: [schedules, schedule],
  "task-events": [taskEvents],
  notifications: [notifications],
}));
