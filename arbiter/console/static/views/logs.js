// Run logs: their tasks, a task's runs, and one log.

import { keylessApi, load, path, request } from "../api.js";
import { badge, clock, el, heading, link, problem, span, toggle, when } from "../dom.js";
import { action } from "../forms.js";
import { list } from "../list.js";
import { classesOf, Terminal } from "../terminal.js";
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

function lineRow({ number, ts, type, runs }) {
  const text = span("text", ...runs.map((run) => span(classesOf(run.style), run.text)));
  return el("div", { className: `row ${type}` },
    span("place", number ?? ""), clock(ts), text, type === "stderr" && span("mark", "stderr"));
}

const notice = (text, type = "notice") => ({ type, runs: [{ style: {}, text }], plain: text });

async function outcome(url, signal) {
  const { exit_code: code } = (await load(url, signal)) ?? {};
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
  const terminals = {}; // One for stdout and one for stderr, so that neither breaks the other's lines.
  let number;

  function print(line) {
    if (!number && line.n) viewer.add(notice(`The first ${line.n.toLocaleString()} lines are not shown or searched here. The download has them.`));
    number ??= line.n + 1;
    for (const row of (terminals[line.stream] ??= new Terminal()).write(line)) {
      if (row.number) viewer.changed(row);
      else viewer.add(Object.assign(row, { number: number++, ts: line.ts, type: line.stream }));
    }
  }

  function toItem({ type, data }) {
    if (type === "line") return print(data);
    // A replay sends only so many lines at a time. The next one begins where this one left off.
    if (type === "dropped") return viewer.connection.open(String(data.after));
    if (type === "done") return void outcome(url, signal).then((item) => viewer.add(item));
    number = data.first_available + 1;
    return notice(`The lines before ${number} are no longer kept.`);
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
