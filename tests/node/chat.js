// The AI SDK's own chat client, worked from outside. What `useChat` adds to `AbstractChat` is only
// a state that React can watch.
import { openChat, resumingFetch } from "../../browser/arbiter.js";
import { serve } from "./commands.js";

const chats = [];
let posts = 0;
const plainFetch = fetch;
globalThis.fetch = (input, init) => {
  if ((input.method ?? init?.method) === "POST") posts++;
  return plainFetch(input, init);
};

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
  async open({ sdk, id, messages, api, headers, resumeAt, resuming, linked, automatic }) {
    const ai = await import(sdk);
    class Chat extends ai.AbstractChat {
      constructor(options) {
        super({ ...options, state: new State(messages) });
      }
    }
    // As in the SDK's own samples. Version 5 has no approvals.
    const helpers = automatic && {
      sendAutomaticallyWhen: (given) =>
        ai.lastAssistantMessageIsCompleteWithToolCalls(given) ||
        ai.lastAssistantMessageIsCompleteWithApprovalResponses?.(given),
      onToolCall({ toolCall: { dynamic, toolName: tool, toolCallId } }) {
        if (dynamic) return;
        chat.toolsRun = (chat.toolsRun ?? 0) + 1;
        chat.addToolOutput({ tool, toolCallId, output: "from the page" });
      },
    };
    const prepareReconnectToStreamRequest = resumeAt ? () => ({ api: resumeAt }) : undefined;
    const fetch = resuming ? resumingFetch : undefined;
    const options = { api, headers, fetch, prepareReconnectToStreamRequest };
    const chat = linked
      ? openChat(Chat, { id, api, headers, ...helpers })
      : new Chat({ id, transport: new ai.DefaultChatTransport(options), ...helpers });
    return chats.push({ chat, calls: 0 }) - 1;
  },
  posts: () => posts,
  // It does not wait, so that a test can act in mid-answer.
  call({ number, method, args }) {
    const opened = chats[number];
    opened.calls++;
    Promise.allSettled([opened.chat[method](...args)]).then(() => opened.calls--);
    return null;
  },
  look({ number }) {
    const { chat, calls } = chats[number];
    const error = chat.error?.message ?? null;
    const busy = calls > 0 || ["submitted", "streaming"].includes(chat.status);
    return { busy, tools_run: chat.toolsRun ?? 0, status: chat.status, error, messages: chat.messages };
  },
};

await serve(commands);
