// A table of one of the API's lists. It keeps itself fresh, and pages on request.

import { json, repeat } from "./api.js";
import { button, el, empty, problem } from "./dom.js";

const REFRESH_MS = 3000;
const PAGE = 100;

/** `columns` maps each heading to a function from an item to its cell. `query` gives parameters. */
export function list(url, signal, { field, idOf = (item) => item.id, columns, advice, query = () => ({}) }) {
  const report = problem();
  const body = el("div", { className: "panel list" }, empty(["Loading…"]));
  let [pages, shown, latest] = [1, "", 0];

  async function load(asked) {
    const items = [];
    let more = true;
    for (let page = 0; page < pages && more; page++) {
      const before = items.length ? { before: idOf(items.at(-1)) } : {};
      const answer = await json(`${url}?${new URLSearchParams({ limit: PAGE, ...asked, ...before })}`, { signal });
      items.push(...answer[field]);
      more = answer.has_more;
    }
    return { items, more, asked };
  }

  function row(item) {
    const cells = Object.entries(columns).map(([name, cell]) => {
      const node = el("td", {}, cell(item));
      node.dataset.label = name; // A phone shows it beside the value, in place of the table's head.
      return node;
    });
    return el("tr", {}, ...cells);
  }

  function draw({ items, more }) {
    if (!items.length) return body.replaceChildren(empty(typeof advice === "function" ? advice() : advice));
    const controls = () => [...body.querySelectorAll("a, button")];
    const focused = controls().indexOf(document.activeElement);
    const head = el("tr", {}, ...Object.keys(columns).map((name) => el("th", { scope: "col" }, name)));
    body.replaceChildren(el("table", {}, el("thead", {}, head), el("tbody", {}, ...items.map(row))));
    if (more) body.append(button("Show more", () => refresh(++pages)));
    controls()[focused]?.focus();
  }

  async function refresh() {
    const mine = ++latest;
    try {
      const loaded = await load(query());
      if (mine !== latest) return;
      report.textContent = "";
      const text = JSON.stringify(loaded);
      if (text !== shown) draw(loaded);
      shown = text;
    } catch (error) {
      if (mine === latest) report.textContent = error.message;
    }
    body.hidden = !shown;
  }

  repeat(REFRESH_MS, signal, refresh);
  return { nodes: [report, body], refresh };
}
