// The three AG-UI clients, each used as its own docs show, and worked from outside as in chat.js.
import { randomUUID } from "node:crypto";
import { HttpAgent } from "@ag-ui/client";
import { resumingFetch } from "../../browser/arbiter.js";
import { serve } from "./commands.js";

const LOCATE = { name: "page", description: "Runs in the page" };
const said = (content) => ({ id: randomUUID(), role: "user", content });

const clients = {
  http({ url, threadId, headers, forwardedProps }) {
    const agent = new HttpAgent({ url, threadId, headers, fetch: resumingFetch });
    const run = (more) => agent.runAgent({ forwardedProps, ...more });
    return {
      send(content) {
        agent.addMessage(said(content));
        return run();
      },
      answer: (payload) => run({ resume: resolved(agent, payload) }),
      reload: () => run(),
      look: () => ({ ...agent, asked: agent.pendingInterrupts }),
    };
  },

  async copilotkit({ url, threadId, headers, forwardedProps }, fail) {
    const { CopilotKitCore } = await import("@copilotkit/core");
    globalThis.window ??= globalThis; // It asks for `/info` only in a browser.
    const tools = [{ ...LOCATE, handler: async () => "from the page" }];
    const core = new CopilotKitCore({ runtimeUrl: url, headers, properties: forwardedProps, tools });
    core.subscribe({ onError: ({ error }) => fail(error) });
    core.connect?.();
    while (core.runtimeConnectionStatus !== "connected") await new Promise((go) => setTimeout(go, 20));
    const agent = core.getAgent("default");
    agent.threadId = threadId;
    return {
      send(content) {
        agent.addMessage(said(content));
        return core.runAgent({ agent });
      },
      answer: (payload) => core.runAgent({ agent, resume: resolved(agent, payload) }),
      reload: () => core.connectAgent({ agent }),
      stop: () => core.stopAgent({ agent }),
      look: () => ({ ...agent, asked: agent.pendingInterrupts }),
    };
  },

  async tanstack({ url, threadId, headers, forwardedProps }, fail) {
    const { ChatClient, fetchServerSentEvents } = await import("@tanstack/ai-client");
    const { toolDefinition } = await import("@tanstack/ai/client");
    const connection = fetchServerSentEvents(url, { headers, cancelUrl: `${url}/stop` });
    const tools = [toolDefinition(LOCATE).client(() => "from the page")];
    const client = new ChatClient({ threadId, connection, forwardedProps, tools, onError: fail });
    const text = (parts) => parts.map((part) => (part.type === "text" ? part.content : "")).join("");
    return {
      send: (content) => client.sendMessage(content),
      answer: (payload) => client.getInterrupts()[0].resolveInterrupt(payload),
      stop: () => client.stop(),
      look: () => ({
        messages: client.getMessages().map((each) => ({ ...each, content: text(each.parts) })),
        asked: client.getInterrupts(),
        isLoading: client.getIsLoading(),
      }),
    };
  },
};

function resolved(agent, payload) {
  return agent.pendingInterrupts.map(({ id }) => ({ interruptId: id, status: "resolved", payload }));
}

const tabs = [];
const warnings = [];
console.warn = console.error = (...words) => warnings.push(words.join(" "));

await serve({
  async open({ client, ...options }) {
    const tab = { calls: 0, error: null, fail: (error) => (tab.error = String(error?.message)) };
    return tabs.push(Object.assign(tab, await clients[client](options, tab.fail))) - 1;
  },
  call({ number, method, args }) {
    const tab = tabs[number];
    [tab.calls, tab.error] = [tab.calls + 1, null];
    (async () => tab[method](...args))()
      .catch(tab.fail)
      .finally(() => tab.calls--);
    return null;
  },
  look({ number }) {
    const { calls, error, look } = tabs[number];
    const { messages, state = null, asked, isLoading } = look();
    return { busy: calls > 0 || Boolean(isLoading), error, messages, state, asked };
  },
  // `HttpAgent` checks each event's shape, and then their order with AG-UI's verifier.
  async verify({ events, messages }) {
    const text = events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join("");
    const fetch = async () => new Response(text, { headers: { "Content-Type": "text/event-stream" } });
    const agent = new HttpAgent({ url: "unused", fetch, initialMessages: messages });
    warnings.length = 0;
    await agent.runAgent().catch((error) => warnings.push(String(error)));
    return { messages: agent.messages, faults: warnings.filter((each) => !/state patch/.test(each)) };
  },
});
