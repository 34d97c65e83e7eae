// The AI SDK's own chat client, worked from outside: each line of stdin is a command, and gets one
// line of stdout. What `useChat` adds to `AbstractChat` is only a state that React can watch.
import { createInterface } from "node:readline";
import { Agent, setGlobalDispatcher } from "undici";
import { resumingFetch } from "../../browser/arbiter.js";

// Idle connections are dropped before gunicorn drops them. Node keeps them for 4 s, and fails a
// request that meets the close, where a browser would send it again.
setGlobalDispatcher(new Agent({ keepAliveTimeout: 500 }));

const chats = [];

class State {
  status = "ready";
  error = undefined;
  constructor(messages) {
    this.messages = messages;
  }
  snapshot = structuredClone.bind(globalThis);
  pushMessage = (message) => (this.messages = [...this.messages, this.snapshot(message)]);
  popMessage = () => (this.messages = this.messages.slice(0, -1));
  replaceMessage = (at, message) =>
    (this.messages = this.messages.map((each, n) => (n === at ? this.snapshot(message) : each)));
}

const commands = {
  async open({ sdk, id, messages, api, headers, resumeAt, resuming }) {
    const { AbstractChat, DefaultChatTransport } = await import(sdk);
    const prepareReconnectToStreamRequest = resumeAt ? () => ({ api: resumeAt }) : undefined;
    const fetch = resuming ? resumingFetch : undefined;
    const options = { api, headers, fetch, prepareReconnectToStreamRequest };
    const transport = new DefaultChatTransport(options);
    const chat = new (class extends AbstractChat {})({ id, transport, state: new State(messages) });
    return chats.push({ chat, calls: 0 }) - 1;
  },
  // It does not wait, so that a test can act in mid-answer.
  call({ number, method, args }) {
    const opened = chats[number];
    opened.calls++;
    opened.chat[method](...args).finally(() => opened.calls--);
    return null;
  },
  look({ number }) {
    const { chat, calls } = chats[number];
    const error = chat.error?.message ?? null;
    return { busy: calls > 0, status: chat.status, error, messages: chat.messages };
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const { command, ...given } = JSON.parse(line);
  console.log(JSON.stringify(await commands[command](given)));
}
process.exit();
