// The controls that write, and those that filter a list.

import { button, el, problem } from "./dom.js";

/** For so long after it has succeeded, the same write from the same form counts as a slip. */
const SLIP_MS = 500;

const parameters = () => new URLSearchParams(location.hash.split("?")[1]);
export const parameter = (name) => parameters().get(name);

/**
 * Mark a control as one that writes. Only a key with one of the `scopes` is shown it, and it takes
 * no second click of a double click, even if the first was on something that has since gone.
 */
export function needs(scopes, node) {
  node.dataset.needs = scopes;
  const ignoreRepeat = (event) => {
    const isRepeat = event.key ? event.repeat && event.key === "Enter" : event.detail > 1 && event.target.closest("button");
    if (!isRepeat) return;
    event.preventDefault();
    event.stopImmediatePropagation();
  };
  for (const type of ["click", "keydown"]) node.addEventListener(type, ignoreRepeat, { capture: true });
  return node;
}

/** A button whose request may fail. The failure shows in `report`. */
export function action(label, report, send) {
  return button(label, () => {
    report.textContent = "";
    send().catch((error) => (report.textContent = error.message));
  });
}

export const select = (name, options) =>
  el("select", { name }, ...Object.entries(options).map(([value, text]) => el("option", { value }, text)));

const field = ({ label, wide, control, ...input }) =>
  el("label", { className: wide ? "wide" : "" }, label,
    control ?? el("input", { required: true, autocomplete: "off", spellcheck: false, ...input }));

/**
 * A form with one or more buttons, whose errors show in place. `submit` gets the values by name,
 * and `{pressed, once}`: the button's label, and an idempotency key. That stays the same for the
 * same values until they have succeeded, so sending them again after a lost answer stores them once.
 */
export function form(labels, fields, submit) {
  const [report, keys] = [problem(), new Map()];
  const buttons = [labels].flat().map((label, index) => el("button", { className: index ? "" : "primary" }, label));
  const node = el("form", { className: "panel" }, ...fields.map(field), ...buttons, report);
  let busy = false;
  node.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    const [values, pressed] = [Object.fromEntries(new FormData(node)), event.submitter?.textContent];
    const sent = JSON.stringify([values, pressed]);
    if (!keys.has(sent)) keys.set(sent, crypto.getRandomValues(new Uint32Array(4)).join("-"));
    busy = true;
    report.textContent = "";
    try {
      await submit(values, { pressed, once: keys.get(sent) });
      setTimeout(() => keys.delete(sent), SLIP_MS);
    } catch (error) {
      report.textContent = error.message;
    }
    busy = false;
  };
  return node;
}

/** Check that what was typed is JSON, and return it as it is, so that its numbers keep their spelling. */
export function checkedJson(text) {
  try {
    JSON.parse(text);
  } catch {
    throw new Error('That is not JSON. Put text in quotes, like "hello".');
  }
  return text;
}

/** Fields that narrow a list. Their values are kept in the URL, for the Back button and for links. */
export function filters(...fields) {
  const labels = fields.map((each) => field({ type: "search", required: false, maxLength: 200, ...each }));
  const node = el("form", { className: "panel", role: "search", onsubmit: (event) => event.preventDefault() }, ...labels);
  for (const control of node.elements) control.value = parameter(control.name) ?? "";
  const query = () => Object.fromEntries([...new FormData(node)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value));
  node.addEventListener("input", () => history.replaceState(null, "", `${location.hash.split("?")[0]}?${new URLSearchParams(query())}`));
  return { node, query };
}
