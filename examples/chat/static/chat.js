// The server stores the chat, and this page only shows it. Whenever the server reports a change,
// every window loads the messages, and follows the answer if one is under way.

import { follow } from "/arbiter/arbiter.js";

const $ = (id) => document.getElementById(id);
const newId = () => crypto.getRandomValues(new BigUint64Array(1))[0].toString(36);
const chatId = new URLSearchParams(location.search).get("chat") || newId();
const chatUrl = (id) => `/api/chat/${encodeURIComponent(id)}`;
const pageUrl = (id) => `/?chat=${encodeURIComponent(id)}`;
const headers = { "X-Drawn-For": encodeURIComponent($("name").textContent) };
const textOf = ({ parts }) => parts.map((part) => (part.type === "text" ? part.text : "")).join("");

let stored = { messages: [] };
let answer = null; // The one under way: its run, its row and its feed.
let pictures = [];
let failure = "";
let listed = 100;
const unsent = []; // The posts that the server has yet to accept, oldest first.
const unsavedTitles = new Map(); // By chat id, so that a failed rename offers its title again.

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children); // A string stays text.
  return made;
}

function button(ariaLabel, sign, work) {
  const made = element("button", { ariaLabel, title: ariaLabel, onclick: reporting(work) });
  made.dataset.sign = sign;
  return made;
}

// Wraps the handler of a user's action, so that a failure shows on the page.
function reporting(work) {
  return async (event) => {
    failure = "";
    await Promise.resolve(work(event)).catch(report);
    draw();
  };
}

function report(error) {
  failure = error.message;
  if (error.status === 401) {
    failure = "The login has changed. Please reload.";
    answer?.feed.close();
    [stored, answer] = [{ messages: [] }, null];
    $("chats").replaceChildren();
  }
  draw();
}

async function request(url, method = "GET", json = undefined) {
  const sent = { method, headers: { ...headers, "Content-Type": "application/json" } };
  const response = await fetch(url, { ...sent, body: JSON.stringify(json) });
  const { ok, status } = response;
  if (ok) return response;
  const refusal = await response.json().catch(() => ({}));
  throw Object.assign(new Error(refusal.error ?? `The server answered ${status}.`), { status });
}

// Makes a loader that runs once at a time, so that an old response never replaces a newer one.
function inOrder(load) {
  let [last, isWaiting] = [Promise.resolve(), false];
  return () => {
    if (!isWaiting) last = last.then(() => load((isWaiting = false))).catch(report);
    isWaiting = true;
    return last;
  };
}

const loadList = inOrder(async () => {
  const [chats, query] = [[], new URLSearchParams({ q: $("search").value })];
  let page;
  do {
    page = await (await request(`/api/chat?${query}`)).json();
    chats.push(...page.chats);
    query.set("before", chats.at(-1)?.id);
  } while (page.has_more && chats.length < listed);
  $("more").hidden = !page.has_more;
  $("chats").replaceChildren(...chats.map(chatRow));
});

function chatRow({ id, title }) {
  const rename = async () => {
    const given = prompt("Title", unsavedTitles.get(id) ?? title);
    if (!given) return;
    unsavedTitles.set(id, given);
    await request(chatUrl(id), "PATCH", { title: given });
    unsavedTitles.delete(id);
  };
  const remove = async () => {
    await request(chatUrl(id), "DELETE");
    if (id === chatId) location.assign("/");
  };
  const link = element("a", { href: pageUrl(id), title, ariaCurrent: id === chatId }, title || "Untitled");
  const buttons = [button(`Rename ${title}`, "✎", rename), button(`Delete ${title}`, "×", remove)];
  return element("li", {}, link, ...buttons);
}

const loadChat = inOrder(async () => {
  const response = await request(chatUrl(chatId)).catch((error) => {
    if (error.status !== 404) throw error; // A new chat is 404.
  });
  stored = response ? await response.json() : { messages: [] };
  if (answer?.run !== stored.running) {
    answer?.feed.close();
    answer = stored.running ? followAnswer(stored.running) : null;
  }
  draw();
});

function followAnswer(run) {
  const row = element("li", { className: "assistant writing" });
  const feed = follow(`${chatUrl(chatId)}/stream`, {
    headers,
    lastEventId: `${run}:0`,
    onEvent({ data }) {
      if (data.type === "text-delta") row.append(data.delta);
      if (data === "[DONE]") feed.close();
    },
  });
  return { run, row, feed };
}

function draw() {
  const storedTexts = new Map(stored.messages.map((message) => [message.id, textOf(message)]));
  const waiting = unsent.filter(({ message }) => storedTexts.get(message.id) !== textOf(message));
  $("messages").replaceChildren(
    ...stored.messages.map(messageRow),
    ...(answer ? [answer.row] : []),
    ...waiting.map(({ message }) => element("li", { className: "user unsent" }, textOf(message))),
  );
  $("pictures").replaceChildren(...pictures.map(picture));
  $("notice").textContent = failure || stored.error || "";
  $("stop").hidden = !answer;
  $("retry").hidden = !unsent.length && (Boolean(answer) || !stored.messages.length);
}

const picture = ({ url, filename }) => element("img", { src: url, alt: filename ?? "A picture" });

function messageRow(message) {
  const { id, role, parts, version, versions = [] } = message;
  const files = parts.filter((part) => part.type === "file");
  const row = element("li", { className: role }, ...files.map(picture), textOf(message));
  if (message.status) row.dataset.status = message.status;
  const edit = () => {
    const text = prompt("Message", textOf(message));
    return text && send({ message: { id, role, parts: [...files, { type: "text", text }] } });
  };
  if (role === "user") row.append(button("Edit", "✎", edit));
  const at = versions.indexOf(version);
  const show = (version) => () => request(chatUrl(chatId), "PATCH", { version });
  if (at > 0) row.append(button("Earlier version", "‹", show(versions[at - 1])));
  if (at + 1 < versions.length) row.append(button("Later version", "›", show(versions[at + 1])));
  return row;
}

// Posts go out one at a time. One that fails stays first in line, and is safe to send again.
let sending = Promise.resolve();
function send(...posts) {
  unsent.push(...posts);
  draw();
  const flush = async () => {
    for (; unsent.length; unsent.shift()) {
      const response = await request("/api/chat", "POST", { id: chatId, ...unsent[0] }).catch(giveBack);
      response.body.cancel(); // The answer goes on, and this window follows it as any other would.
      history.replaceState(null, "", pageUrl(chatId));
      await loadChat();
    }
  };
  return (sending = sending.then(flush, flush));
}

// Sending a refused message again would not help, so its text returns to the input.
function giveBack(error) {
  if ([400, 409, 413].includes(error.status)) {
    const input = $("ask").message;
    input.value = `${textOf(unsent.shift().message)} ${input.value}`.trim();
  }
  throw error;
}

$("ask").onsubmit = reporting((event) => {
  event.preventDefault();
  const text = event.target.message.value;
  const parts = [...pictures, ...(text.trim() ? [{ type: "text", text }] : [])];
  [event.target.message.value, pictures] = ["", []];
  return parts.length && send({ message: { id: newId(), role: "user", parts } });
});
$("ask").onpaste = ({ clipboardData }) => {
  for (const file of [...clipboardData.files].filter(({ type }) => type.startsWith("image/"))) {
    const reader = new FileReader();
    reader.onload = () => {
      pictures.push({ type: "file", mediaType: file.type, filename: file.name, url: reader.result });
      draw();
    };
    reader.readAsDataURL(file);
  }
};
$("retry").onclick = reporting(() => {
  const message = stored.messages.findLast(({ role }) => role === "user");
  return unsent.length ? send() : send({ message, trigger: "regenerate-message" });
});
// Closing the connection would leave the answer going, as a reload does.
$("stop").onclick = reporting(() => request(`${chatUrl(chatId)}/stop`, "POST"));
$("search").oninput = loadList;
$("more").onclick = () => loadList((listed += 100));

const loadAll = () => Promise.all([loadList(), loadChat()]);
follow("/api/chat?follow=true", {
  headers,
  onEvent: ({ type, data }) => (type === "chat" && data.id !== chatId ? loadList() : loadAll()),
  onStatus: (status, error) => (error ? report(error) : status === "open" && loadAll()),
});
