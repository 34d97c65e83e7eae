// A run's attempts, steps and questions, as bars along its time.

import { badge, clock, el, excerpt, span } from "./dom.js";

const UNITS = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"], [0, "ms"]];
/** A wait is drawn no longer than all the work together, or than this. Days of it would hide the rest. */
const SHORTEST_WAIT_MS = 100;

function duration(milliseconds) {
  const [size, unit] = UNITS.find(([least]) => milliseconds >= least) ?? UNITS.at(-1);
  return `${(milliseconds / (size || 1)).toLocaleString([], { maximumFractionDigits: 1 })} ${unit}`;
}

/** Make the function that places a time on the line, from 0 to 100. */
function scale(spans, endOf) {
  const [start, end] = [spans[0].started_at, Math.max(...spans.map(endOf))];
  const waits = spans.filter(({ kind }) => kind === "question").map((wait) => [wait.started_at, endOf(wait) - wait.started_at]);
  const longest = Math.max(waits.reduce((work, [, length]) => work - length, end - start), SHORTEST_WAIT_MS);
  const shortened = waits.filter(([, length]) => length > longest);
  const place = (time) => shortened.reduce((at, [from, length]) => at - (time > from ? length - longest : 0), time - start);
  return (time) => (100 * place(time)) / (place(end) || 1);
}

/** The rows for an answer of the route `/timeline`. */
export function timelineRows({ spans, now, has_more: hasMore }) {
  const endOf = (each) => each.ended_at ?? now;
  const place = scale(spans, endOf);
  const rows = spans.map((each) => {
    const { kind, name, state, error, tool, started_at: start } = each;
    const [bar, status] = [span("bar"), badge(state)];
    Object.assign(bar.style, { left: `${place(start)}%`, width: `${place(endOf(each)) - place(start)}%` });
    const label = { attempt: `Attempt ${name}`, step: name, question: `Asks about ${tool ?? name}` }[kind];
    return el("li", { className: `span ${kind}-span` }, clock(start), span("name", label), status,
      span(`track ${status.classList[1] ?? ""}`, bar), span("length faint", duration(endOf(each) - start)), error && excerpt(error));
  });
  return [...rows, hasMore && el("li", { className: "faint" }, "The run's later steps are only among its events.")];
}
