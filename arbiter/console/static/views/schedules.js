// Schedules, and the notifications of their runs.

import { json, path, request } from "../api.js";
import { action, badge, form, heading, link, problem, span, when } from "../dom.js";
import { asItem } from "../events.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";
import { agentField, MESSAGE } from "./runs.js";

export function schedules(signal) {
  const report = problem();

  function toggle({ id, status }) {
    const body = { status: status === "active" ? "paused" : "active" };
    const send = () => request(`v1/schedules/${id}`, { method: "PATCH", body }).then(refresh);
    return status !== "completed" && action(status === "active" ? "Pause" : "Resume", report, send);
  }

  const columns = {
    Schedule: (task) => link(task.schedule_phrase, "schedules", task.id),
    Message: (task) => task.message.slice(0, 300),
    Status: (task) => badge(task.status),
    Runs: (task) => task.run_count,
    Next: (task) => when(task.status === "active" && task.next_fire_at),
    Change: toggle,
  };
  const advice = ["No schedules yet. Create one above, with a phrase like “daily at 07:00” or five-field cron."];
  const { nodes, refresh } = list("v1/schedules", signal, { field: "scheduled_tasks", columns, advice });
  const zone = { label: "Time zone", name: "timezone", value: Intl.DateTimeFormat().resolvedOptions().timeZone };
  const fields = [{ label: "When", name: "schedule", value: "every 10 minutes", wide: true }, MESSAGE, agentField(signal), zone];
  const create = form("Create", fields, (body) => json("v1/schedules", { method: "POST", body }).then(refresh));
  return [heading("Schedules", "Agents that run by the clock."), create, report, ...nodes];
}

export function schedule(signal, id) {
  const columns = {
    Run: (run) => link(run.request_id, "runs", run.request_id),
    Status: (run) => badge(run.status),
    Result: (run) => (run.result_summary || run.error_message || "–").slice(0, 300),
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

export function notifications(signal) {
  function toItem(event) {
    const { kind = "gap", gap, started_at: started, completed_at: completed } = event.data;
    return (event.type !== "open" || gap) && asItem({ ...event, type: kind }, { time: (completed || started) * 1000 });
  }

  const advice = ["Listening. Create a schedule, and its runs are announced here."];
  const { node } = new Viewer("v1/notifications/stream?last=1000", signal, { advice, toItem });
  node.classList.add("timed");
  return [heading("Notifications", "The last 1,000 starts and ends of scheduled runs, then the live rest."), node];
}
