// An event in the viewer: as a row, and whole.

import { clock, el, span } from "./dom.js";

const SHOWN_CHARACTERS = 400;

/** Parsed so that `JSON.stringify` spells each number as it was written. */
function parsed(text) {
  const verbatim = (_, value, context) =>
    typeof value === "number" && JSON.rawJSON ? JSON.rawJSON(context.source) : value;
  return JSON.parse(text, verbatim);
}

/** The item for an event of the module's. `more` may give it a `time`, or a `place` for its id. */
export const asItem = ({ id, type, text }, more) => ({ id, type, text, plain: `${type} ${text}`, ...more });

/** For an event whose data is an envelope, of which its row shows the sequence and the data. */
export const asEnvelope = (event, time) => asItem(event, { time, place: event.data.sequence, enveloped: true });

export function eventRow({ id, type, text, time, place = id, enveloped }, ...links) {
  const data = enveloped ? JSON.stringify(parsed(text).data) : text;
  return el("div", { className: "row" },
    span("place", place), clock(time), span("type", type), ...links, span("data", data.slice(0, SHOWN_CHARACTERS)));
}

/** Each string in a value that has line breaks, such as a traceback, under its path. */
function passages(value, at) {
  if (typeof value === "string") return value.trim().includes("\n") ? [`\n\n${at}:\n${value}`] : [];
  return Object.entries(value ?? {}).flatMap(([name, member]) => passages(member, `${at}.${name}`));
}

export function whole({ id, text, time }) {
  const at = time ? `time: ${new Date(time).toISOString()}\n` : "";
  return `id: ${id || "none"}\n${at}${JSON.stringify(parsed(text), null, 2)}${passages(JSON.parse(text), "data").join("")}`;
}
