// A terminal's colours, as runs of text with one style each.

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
export function runsOf(text, style) {
  const runs = [];
  let start = 0;
  for (const match of text.matchAll(ESCAPE)) {
    runs.push({ style, text: text.slice(start, match.index) });
    start = match.index + match[0].length;
    if (match[1] !== undefined) style = restyled(style, match[1]);
  }
  return [...runs, { style, text: text.slice(start) }];
}

/** A progress bar, which goes back to the start of its line, shows its last state. */
export const lastState = (line) => line.replace(/\r+$/, "").split("\r").at(-1);

export const withoutEscapes = (text) => text.replace(ESCAPE, "");
