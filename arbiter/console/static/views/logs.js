// Run logs: their tasks, a task's runs, and one log.

import { lastState, runsOf, withoutEscapes } from "../ansi.js";
import { json, keylessApi, path, request } from "../api.js";
import { action, badge, clock, el, heading, link, problem, span, toggle, when } from "../dom.js";
import { list } from "../list.js";
import { Viewer } from "../viewer.js";

const OPENING_LINES = 200_000;
const ADVICE = keylessApi
  ? ["No logs yet. Write one from any task:", 'with arbiter.write_log("hello") as log: print("Hello", file=log)']
  : ["No logs yet. Ship the output of any command:", "arbiter run hello -- echo Hello"];

export function tasks(signal) {
  const columns = { Task: (name) => link(name, "logs", name) };
  const { nodes } = list("api/tasks", signal, { field: "tasks", idOf: (name) => name, columns, advice: ADVICE });
  return [heading("Logs", "The output of jobs, by task."), ...nodes];
}

export function logs(signal, task) {
  const columns = {
    Run: (run) => link(run.id, "logs", task, run.id),
    Status: (run) => badge(run.exit_code ? "failed" : run.status),
    "Exit code": (run) => run.exit_code ?? "–",
    Lines: (run) => run.total_lines.toLocaleString(),
    Started: (run) => when(run.started_at),
  };
  const { nodes } = list(path`api/tasks/${task}/runs`, signal, { field: "runs", columns, advice: ADVICE });
  return [heading(task, "The logged runs of this task."), ...nodes];
}

function lineRow({ n, ts, type, text, style = {} }) {
  const runs = runsOf(lastState(text), style).map((run) => span(Object.values(run.style).join(" "), run.text));
  return el("div", { className: `row ${type}` },
    span("place", n ?? ""), clock(ts), span("text", ...runs), type === "stderr" && span("mark", "stderr"));
}

const notice = (text, type = "notice") => ({ type, text, plain: text });

async function outcome(url, signal) {
  const { exit_code: code } = await json(url, { signal }).catch(() => ({}));
  if (code === undefined) return notice("The run has ended.");
  if (code === null) return notice("The producer went silent here.");
  return notice(`Exit code ${code}`, code ? "failure" : "notice");
}

async function download(url, name) {
  const href = URL.createObjectURL(await (await request(url)).blob());
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function log(signal, task, id) {
  const url = path`api/tasks/${task}/runs/${id}`;
  const styles = {}; // A colour lasts until it is changed, in stdout and in stderr apart.
  let begun = false;

  function line({ n, ts, stream, text }) {
    if (!begun && n) viewer.add(notice(`The lines before ${n} are not shown or searched here. The download has them.`));
    const style = styles[stream];
    if (text.includes("\x1b")) styles[stream] = runsOf(text, style ?? {}).at(-1).style;
    return { n, ts, text, style, type: stream, plain: withoutEscapes(lastState(text)) };
  }

  function toItem({ type, data }) {
    // A replay sends only so many lines at a time. The next one begins where this one left off.
    if (type === "dropped") return viewer.connection.open(String(data.after));
    if (type === "done") return void outcome(url, signal).then((item) => viewer.add(item));
    const item = type === "line" ? line(data) : notice(`The lines before ${data.first_available} are no longer kept.`);
    begun = true;
    return item;
  }

  const options = { lastType: "done", lines: true, row: lineRow, toItem, advice: ["The job has printed nothing yet."] };
  const viewer = new Viewer(`${url}/log/stream?from=-${OPENING_LINES}&replay_limit=50000`, signal, options);
  const look = (name) => (on) => {
    viewer.node.classList.toggle(name, on);
    viewer.rows.renew();
  };
  const [narrow, report] = [matchMedia("(max-width: 720px)").matches, problem()];
  viewer.tools.append(toggle("Times", !narrow, look("timed")), toggle("Wrap", narrow, look("wrapped")));
  const save = action("Download", report, () => download(`${url}/log/raw`, `${task}-${id}.log`));
  return [heading(task, `Logged run ${id}`, link("All runs", "logs", task), save), report, viewer.node];
}
