// A run log in the viewer: numbered lines in their colours.

import { json } from "./api.js";
import { el, span } from "./dom.js";

// A colour code; or, to be left out, any other control sequence, a window title, or a short escape.
const ESCAPE = /\x1b\[([0-9;:]*)m|\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)|\x1b[ -/]*[0-~]/g;

/** The nearest of the eight basic colours to one of the 256, or to red, green and blue. */
function nearest([mode, ...values]) {
  const [index] = values;
  if (mode === 5 && index < 16) return `ansi-${index % 8}`;
  if (mode === 5 && index > 231) return "";
  const parts = mode === 5 ? [36, 6, 1].map((step) => Math.floor((index - 16) / step) % 6) : values.slice(-3);
  const strong = parts.map((part) => part > Math.max(...parts) * 0.35);
  return strong.some(Boolean) ? `ansi-${strong[0] + 2 * strong[1] + 4 * strong[2]}` : "";
}

function restyled(before, parameters) {
  let style = { ...before };
  const codes = parameters.split(";");
  while (codes.length) {
    const [code, ...own] = codes.shift().split(":").map(Number);
    if (code === 0) style = {};
    else if (code === 1 || code === 2) style.weight = code === 1 ? "ansi-bold" : "ansi-dim";
    else if (code === 22) style.weight = "";
    else if (code === 39) style.colour = "";
    else if ((code >= 30 && code <= 37) || (code >= 90 && code <= 97)) style.colour = `ansi-${code % 10}`;
    else if (code === 38 || code === 48) {
      const colour = own.length ? own : codes.splice(0, codes[0] === "5" ? 2 : 4).map(Number);
      if (code === 38) style.colour = nearest(colour);
    }
  }
  return style;
}

/** The text as runs of one style each. The last run's style is the one that it leaves behind. */
function runsOf(text, style) {
  const runs = [];
  let start = 0;
  for (const match of text.matchAll(ESCAPE)) {
    runs.push({ style, text: text.slice(start, match.index) });
    start = match.index + match[0].length;
    if (match[1] !== undefined) style = restyled(style, match[1]);
  }
  return [...runs, { style, text: text.slice(start) }];
}

function coloured(line, style) {
  const text = line.replace(/\r+$/, "").split("\r").at(-1); // A progress bar shows its last state.
  return runsOf(text, style).map((run) => span(Object.values(run.style).join(" "), run.text));
}

export function lineRow({ n, type, text, style = {} }) {
  return el("div", { className: `row ${type}` },
    span("place", n ?? ""),
    span("text", ...coloured(text, style)),
    type === "stderr" && span("mark", "stderr"));
}

const notice = (text) => ({ type: "notice", text });
const trimmed = (first) => notice(`The lines before ${first} are no longer kept.`);

async function outcome(runUrl, signal) {
  const { exit_code: code } = await json(runUrl, { signal }).catch(() => ({}));
  if (code === undefined) return notice("The run has ended.");
  if (code === null) return notice("The producer went silent here.");
  return { type: code ? "failure" : "notice", text: `Exit code ${code}` };
}

/** Turns a run's frames into lines. What its `replay_limit` skips is fetched from the page route. */
export function linesOf(runUrl) {
  const styles = {}; // A colour lasts until it is changed, in stdout and in stderr apart.
  function asItem({ n, stream, text }) {
    const style = styles[stream];
    if (text.includes("\x1b")) styles[stream] = runsOf(text, style ?? {}).at(-1).style;
    return { n, text, style, type: stream };
  }

  return async (frames, signal) => {
    const items = [];
    for (const { event, data } of frames) {
      const value = JSON.parse(data);
      if (event === "line") items.push(asItem(value));
      if (event === "rotated") items.push(trimmed(value.first_available));
      if (event === "done") items.push(await outcome(runUrl, signal));
      if (event !== "dropped") continue;
      for (let n = value.after + 1, end = n + value.count; n < end; ) {
        const page = await json(`${runUrl}/log?from=${n}&limit=10000`, { signal });
        if (page.first_available > n) items.push(trimmed(page.first_available));
        items.push(...page.lines.filter((line) => line.n < end).map(asItem));
        n = (page.lines.at(-1)?.n ?? end) + 1;
      }
    }
    return items;
  };
}
