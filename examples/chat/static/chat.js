// The server has the chat, and this page only shows it. So after a reload, in a second tab and
// after a lost connection it does the same: load the messages, and follow the answer if one is due.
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

async function* chunksOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", read; !(read = await reader.read()).done; ) {
    const lines = (rest + read.value).split("\n");
    rest = lines.pop();
    for (const line of lines) {
      if (line === "data: [DONE]") return;
      if (line.startsWith("data: ")) yield JSON.parse(line.slice(6));
    }
  }
  throw new Error("The answer was cut short.");
}

// Shows an answer as it comes, and returns its id.
async function showAnswer(response) {
  const answer = $("messages").appendChild(element("li", { className: "assistant writing" }));
  let id;
  [$("send").hidden, $("stop").hidden] = [true, false];
  for await (const chunk of chunksOf(response)) {
    if (chunk.type === "start") id = chunk.messageId;
    if (chunk.type === "text-delta") answer.append(chunk.delta);
  }
  return id;
}

// Until the chat has no answer under way. `response` is the one that this tab has just asked for.
async function follow(response) {
  for (let ended, endedBefore; ; response = null) {
    try {
      await showChats();
      if (!response) {
        const unanswered = (await showMessages()).at(-1)?.role === "user";
        // An answer that ended before its first word leaves no message, and would come for ever.
        if (!unanswered || (ended && ended === endedBefore)) return;
        response = await request(`${chatUrl(chatId)}/stream`);
        if (response.status === 204) return;
      }
      [endedBefore, ended] = [ended, await showAnswer(response)];
    } catch {
      $("notice").textContent = "Reconnecting…";
      await new Promise((resolve) => setTimeout(resolve, 1000));
    }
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
    history.replaceState(null, "", pageUrl(chatId));
    const response = await request("/api/chat", { method: "POST", headers, body });
    $("messages").append(bubble(message));
    $("notice").textContent = "";
    await follow(response);
  } catch (error) {
    input.value ||= text;
    $("notice").textContent = error.message;
  }
}

let busy = false;
async function oneAtATime(work) {
  if (busy) return;
  busy = $("send").disabled = true;
  await work();
  busy = $("send").disabled = false;
  [$("send").hidden, $("stop").hidden] = [false, true];
}

$("ask").onsubmit = (event) => {
  event.preventDefault();
  oneAtATime(() => send(event.target.message));
};
// Closing the connection would leave the answer going, as a reload does.
$("stop").onclick = () => request(`${chatUrl(chatId)}/stop`, { method: "POST" });
document.onvisibilitychange = () => document.hidden || oneAtATime(follow);
oneAtATime(follow);
