// Building the page. Strings only ever become text nodes, so no event can become markup.

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

export const span = (className, ...children) => el("span", { className }, ...children);
export const problem = () => el("p", { className: "problem", role: "alert" });

/** `ariaDisabled` switches it off. Unlike `disabled`, that lets it keep the keyboard's focus. */
export function button(label, act) {
  const node = el("button", { type: "button" }, label);
  node.onclick = () => node.ariaDisabled === "true" || act();
  return node;
}

/** A button that stays pressed. */
export function toggle(label, pressed, onChange) {
  const node = button(label, () => set(node.ariaPressed !== "true"));
  function set(on) {
    node.ariaPressed = on;
    onChange(on);
  }
  set(pressed);
  return node;
}

/** A button whose request may fail. The failure shows in `report`. */
export function action(label, report, send) {
  return button(label, () => {
    report.textContent = "";
    send().catch((error) => (report.textContent = error.message));
  });
}

export function link(text, ...parts) {
  return el("a", { className: "mono", href: `#/${parts.map(encodeURIComponent).join("/")}` }, String(text));
}

export function heading(title, about, ...actions) {
  document.title = `${title} · Arbiter`;
  const words = el("div", {}, el("h1", {}, title), el("p", { className: "faint" }, about));
  return el("div", { className: "heading" }, words, el("div", { className: "actions" }, ...actions));
}

export function empty([advice, command]) {
  return el("div", { className: "empty" }, el("p", {}, advice), command ? el("code", {}, command) : null);
}

const TONES = {
  good: ["running", "active", "open", "live"],
  warn: ["paused", "connecting", "reconnecting", "dropped", "canceled"],
  bad: ["failed", "interrupted", "stopped"],
};

export function badge(state) {
  const tone = Object.keys(TONES).find((name) => TONES[name].includes(state)) ?? "";
  return span(`badge ${tone}`, state);
}

/** Takes epoch seconds or RFC 3339. */
export function when(time) {
  if (!time) return "–";
  const date = new Date(typeof time === "number" ? time * 1000 : time);
  return date.toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
}

/** An event's time of day, with the date as its tooltip. Takes epoch milliseconds or RFC 3339. */
export function clock(time) {
  if (!time) return span("time");
  const date = new Date(time);
  const shown = `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toDateString().slice(4, 10)} `;
  return el("span", { className: "time", title: date.toString() }, day + shown);
}

/** A form whose `submit` gets the values by name, and whose errors show in place. */
export function form(action, fields, submit) {
  const report = problem();
  const send = el("button", { className: "primary" }, action);
  const inputs = fields.map(({ label, wide, control, ...input }) =>
    el("label", { className: wide ? "wide" : "" }, label,
      control ?? el("input", { required: true, autocomplete: "off", spellcheck: false, ...input })));
  const node = el("form", { className: "panel" }, ...inputs, send, report);
  let busy = false;
  node.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    report.textContent = "";
    try {
      await submit(Object.fromEntries(new FormData(node)));
    } catch (error) {
      report.textContent = error.message;
    }
    busy = false;
  };
  return node;
}
