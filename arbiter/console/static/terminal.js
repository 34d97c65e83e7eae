// What a terminal would show of a program's output: rows, each made of runs of text with one style.

/** A control sequence; a string for the terminal itself, such as a title; a short escape; a control. */
const CODE = /\x1b\[([0-?]*)[ -/]*([@-~])|\x1b[\]P^_X][^\x07\x1b]*(?:\x07|\x1b\\)?|\x1b[ -/]*[0-~]|[\0-\x08\n-\x1f\x7f]/g;
const UNFINISHED_CODE = /\x1b(?:\[[0-?]*[ -/]*|[\]P^_X][^\x07\x1b\n]{0,4096}\x1b?|[ -/]*)$/;
const SCREEN_ROWS = 100;
/** How far one code can move the cursor. */
const LONGEST_MOVE = 1000;
const PLAIN = {};
const LOOKS = { 1: "bold", 2: "dim", 3: "italic", 4: "underline", 7: "inverse", 9: "strike" };

/** The nearest of the eight basic colours to one of the 256, or to red, green and blue. */
function nearest([mode, ...values]) {
  const [index] = values;
  if (mode === 5 && index < 16) return index % 8;
  if (mode === 5 && index > 231) return 7;
  const parts = mode === 5 ? [36, 6, 1].map((step) => Math.floor((index - 16) / step) % 6) : values.slice(-3);
  const strong = parts.map((part) => part > Math.max(...parts) * 0.35);
  return strong[0] + 2 * strong[1] + 4 * strong[2] || 7;
}

function restyled(before, parameters) {
  let style = { ...before };
  const codes = parameters.split(";");
  while (codes.length) {
    const [code, ...own] = codes.shift().split(":").map(Number);
    const [layer, last] = [{ 3: "colour", 9: "colour", 4: "ground", 10: "ground" }[Math.floor(code / 10)], code % 10];
    if (code === 0) style = {};
    else if (code in LOOKS) style[LOOKS[code]] = own[0] !== 0;
    else if (code === 22) style.bold = style.dim = false;
    else if (code - 20 in LOOKS) style[LOOKS[code - 20]] = false;
    else if ([38, 48, 58].includes(code)) {
      const colour = nearest(own.length ? own : codes.splice(0, codes[0] === "5" ? 2 : 4).map(Number));
      if (layer) style[layer] = colour;
    } else if (layer) style[layer] = last < 8 ? last : undefined;
  }
  return style;
}

/** The CSS classes of a run's style. */
export function classesOf(style) {
  const [colour, ground] = style.inverse ? [style.ground, style.colour ?? 7] : [style.colour, style.ground];
  const names = [colour, ground >= 0 && `on-${ground}`, ...Object.values(LOOKS).filter((look) => style[look])];
  return names.filter((name) => name || name === 0).map((name) => `ansi-${name}`).join(" ");
}

/** The part of some runs between two columns. */
function slice(runs, start, end) {
  let at = 0;
  return runs.flatMap(({ style, text }) => {
    const part = text.slice(Math.max(start - at, 0), Math.max(end - at, 0));
    at += text.length;
    return part ? [{ style, text: part }] : [];
  });
}

export class Terminal {
  /** The rows that the cursor can still reach. It may stand one below the last. */
  #screen = [];
  #y = 0;
  #x = 0;
  #saved = {};
  #style = PLAIN;
  #unfinished = "";
  #owesNewline = false;
  #touched = new Set();

  /** Print a line of a log, and return the rows that it made or changed. Each has `runs` and `plain`. */
  write({ text: given, continued, partial }) {
    this.#touched = new Set();
    if (this.#owesNewline && !continued) this.#control("\n");
    const whole = (this.#owesNewline && !continued ? "" : this.#unfinished) + given;
    const text = whole.replace(UNFINISHED_CODE, "");
    [this.#unfinished, this.#owesNewline] = [whole.slice(text.length), !partial];
    let start = 0;
    for (const { 0: code, 1: parameters, 2: command, index } of text.matchAll(CODE)) {
      this.#print(text.slice(start, index));
      start = index + code.length;
      if (!command) this.#control(code);
      else if (!/^[<=>?]/.test(parameters)) this.#sequence(command, parameters);
    }
    this.#print(text.slice(start));
    this.#row();
    return this.#touched;
  }

  #control(code) {
    if (code === "\n") this.#row();
    if (code === "\n" || code === "\r") this.#x = 0;
    const same = { "\n": "B", "\b": "D", "\x1bM": "A", "\x1b7": "s", "\x1b8": "u" }[code];
    if (same) this.#sequence(same, "");
  }

  #sequence(command, parameters) {
    const [mode, x, screen] = [Number.parseInt(parameters) || 0, this.#x, this.#screen];
    const count = Math.min(mode || 1, LONGEST_MOVE);
    if ("EF".includes(command)) this.#x = 0;
    if (command === "m") this.#style = restyled(this.#style, parameters);
    else if ("AF".includes(command)) this.#y = Math.max(this.#y - count, 0);
    else if ("BE".includes(command)) this.#y = Math.min(this.#y + count, screen.length);
    else if (command === "C") this.#x += count;
    else if (command === "D") this.#x = Math.max(x - count, 0);
    else if (command === "G") this.#x = count - 1;
    else if (command === "P") this.#splice(this.#row(), x, x + count);
    else if (command === "X") this.#splice(this.#row(), x, x + count, " ".repeat(count));
    else if (command === "K" && mode === 1) this.#splice(this.#row(), 0, x + 1, " ".repeat(x + 1));
    else if (command === "K") this.#splice(this.#row(), mode ? 0 : x, Infinity);
    // Clearing the whole screen is passed over, since a log is read for what came before.
    else if (command === "J" && !mode) screen.slice(this.#y).forEach((row, below) => this.#splice(row, below ? 0 : x, Infinity));
    else if (command === "s") this.#saved = { row: this.#row(), x };
    else if (command === "u" && screen.includes(this.#saved.row)) [this.#y, this.#x] = [screen.indexOf(this.#saved.row), this.#saved.x];
  }

  #print(text) {
    if (!text) return;
    this.#splice(this.#row(), this.#x, this.#x + text.length, text, this.#style);
    this.#x += text.length;
  }

  /** Put a text in place of a row's columns from `start` to `end`. */
  #splice(row, start, end, text = "", style = PLAIN) {
    const { runs, plain } = row;
    const gap = text ? " ".repeat(Math.max(start - plain.length, 0)) : "";
    const added = [{ style: PLAIN, text: gap }, { style, text }].filter((run) => run.text);
    if (start >= plain.length) {
      runs.push(...added);
      row.plain += gap + text;
    } else {
      row.runs = [...slice(runs, 0, start), ...added, ...slice(runs, end, Infinity)];
      row.plain = plain.slice(0, start) + text + plain.slice(end);
    }
    this.#touched.add(row);
  }

  /** The row that the cursor is in, which is made if need be. */
  #row() {
    if (this.#y === this.#screen.length) {
      if (this.#y === SCREEN_ROWS) this.#screen.shift();
      this.#y = this.#screen.push({ runs: [], plain: "" }) - 1;
      this.#touched.add(this.#screen[this.#y]);
    }
    return this.#screen[this.#y];
  }
}
