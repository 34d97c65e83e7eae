// The metrics of all workers, as small charts of the last minutes.

import { repeat, request } from "../api.js";
import { el, heading, problem, span } from "../dom.js";

const POLL_MS = 2000;
const SPAN_MS = 180_000;
const SHORTEST_SPAN_MS = 20_000;
const [WIDTH, HEIGHT] = [300, 60];

/** It outlives the view, so a chart goes on after a look at something else. */
let samples = [];

const gauge = (name) => (now) => now[name];
const growth = (name, now, before) => Math.max(0, now[name] - before[name]);

/** `value` has a sample and the one before it, if there is one. `alarm` says what is wrong. */
const CHARTS = [
  {
    title: "Workers",
    value: gauge("workers"),
    alarm: (now) => now.listeners_up < now.workers && `${now.workers - now.listeners_up} without LISTEN`,
  },
  { title: "Readers", value: gauge("readers") },
  {
    title: "Events a second",
    value: (now, before) => before && (1000 * growth("appended_events_total", now, before)) / (now.at - before.at),
  },
  {
    title: "Mean delivery lag",
    unit: " ms",
    value(now, before) {
      const count = before && growth("delivery_lag_seconds_count", now, before);
      return count ? (1000 * growth("delivery_lag_seconds_sum", now, before)) / count : undefined;
    },
  },
  { title: "Running runs", value: gauge("agent_runs") },
  {
    title: "Queued runs",
    value: gauge("waiting_runs"),
    alarm: (now, before) => now.waiting_runs > 0 && before?.waiting_runs > 0 && "no worker has claimed them",
  },
  { title: "Open questions", value: gauge("paused_runs") },
];

function sampleOf(text) {
  const lines = [...text.matchAll(/^arbiter_(\w+) (\S+)$/gm)];
  return { at: Date.now(), ...Object.fromEntries(lines.map(([, name, value]) => [name, Number(value)])) };
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function chart({ title, unit = "", value, alarm }) {
  const follows = (index) => index > 0 && samples[index].at - samples[index - 1].at < 3 * POLL_MS;
  const pairs = samples.map((sample, index) => [sample, follows(index) ? samples[index - 1] : undefined]);
  const values = pairs.map((pair) => value(...pair));
  const peak = Math.max(0, ...values.filter(Number.isFinite));
  const shownMs = Math.max(samples.at(-1).at - samples[0].at, SHORTEST_SPAN_MS);
  const steps = values.map((each, index) => {
    if (each === undefined) return "";
    const x = WIDTH * (1 - (samples.at(-1).at - samples[index].at) / shownMs);
    const joined = follows(index) && values[index - 1] !== undefined;
    return `${joined ? "L" : "M"}${x} ${HEIGHT * (1 - each / (peak || 1))}h0`;
  });
  const figure = (number) => `${number.toLocaleString([], { maximumFractionDigits: number < 10 ? 1 : 0 })}${unit}`;
  const wrong = alarm?.(...pairs.at(-1));
  return el("figure", { className: `panel chart ${wrong ? "wrong" : ""}`, ariaLabel: title },
    el("figcaption", {}, span("", title), span("faint", wrong || `peak ${figure(peak)}`)),
    el("strong", {}, values.at(-1) === undefined ? "–" : figure(values.at(-1))),
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true },
      svg("path", { d: steps.join("") })));
}

export function overview(signal) {
  const [report, charts] = [problem(), el("div", { className: "charts" })];
  repeat(POLL_MS, signal, async () => {
    try {
      const sample = sampleOf(await (await request("metrics", { signal })).text());
      samples = [...samples.filter(({ at }) => sample.at - at < SPAN_MS), sample];
      charts.replaceChildren(...CHARTS.map(chart));
      report.textContent = "";
    } catch (error) {
      report.textContent = `The metrics cannot be read: ${error.message}`;
    }
  });
  return [heading("Overview", "All workers and tenants of this database, since you opened this, for up to three minutes."), report, charts];
}
