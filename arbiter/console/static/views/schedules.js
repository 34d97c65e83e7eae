// Schedules, and the notifications of their runs.

import { load, path, request } from "../api.js";
import { badge, el, excerpt, heading, link, problem, span, when } from "../dom.js";
import { asItem, eventRow } from "../events.js";
import { action, form, needs } from "../forms.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";
import { agentField, MESSAGE } from "./runs.js";

/** How a schedule's phrase was read, and in which zone. */
const reading = ({ normalized, timezone }) => (normalized.endsWith(timezone) ? normalized : `${normalized} (${timezone})`);

export function schedules(signal) {
  const report = problem();

  function toggle({ id, status }) {
    const body = { status: status === "active" ? "paused" : "active" };
    const send = () => request(`v1/schedules/${id}`, { method: "PATCH", body }).then(refresh);
    return status !== "completed" && needs("agents:run", action(status === "active" ? "Pause" : "Resume", report, send));
  }

  const columns = {
    Schedule: (task) => el("div", {}, link(task.schedule_phrase, "schedules", task.id), el("p", { className: "faint" }, reading(task))),
    Message: (task) => excerpt(task.message),
    Status: (task) => badge(task.status),
    Runs: (task) => task.run_count,
    Next: (task) => when(task.status === "active" && task.next_fire_at),
    Change: toggle,
  };
  const advice = [span("", "No schedules yet.", needs("agents:run", span("", " Create one above, with a phrase like “daily at 07:00” or five-field cron.")))];
  const { nodes, refresh } = list("v1/schedules", signal, { field: "scheduled_tasks", columns, advice });
  const zone = { label: "Time zone", name: "timezone", value: Intl.DateTimeFormat().resolvedOptions().timeZone };
  const fields = [{ label: "When", name: "schedule", value: "every 10 minutes", wide: true }, MESSAGE, agentField(signal), zone];
  const create = form("Create", fields, (body, { once }) => request("v1/schedules", { method: "POST", body, once }).then(refresh));
  return [heading("Schedules", "Agents that run by the clock. The next time is shown in your own zone."), needs("agents:run", create), report, ...nodes];
}

export function schedule(signal, id) {
  const columns = {
    Run: (run) => link(run.request_id, "runs", run.request_id),
    Status: (run) => badge(run.status),
    Result: (run) => excerpt(run.result_summary || run.error_message || "–"),
    Started: (run) => when(run.started_at),
  };
  const advice = ["It has not fired yet. Its runs will appear here."];
  const { nodes } = list(path`v1/schedules/${id}/runs`, signal, { field: "runs", columns, advice });
  const [about, report] = [span("", "Its runs, newest first."), problem()];
  load(path`v1/schedules/${id}`, signal).then(({ scheduled_task: task } = {}) => {
    remove.hidden = !task;
    if (task) about.prepend(`${task.agent_id}, ${task.schedule_phrase}: ${task.status}. It was read as ${reading(task)}. `);
  });
  const remove = action("Delete", report, async () => {
    if (!confirm("Delete this schedule? Its runs stay.")) return;
    await request(path`v1/schedules/${id}`, { method: "DELETE" });
    location.hash = "#/schedules";
  });
  return [heading(`Schedule ${id}`, about, needs("agents:run", remove)), report, ...nodes];
}

/** Go on to the run of one firing. A notification has only the firing's number. */
export function firing(signal, _schedule, id) {
  const about = span("", "Looking for its run…");
  load(path`v1/runs/${id}`, signal).then((found) => {
    if (found) location.replace(path`#/runs/${found.run.request_id}`);
    else about.textContent = "It is no longer kept.";
  });
  return [heading(`Scheduled run ${id}`, about)];
}

export function notifications(signal) {
  function toItem(event) {
    const { kind = "gap", gap, started_at: started, completed_at: completed, task_id: task, run_id: run } = event.data;
    return (event.type !== "open" || gap) && asItem({ ...event, type: kind }, { time: (completed || started) * 1000, task, run });
  }

  function row(item) {
    const { task, run } = item;
    return eventRow(item, task && link(`schedule ${task}`, "schedules", task), task && link(`run ${run}`, "schedules", task, run));
  }

  const advice = ["Listening. Create a schedule, and its runs are announced here."];
  const { node } = new Viewer("v1/notifications/stream?last=1000", signal, { advice, row, toItem });
  node.classList.add("timed");
  return [heading("Notifications", "The last 1,000 starts and ends of scheduled runs, then the live rest."), node];
}
