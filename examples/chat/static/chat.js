// The server has the chat, and this page only shows it. So after a reload and in a second tab it
// does the same: load the messages, and follow the answer if one is due.

import { follow } from "/arbiter/arbiter.js";

const $ = (id) => document.getElementById(id);
const newId = () => crypto.getRandomValues(new BigUint64Array(1))[0].toString(36);
const chatId = new URLSearchParams(location.search).get("chat") || newId();
const chatUrl = (id) => `/api/chat/${encodeURIComponent(id)}`;
const pageUrl = (id) => `/?chat=${encodeURIComponent(id)}`;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children); // A string stays text.
  return made;
}

function bubble({ role, parts }) {
  const texts = parts.filter((part) => part.type === "text").map((part) => part.text);
  return element("li", { className: role }, ...texts);
}

async function request(url, options) {
  const response = await fetch(url, options);
  if (response.status === 401) location.reload(); // Logged out in another tab.
  if (response.ok || response.status === 404) return response;
  const refusal = await response.json().catch(() => ({}));
  throw new Error(refusal.error ?? `The server answered ${response.status}.`);
}

async function showChats() {
  const { chats } = await (await request("/api/chat")).json();
  const rows = chats.map(({ id, title }) => {
    const onclick = async () => {
      await request(chatUrl(id), { method: "DELETE" });
      if (id === chatId) location.assign("/");
      else await showChats();
    };
    const link = element("a", { href: pageUrl(id), ariaCurrent: id === chatId }, title || "Untitled");
    return element("li", {}, link, element("button", { ariaLabel: `Delete ${title}`, onclick }, "×"));
  });
  $("chats").replaceChildren(...rows);
}

async function showMessages() {
  const response = await request(chatUrl(chatId));
  const { messages, error } = response.ok ? await response.json() : { messages: [] };
  $("messages").replaceChildren(...messages.map(bubble));
  $("notice").textContent = error ?? "";
  return messages;
}

// Shows the latest answer as it comes, and returns its id, or nothing if there is none.
function showAnswer() {
  const answer = $("messages").appendChild(element("li", { className: "assistant writing" }));
  let id;
  [$("send").hidden, $("stop").hidden] = [true, false];
  return new Promise((resolve, reject) => {
    const feed = follow(`${chatUrl(chatId)}/stream`, {
      onEvent({ data }) {
        if (data.type === "start") id = data.messageId;
        if (data.type === "text-delta") answer.append(data.delta);
        if (data === "[DONE]") feed.close();
      },
      onStatus(status, error) {
        $("notice").textContent = status === "connecting" && id ? "Reconnecting…" : "";
        if (status === "closed") error ? reject(error) : resolve(id);
      },
    });
  });
}

// Until the chat has no answer under way.
async function show() {
  await showChats();
  // An answer that ended before its first word leaves no message, and would come for ever.
  const followed = new Set();
  for (let again = true; (await showMessages()).at(-1)?.role === "user" && again; ) {
    const id = await showAnswer();
    again = id && !followed.has(id);
    followed.add(id);
  }
}

async function send(input) {
  const text = input.value;
  const message = { id: newId(), role: "user", parts: [{ type: "text", text }] };
  input.value = "";
  try {
    const messages = [...(await showMessages()), message]; // Another tab may have added some.
    const body = JSON.stringify({ id: chatId, messages, trigger: "submit-message" });
    const headers = { "Content-Type": "application/json" };
    const response = await request("/api/chat", { method: "POST", headers, body });
    response.body.cancel(); // The answer goes on, and this tab follows it as any other would.
  } catch (error) {
    input.value ||= text;
    throw error;
  }
  history.replaceState(null, "", pageUrl(chatId));
  await show();
}

let busy = false;
async function oneAtATime(work) {
  if (busy) return;
  busy = $("send").disabled = true;
  await work().catch((error) => ($("notice").textContent = error.message));
  busy = $("send").disabled = false;
  [$("send").hidden, $("stop").hidden] = [false, true];
}

$("ask").onsubmit = (event) => {
  event.preventDefault();
  oneAtATime(() => send(event.target.message));
};
// Closing the connection would leave the answer going, as a reload does.
$("stop").onclick = () => request(`${chatUrl(chatId)}/stop`, { method: "POST" });
document.onvisibilitychange = () => document.hidden || oneAtATime(show);
oneAtATime(show);
