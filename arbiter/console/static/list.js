// A table of one of the API's lists. It keeps itself fresh, and pages on request.

import { json } from "./api.js";
import { button, el, empty, problem } from "./dom.js";

const REFRESH_MS = 3000;
const PAGE = 100;

/** `columns` maps each heading to a function from an item to its cell. */
export function list(url, signal, { field, idOf = (item) => item.id, columns, advice }) {
  const report = problem();
  const body = el("div", { className: "panel list" }, empty(["Loading…"]));
  let [pages, shown] = [1, ""];

  async function load() {
    const items = [];
    let more = true;
    for (let page = 0; page < pages && more; page++) {
      const before = items.length ? `&before=${encodeURIComponent(idOf(items.at(-1)))}` : "";
      const answer = await json(`${url}?limit=${PAGE}${before}`, { signal });
      items.push(...answer[field]);
      more = answer.has_more;
    }
    return { items, more };
  }

  function draw({ items, more }) {
    if (!items.length) return body.replaceChildren(empty(advice));
    const controls = () => [...body.querySelectorAll("a, button")];
    const focused = controls().indexOf(document.activeElement);
    const head = el("tr", {}, ...Object.keys(columns).map((name) => el("th", { scope: "col" }, name)));
    const row = (item) => el("tr", {}, ...Object.values(columns).map((cell) => el("td", {}, cell(item))));
    body.replaceChildren(el("table", {}, el("thead", {}, head), el("tbody", {}, ...items.map(row))));
    if (more) body.append(button("Show more", () => refresh(++pages)));
    controls()[focused]?.focus();
  }

  async function refresh() {
    try {
      const loaded = await load();
      report.textContent = "";
      if (shown !== (shown = JSON.stringify(loaded))) draw(loaded);
    } catch (error) {
      report.textContent = error.message;
    }
    body.hidden = !shown;
  }

  const timer = setInterval(() => document.hidden || refresh(), REFRESH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  refresh();
  return { nodes: [report, body], refresh };
}
