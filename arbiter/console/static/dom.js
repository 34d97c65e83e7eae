// Building the page. Strings only ever become text nodes, so no event can become markup.

const EXCERPT_CHARACTERS = 200;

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

export function link(text, ...parts) {
  return el("a", { className: "mono", href: `#/${parts.map(encodeURIComponent).join("/")}` }, String(text));
}

export const userLink = (user) => el("a", { href: `#/chats?${new URLSearchParams({ user })}` }, user);

/** A link to a chat, and `withUser` one to its user's chats. */
export function chatLink({ id, user, title }, withUser = true) {
  const href = `#/chats/${encodeURIComponent(id)}${user === null ? "" : `?${new URLSearchParams({ user })}`}`;
  return span("", ...(withUser && user !== null ? [userLink(user), ", in the chat "] : []), el("a", { href }, title || "Untitled"));
}

/** A text with its line breaks. A long one is folded under its first line, or a traceback under its last. */
export function excerpt(text) {
  const lines = text.trim().split("\n");
  if (lines.length <= 3 && text.length <= EXCERPT_CHARACTERS) return el("pre", { className: "excerpt" }, text);
  const gist = lines.at(text.includes("Traceback (most recent call last)") ? -1 : 0).slice(0, EXCERPT_CHARACTERS);
  return el("details", { className: "excerpt" }, el("summary", {}, gist), el("pre", {}, text));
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
  good: ["running", "active", "open", "live", "approved"],
  warn: ["paused", "waiting", "connecting", "reconnecting", "dropped", "canceled", "cut_off", "filtered", "denied", "expired", "absent"],
  bad: ["failed", "interrupted", "in doubt", "stopped", "deleted"],
};

export function badge(state) {
  const tone = Object.keys(TONES).find((name) => TONES[name].includes(state)) ?? "";
  return span(`badge ${tone}`, state.replace("_", " "));
}

const isToday = (date) => date.toDateString() === new Date().toDateString();

/** A time, with its date unless that is today. Takes epoch seconds or RFC 3339. */
export function when(time) {
  if (!time) return "–";
  const date = new Date(typeof time === "number" ? time * 1000 : time);
  return date.toLocaleString([], { dateStyle: isToday(date) ? undefined : "medium", timeStyle: "medium" });
}

/** An event's time of day, with the date as its tooltip. Takes epoch milliseconds or RFC 3339. */
export function clock(time) {
  if (!time) return span("time");
  const date = new Date(time);
  const shown = `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
  const day = isToday(date) ? "" : `${date.toDateString().slice(4, 10)} `;
  return el("span", { className: "time", title: date.toString() }, day + shown);
}
