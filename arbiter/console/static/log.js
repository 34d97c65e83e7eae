// A run log in the viewer: numbered lines in their colours.

import { json } from "./api.js";
import { el, span } from "./dom.js";

// A colour code, or any other control sequence, which is left out.
const ESCAPE = /\x1b\[([0-9;]*)m|\x1b\[[0-9;?]*[A-Za-z]|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)/g;

function restyle(style, codes) {
  while (codes.length) {
    const code = codes.shift();
    if (code === 0) style = {};
    else if (code === 1 || code === 2) style.weight = code === 1 ? "ansi-bold" : "ansi-dim";
    else if (code === 22) style.weight = "";
    else if (code === 39) style.colour = "";
    else if ((code >= 30 && code <= 37) || (code >= 90 && code <= 97)) style.colour = `ansi-${code % 10}`;
    else if (code === 38 || code === 48) {
      const [mode, index] = codes.splice(0, codes[0] === 5 ? 2 : 4);
      if (code === 38) style.colour = mode === 5 && index < 16 ? `ansi-${index % 8}` : "";
    }
  }
  return style;
}

function coloured(line) {
  const text = line.replace(/\r+$/, "").split("\r").at(-1); // A progress bar shows its last state.
  const parts = [];
  let [style, start] = [{}, 0];
  const add = (end) => parts.push(span(Object.values(style).join(" "), text.slice(start, end)));
  for (const match of text.matchAll(ESCAPE)) {
    add(match.index);
    start = match.index + match[0].length;
    if (match[1] !== undefined) style = restyle(style, match[1].split(";").map(Number));
  }
  add();
  return parts;
}

export function lineRow({ n, type, text }) {
  return el("div", { className: `row ${type}` },
    span("place", n ?? ""),
    span("text", ...coloured(text)),
    type === "stderr" && span("mark", "stderr"));
}

const asItem = ({ n, stream, text }) => ({ n, text, type: stream });
const notice = (text) => ({ type: "notice", text });
const trimmed = (first) => notice(`The lines before ${first} are no longer kept.`);

/** Frames as lines. What the stream skips for its `replay_limit` is fetched from the page route. */
export async function linesOf(logUrl, frames, signal) {
  const items = [];
  for (const { event, data } of frames) {
    const value = JSON.parse(data);
    if (event === "line") items.push(asItem(value));
    if (event === "rotated") items.push(trimmed(value.first_available));
    if (event === "done" && value.status !== "ended") items.push(notice("The producer went silent here."));
    if (event !== "dropped") continue;
    for (let n = value.after + 1, end = n + value.count; n < end; ) {
      const page = await json(`${logUrl}?from=${n}&limit=10000`, { signal });
      if (page.first_available > n) items.push(trimmed(page.first_available));
      items.push(...page.lines.filter((line) => line.n < end).map(asItem));
      n = (page.lines.at(-1)?.n ?? end) + 1;
    }
  }
  return items;
}
