// One of the API's lists, as a table or as cards. It keeps itself fresh, and pages on request.

import { json, repeat } from "./api.js";
import { button, el, empty, problem } from "./dom.js";
import { update } from "./update.js";

const REFRESH_MS = 3000;
/** The longest that a pressed pointer holds a refresh back. */
const PRESS_MS = 5000;

/** Rows must not move between a press and its click. */
let released;
addEventListener("pointerdown", () => {
  released = new Promise((resolve) => {
    for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => setTimeout(resolve), { once: true });
    setTimeout(resolve, PRESS_MS);
  });
});

function table(columns, items, idOf) {
  const cell = (item, [name, content]) => {
    const node = el("td", {}, content(item));
    node.dataset.label = name; // A phone shows it beside the value, in place of the table's head.
    return node;
  };
  const head = el("tr", {}, ...Object.keys(columns).map((name) => el("th", { scope: "col" }, name)));
  const rows = items.map((item) => el("tr", { key: idOf(item) }, ...Object.entries(columns).map((each) => cell(item, each))));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, ...rows));
}

/**
 * `columns` maps each heading to a function from an item to its cell. Without them, `card` draws an
 * item. `fixed` and `filter` give the query's parameters, and `onDrawn` is given the last answer.
 */
export function list(url, signal, options) {
  const { field, idOf = (item) => item.id, columns, card, oldestFirst, advice, fixed, filter, unmatched, onDrawn } = options;
  const report = problem();
  const body = el("div", { className: columns ? "panel list" : "cards" }, empty(["Loading…"]));
  const query = () => ({ limit: 100, ...fixed, ...filter?.query() });
  let [pages, loaded] = [1, false];

  async function load(asked) {
    const items = new Map();
    let answer;
    for (let page = 0; page < pages && answer?.has_more !== false; page++) {
      const before = items.size ? { before: [...items.keys()].at(-1) } : {};
      answer = await json(`${url}?${new URLSearchParams({ ...asked, ...before })}`, { signal });
      for (const item of answer[field]) items.set(idOf(item), item);
    }
    return [[...items.values()], answer];
  }

  function draw(items, hasMore) {
    if (!items.length) return update(body, [empty(Object.keys(filter?.query() ?? {}).length ? [unmatched] : advice)]);
    const more = hasMore && Object.assign(button("Show more", () => refresh(++pages)), { key: "" });
    const shown = columns ? [table(columns, items, idOf)] : items.map((item) => Object.assign(card(item), { key: idOf(item) }));
    update(body, oldestFirst ? [...shown, more].reverse() : [...shown, more]);
  }

  const refresh = repeat(REFRESH_MS, signal, async () => {
    try {
      const asked = query();
      const [items, answer] = await load(asked);
      await released;
      if (signal.aborted || JSON.stringify(asked) !== JSON.stringify(query())) return;
      report.textContent = "";
      body.hidden = false;
      draw(items, answer.has_more);
      onDrawn?.(answer, !loaded);
      loaded = true;
    } catch (error) {
      report.textContent = error.message;
      body.hidden = !loaded || error.status === 404;
    }
  });
  filter?.node.addEventListener("input", () => refresh((pages = 1)));
  return { nodes: [...(filter ? [filter.node] : []), report, body], refresh };
}
