// Following Arbiter's streams from a page or from node, so that no event is lost or repeated.

const SILENCE_MS = 75_000;
/** How long a request may take just after the page or the network has come back. */
const HASTE_MS = 1500;
/** A tab asks a quiet leader after this long, and replaces it if the answer takes that long. */
const [ASK_MS, ANSWER_MS] = [500, 900];
const LONGEST_PAUSE_MS = 5000;
const RESUME_FOR_MS = 60_000;
/** How an answer ends on each wire. An error with the code `cut` is only its connection's. */
const LAST_DATA = /^(\[DONE\]$|\{"type":"RUN_(FINISHED"|ERROR","message"))/;
const REFUSALS = 3;
/** How long after a tab's own connection has brought a signal the leader's may bring it again. */
const OVERLAP_MS = 1500;
const RECENT_FRAMES = 10_000;
const GAPS = ["stream.gap", "rotated", "dropped"];
/** A request asks with this header, and the response names what it follows, and for whom. */
const FEED = "X-Arbiter-Feed";
/** The chunk that says that text is withdrawn. The reading ends there, and so begins anew. */
const REWOUND = '{"type":"data-rewound","data":null,"transient":true}';
const OPTION_TYPES = {
  onEvent: ["function"],
  onGap: ["function"],
  onStatus: ["function"],
  lastEventId: ["string", "number"],
  headers: ["object", "function"],
  withCredentials: ["boolean"],
};

/**
 * @typedef {string | URL | (() => string | URL | Promise<string | URL>)} Source
 * @typedef {"connecting" | "open" | "closed"} Status
 *
 * @typedef {object} FeedEvent
 * @property {string} id
 * @property {string} type
 * @property {any} data The JSON's value, or the text if that is no JSON.
 * @property {string} text The data as it was sent.
 *
 * @typedef {object} Options
 * @property {(event: FeedEvent) => void} [onEvent] Gets every event.
 * @property {(event: FeedEvent) => void} [onGap] Also gets those that say that events are gone.
 * @property {(status: Status, error?: Error & {status?: number}) => void} [onStatus]
 * @property {string} [lastEventId] Begin after the event with this id.
 * @property {HeadersInit | (() => HeadersInit | Promise<HeadersInit>)} [headers] Sent with each
 *   request. A function is asked for each, and asked again after a 401.
 * @property {boolean} [withCredentials] Send cookies to another origin.
 *
 * @typedef {{id?: string, event?: string, data?: string, retry?: string, again?: boolean}} Frame
 * @typedef {{from: string | null, frames: Frame[], status: Status}} News
 */

/**
 * Follow a stream until it ends, is refused or is closed.
 * @param {Source} source A URL, or a function that is asked again when its URL is refused.
 * @param {Options} [options]
 * @returns {{close(): void, readonly lastEventId: string}}
 * @throws {TypeError} If the source or an option has the wrong type.
 */
export function follow(source, options = {}) {
  const feed = new Feed(source, options);
  return {
    close: () => feed.close(),
    get lastEventId() {
      return feed.lastEventId;
    },
  };
}

/** One tab's place in a stream. It reads on a connection of its own, or rides on another tab's. */
class Feed {
  /** @type {string | null} */
  #cursor;
  /** @type {string | null} The server's name for where it began, which serves until an id comes. */
  #start = null;
  /** @type {string | undefined} What the first response said that this is. */
  #name;
  /** @type {string | undefined} Whose list this is, if its cursor outlives a change of the list. */
  #reader;
  /** @type {Map<string, Frame>} Each stream's latest viewers, for a tab that begins to ride. */
  #viewers = new Map();
  /** @type {{frame: Frame, at: number}[]} The signals that its own connection has just brought. */
  #signals = [];
  /** @type {Status | undefined} */
  #status;
  /** @type {URL | null} The one that worked last. */
  #url = null;
  /** @type {Attempt | null} This tab's own connection. */
  #own = null;
  /** @type {AbortController | null} The pause after a failure, while it lasts. */
  #rest = null;
  /** @type {Tabs | null} */
  #tabs = null;
  #failures = 0;
  #refusals = 0;
  #renewedAt = 0;
  #source;
  #options;

  /** @param {Source} source @param {Options} options @param {Feed} [earlier] One to go on from. */
  constructor(source, options, earlier) {
    check(source, options);
    this.#source = typeof source === "function" ? source : absolute(source);
    this.#options = options;
    this.#cursor = `${earlier?.lastEventId || options.lastEventId || ""}` || null;
    if (earlier) [this.#name, this.#reader] = [earlier.#name, earlier.#reader];
    page().watchers.add(this.#onPageChange);
    this.#connect();
  }

  get lastEventId() {
    return this.#cursor ?? "";
  }

  /** @param {Error} [error] */
  close(error) {
    page().watchers.delete(this.#onPageChange);
    this.#stop();
    this.#share(null);
    this.#report("closed", error);
  }

  #onPageChange = () => {
    if (page().asleep) {
      this.#stop();
      return this.#share(null);
    }
    if (page().wasAsleep) this.#report("connecting");
    this.#tabs?.askToRenew();
    this.#renew();
  };

  /** A connection that was cut in silence looks like an idle one, so only a new one can tell. */
  #renew() {
    [this.#failures, this.#renewedAt] = [0, Date.now()];
    this.#stop();
    this.#goOn();
  }

  #goOn() {
    if (this.#tabs) this.#tabs.stand();
    else this.#connect();
  }

  #stop() {
    this.#disconnect();
    this.#rest?.abort();
    this.#rest = null;
  }

  #disconnect() {
    this.#own?.end();
    this.#own = null;
  }

  async #connect() {
    if (this.#own || this.#rest || this.#status === "closed" || page().asleep) return;
    const attempt = new Attempt();
    this.#own = attempt;
    await null; // The caller's handlers may use what `follow` has yet to return.
    if (this.#status === undefined) this.#report("connecting");
    const error = await this.#read(attempt).catch((error) => error);
    if (this.#own !== attempt) return;
    this.#disconnect();
    if (error instanceof Refusal) {
      this.#url = null;
      const mayChange =
        typeof this.#source === "function" ||
        (typeof this.#options.headers === "function" && error.status === 401);
      if (!mayChange || ++this.#refusals === REFUSALS) return this.close(error);
      if (this.#refusals === 1) return void this.#connect(); // Tickets and tokens simply expire.
    }
    await this.#restAfterFailure(attempt.retryMs);
  }

  /** Meanwhile another tab may lead, since the fault may be this tab's alone. @param {number} ms */
  async #restAfterFailure(ms) {
    const rest = new AbortController();
    this.#rest = rest;
    this.#take([], "connecting");
    this.#tabs?.resign();
    await pause(this.#failures++, rest.signal, ms);
    if (rest.signal.aborted) return;
    this.#rest = null;
    this.#goOn();
  }

  /** Take what one connection brings, until it ends. @param {Attempt} attempt */
  async #read(attempt) {
    // A quick change of connection is not worth a change of status.
    const slow = setTimeout(() => this.#own === attempt && this.#take([], "connecting"), HASTE_MS);
    const [url, response] = await this.#request(attempt).finally(() => clearTimeout(slow));
    if (this.#own !== attempt) return;
    if (response.status === 204) return this.close();
    [this.#url, this.#refusals] = [url, 0];
    this.#recognise(response, url);
    for await (const frames of attempt.frames(response)) {
      if (this.#own !== attempt) return;
      // A server that cannot serve now sends a lone `retry:`, so that EventSource tries again.
      if (frames.length && frames.every(isLoneRetry)) continue;
      const at = Date.now();
      this.#signals = this.#signals.filter((each) => each.at > at - OVERLAP_MS);
      for (const frame of frames) if (isSignal(frame)) this.#signals.push({ frame, at });
      this.#take(frames, "open");
      this.#ride();
    }
  }

  /** @param {Attempt} attempt @returns {Promise<[URL, Response]>} */
  async #request(attempt) {
    const { headers: given, withCredentials } = this.#options;
    const url = this.#url ?? absolute(await attempt.ask(this.#source));
    const fields = await attempt.ask(given);
    let headers;
    try {
      headers = headersOf(fields);
    } catch (error) {
      this.close(/** @type {Error} */ (error));
      throw error;
    }
    headers.set("Accept", "text/event-stream");
    headers.set(FEED, "?");
    if (this.#cursor) headers.set("Last-Event-ID", this.#cursor);
    const credentials = withCredentials ? "include" : "same-origin";
    return [url, await attempt.fetch(url, { headers, credentials }, this.#renewedAt)];
  }

  /**
   * After a change of login the same URL is another stream, in which the cursor means nothing.
   * Only a named reader's list may change.
   * @param {Response} response @param {URL} url
   */
  #recognise(response, url) {
    const [name, sharing, start, reader] = response.headers.get(FEED)?.split(" ") ?? [];
    if (!name) return;
    if (name !== this.#name && (!this.#name || (reader && reader === this.#reader))) {
      this.#name = name;
      this.#reader = reader;
      this.#viewers.clear();
    }
    if (name !== this.#name)
      return this.close(new Error("The URL now leads to another stream. Has the login changed?"));
    this.#start = start ? `start ${start}` : null;
    const plain = new URL(url);
    plain.searchParams.delete("ticket");
    // A server that names the start has put all else that matters in the URL into `sharing`.
    const address = start ? url.origin + url.pathname.replace(/\/\d+(?=\/|$)/g, "/") : plain;
    const canShare = sharing && globalThis.navigator?.locks && globalThis.location;
    this.#share(canShare ? `arbiter tabs ${name} ${sharing} ${address}` : null);
  }

  /** Join the tabs of this name, and leave any others. @param {string | null} name */
  #share(name) {
    if (name === this.#tabs?.name) return;
    this.#tabs?.leave();
    this.#tabs = null;
    if (!name) return;
    this.#tabs = new Tabs(name, {
      canLead: () => !this.#rest && (this.#own?.isOpen ?? true),
      onAsked: () =>
        this.#own?.isOpen ? this.#take([...this.#viewers.values()], "open") : this.#connect(),
      onNews: () => this.#ride(),
      onNoLeader: () => this.#own || this.#report("connecting"),
      onRenew: () => this.#renew(),
    });
  }

  /** The cursor only moves over news that starts exactly there. Else the server has to say. */
  #ride() {
    const frames = this.#tabs?.framesAfter(this.#cursor ?? this.#start);
    if (frames) {
      this.#disconnect();
      this.#take(
        frames.filter((frame) => !this.#hasHad(frame)),
        "open",
      );
    } else this.#connect();
    this.#tabs?.queue();
  }

  /**
   * Whether the leader's frame is a signal that this tab's own connection has brought, or a repeated
   * list of viewers that may be older than that connection's. Neither has an id to tell by.
   * @param {Frame} frame
   */
  #hasHad(frame) {
    if (!isSignal(frame)) return false;
    const index = this.#signals.findIndex(
      ({ frame: { event, data }, at }) =>
        at > Date.now() - OVERLAP_MS &&
        event === frame.event &&
        (frame.again || data === frame.data),
    );
    if (index >= 0 && !frame.again) this.#signals.splice(index, 1);
    return index >= 0;
  }

  /** @param {Frame[]} frames @param {Status} status */
  #take(frames, status) {
    if (frames.length) this.#failures = 0;
    this.#tabs?.tell({ from: this.#cursor ?? this.#start, frames, status });
    this.#report(status);
    for (const { id, event, data: text } of frames) {
      if (this.#status === "closed") return;
      this.#cursor = id ?? this.#cursor;
      if (text === undefined) continue;
      const taken = { id: this.#cursor ?? "", type: event || "message", data: valueIn(text), text };
      if (event === "stream.viewers") {
        const stream = taken.data?.stream ?? "";
        if (this.#viewers.get(stream)?.data === text) continue;
        this.#viewers.set(stream, { event, data: text, again: true });
      }
      if (GAPS.includes(taken.type)) safely(() => this.#options.onGap?.(taken));
      safely(() => this.#options.onEvent?.(taken));
    }
  }

  /** @param {Status} status @param {Error} [error] */
  #report(status, error) {
    if (status === this.#status || this.#status === "closed") return;
    this.#status = status;
    safely(() => this.#options.onStatus?.(status, error));
  }
}

/**
 * The tabs that follow one feed. The leader holds the lock of the current term, reads, and tells
 * the others. A leader that hangs keeps its lock, so the others begin the next term, which has a
 * new one. Every message names its term, and a tab that hears of a later term moves to it.
 *
 * A hidden tab's timers are slowed, so the leader needs none: it answers when it is asked. The
 * others set theirs from its messages, since only chains of timers are slowed to one a minute.
 */
class Tabs {
  #term = 0;
  #leads = false;
  /** @type {AbortController | null} This tab's request for the lock, granted or not. */
  #claim = null;
  /** @type {News | null} What the leader has told, without a break, and this tab has not taken. */
  #news = null;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #watch;
  #channel;
  #feed;

  /**
   * @param {string} name
   * @param {{canLead(): boolean, onAsked(): void, onNews(): void, onNoLeader(): void,
   *   onRenew(): void}} feed
   */
  constructor(name, feed) {
    this.name = name;
    this.#feed = feed;
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data }) => this.#hear(data.term, data.message);
  }

  /** Read for all if this tab leads, and else wait for the leader or for the lock. */
  stand() {
    if (this.#leads) this.#feed.onAsked();
    else this.queue();
  }

  /** Ask for this term's lock, unless this tab is in no state to read for the others. */
  queue() {
    if (this.#claim || !this.#feed.canLead()) return;
    this.#claim = new AbortController();
    const { signal } = this.#claim;
    const lead = () => {
      if (signal.aborted) return;
      clearTimeout(this.#watch);
      [this.#leads, this.#news] = [true, null];
      const released = new Promise((release) => signal.addEventListener("abort", release));
      this.#feed.onAsked();
      return released;
    };
    navigator.locks.request(`${this.name} ${this.#term}`, { signal }, lead).catch(lead);
    this.#post("ask");
    this.#watchLeader();
  }

  resign() {
    clearTimeout(this.#watch);
    this.#claim?.abort();
    [this.#leads, this.#claim, this.#news] = [false, null, null];
  }

  leave() {
    this.resign();
    this.#channel.close();
  }

  askToRenew() {
    if (!this.#leads) this.#post("renew");
  }

  /** @param {News} news */
  tell(news) {
    if (this.#leads) this.#post(news);
  }

  /** Take the news that follows a place, or null if there is a hole. @param {string | null} place */
  framesAfter(place) {
    const news = this.#news;
    if (!news) return null;
    const start = news.from === place ? 0 : news.frames.findLastIndex(({ id }) => id === place) + 1;
    // A tab that is ahead waits for the leader. Ids that are not numbers compare as false.
    if (!start && news.from !== place)
      return Number(endOf(news) ?? NaN) < Number(place) ? [] : null;
    this.#news = null;
    return news.frames.slice(start);
  }

  /** @param {News | "ask" | "renew"} message */
  #post(message) {
    this.#channel.postMessage({ term: this.#term, message });
  }

  /** @param {number} term @param {News | "ask" | "renew"} message */
  #hear(term, message) {
    if (term > this.#term) this.#enter(term);
    if (message === "renew") return this.#feed.onRenew();
    if (message === "ask") return this.#leads && this.#feed.onAsked();
    if (this.#leads || term < this.#term) return;
    if (message.status !== "open") {
      this.#news = null;
      return this.#feed.onNoLeader();
    }
    const known = this.#news;
    const continues = known && endOf(known) === message.from && known.frames.length < RECENT_FRAMES;
    this.#news = continues ? { ...known, frames: known.frames.concat(message.frames) } : message;
    this.#watchLeader();
    this.#feed.onNews();
  }

  /** @param {number} term */
  #enter(term) {
    this.resign();
    this.#term = term;
    this.queue();
  }

  /** Only a leader whose connection is open answers, so one that cannot connect is replaced too. */
  #watchLeader() {
    const replace = () => {
      this.#enter(this.#term + Number(this.#feed.canLead()));
      this.#feed.onNoLeader();
    };
    clearTimeout(this.#watch);
    this.#watch = setTimeout(() => {
      this.#post("ask");
      this.#watch = setTimeout(replace, ANSWER_MS);
    }, ASK_MS);
  }
}

/** `follow` with the interface of `EventSource`, for htmx and Turbo. */
export class ArbiterSource extends EventTarget {
  static CONNECTING = 0;
  static OPEN = 1;
  static CLOSED = 2;
  /** @type {Map<ArbiterSource, Feed>} Those that have closed, and that htmx is about to replace. */
  static #replaced = new Map();
  CONNECTING = 0;
  OPEN = 1;
  CLOSED = 2;
  readyState = 0;
  /** @type {((event: Event) => void) | null} */
  onopen = null;
  /** @type {((event: MessageEvent) => void) | null} */
  onmessage = null;
  /** @type {((event: Event) => void) | null} */
  onerror = null;
  /** @type {Feed} */
  #feed;

  /**
   * @param {Source} source
   * @param {Pick<Options, "headers" | "lastEventId" | "withCredentials">} [options]
   * @throws {TypeError} If the source or an option has the wrong type.
   */
  constructor(source, options = {}) {
    super();
    check(source, options);
    const { headers, lastEventId, withCredentials = false } = options;
    this.url = typeof source === "function" ? "" : absolute(source).href;
    this.withCredentials = withCredentials;
    this.addEventListener("open", (event) => this.onopen?.(event));
    this.addEventListener("message", (event) => this.onmessage?.(/** @type {any} */ (event)));
    this.addEventListener("error", (event) => this.onerror?.(event));
    const [earlier, itsFeed] =
      [...ArbiterSource.#replaced].find(([{ url }]) => url === this.url) ?? [];
    earlier?.close();
    /** @type {Options} */
    const handlers = {
      onEvent: ({ id, type, text }) =>
        this.dispatchEvent(new MessageEvent(type, { data: text, lastEventId: id })),
      onStatus: (status) => this.#enter(["connecting", "open", "closed"].indexOf(status)),
    };
    const given = { headers, lastEventId, withCredentials, ...handlers };
    this.#feed = new Feed(source, given, itsFeed);
  }

  close() {
    ArbiterSource.#replaced.delete(this);
    this.readyState = this.CLOSED;
    this.#feed.close();
  }

  /**
   * htmx answers a close with an event, and then with a new source for the same rows. Only that
   * source goes on from this one's place. Whoever else makes a new one wants it from the start.
   * @param {number} state
   */
  #enter(state) {
    if (state === this.readyState) return;
    this.readyState = state;
    const note = (/** @type {any} */ { detail }) => {
      if (state === this.CLOSED && detail.source === this)
        ArbiterSource.#replaced.set(this, this.#feed);
    };
    globalThis.addEventListener?.("htmx:sseError", note, true);
    this.dispatchEvent(new Event(state === this.OPEN ? "open" : "error"));
    globalThis.removeEventListener?.("htmx:sseError", note, true);
  }
}

/**
 * A `fetch` for the AI SDK's chat transport, and for AG-UI's `HttpAgent`. An answer that is cut
 * goes on from its last id.
 * @param {RequestInfo | URL} input @param {RequestInit} [init]
 * @returns {Promise<Response>}
 */
export async function resumingFetch(input, init) {
  const request = new Request(input, init);
  const again = await resumption(request.clone());
  const stopped = new AbortController();
  // The caller's own, since a Request's signal follows it only until the Request is collected.
  const signal = init?.signal ?? request.signal;
  signal.throwIfAborted();
  signal.addEventListener("abort", () => stopped.abort(signal.reason));
  const first = new AbortController();
  stopped.signal.addEventListener("abort", () => first.abort(stopped.signal.reason));
  const response = await fetch(request, { signal: first.signal });
  if (!again || !isStream(response)) return response;
  const texts = wholeAnswer(response, first, again, stopped.signal);
  const body = new ReadableStream({
    async pull(controller) {
      const { done, value } = await texts.next();
      if (done) controller.close();
      else controller.enqueue(new TextEncoder().encode(value));
    },
    cancel: (reason) => stopped.abort(reason),
  });
  return new Response(body, response);
}

/**
 * The request that goes on with an answer. The AI SDK has a route for that. AG-UI posts again.
 * @param {Request} request
 */
async function resumption(request) {
  const url = new URL(request.url);
  const init = { headers: new Headers(request.headers), credentials: request.credentials };
  const body = await request.text();
  const { id, threadId, runId } = valueIn(body) ?? {};
  if (id === undefined && threadId && runId)
    return { url, init: { ...init, method: "POST", body } };
  init.headers.delete("Content-Type");
  if (request.method === "GET") return { url, init };
  url.pathname = `${url.pathname.replace(/\/$/, "")}/${encodeURIComponent(id)}/stream`;
  return typeof id === "string" ? { url, init } : null;
}

/**
 * An event's id is on its last chunk, so chunks are held back until one has an id.
 * @param {Response} opened @param {AbortController} itsFetch
 * @param {{url: URL, init: RequestInit & {headers: Headers}}} again @param {AbortSignal} signal
 */
async function* wholeAnswer(opened, itsFetch, { url, init }, signal) {
  /** @type {Response | null} */
  let response = opened;
  let [lastData, heardAt] = ["", Date.now()];
  for (let failures = 0; ; failures++) {
    const attempt = new Attempt(signal, response ? itsFetch : undefined);
    try {
      response ??= await attempt.fetch(url, init, page().changedAt);
      if (response.status === 204) {
        if (["finish", "abort", "error"].includes(valueIn(lastData)?.type)) return;
        throw new Refusal("The answer is gone.");
      }
      let held = "";
      for await (const frames of attempt.frames(response)) {
        [failures, heardAt] = [0, Date.now()];
        for (const { id, data } of frames) {
          if (data === undefined) continue;
          held += `data: ${data}\n\n`;
          if (LAST_DATA.test(data)) return void (yield held);
          if (id === undefined) continue;
          init.headers.set("Last-Event-ID", id);
          yield held;
          [held, lastData] = ["", data];
        }
      }
    } catch (error) {
      if (error instanceof Refusal) throw error;
    } finally {
      attempt.end();
    }
    signal.throwIfAborted();
    if (failures && Date.now() - Math.max(heardAt, page().changedAt) > RESUME_FOR_MS)
      throw new Error("The answer was cut short.");
    response = null;
    await pause(failures, signal);
  }
}

/**
 * @typedef {object} ChatOptions All others, such as `onToolCall`, go to the SDK's class.
 * @property {string} id The chat's id.
 * @property {string | URL} [api] Where the blueprint is. The default is `/api/chat`.
 * @property {Options["headers"]} [headers]
 * @property {boolean} [withCredentials]
 *
 * @typedef {object} ChatControls
 * @property {() => Promise<void>} stop End the answer on the server, and so in every window.
 * @property {(version: string) => Promise<void>} showVersion Switch to one of a message's `versions`.
 * @property {() => void} close Let go of the server. An answer under way goes on there.
 */

/**
 * Make an AI SDK chat that keeps in step with a `chat_blueprint(history="server")`. It loads its
 * messages, sends only what is new, resumes, and shows turns from other windows as they stream.
 * @template T
 * @param {new (options: any) => T} Chat The SDK's class, such as `Chat` of `@ai-sdk/react`.
 * @param {ChatOptions & Record<string, any>} options
 * @returns {T & ChatControls}
 * @throws {TypeError} If the class or the id is missing, or an option has the wrong type.
 */
export function openChat(Chat, options) {
  if (typeof Chat !== "function" || typeof options?.id !== "string")
    throw new TypeError("openChat takes the AI SDK's Chat class, and options with an id.");
  return new ChatLink(Chat, options).chat;
}

/**
 * An SDK chat's transport. Writes go out one at a time, in order. Whenever the chat is idle, it is
 * set to what is stored, so no race between windows outlasts an answer.
 */
class ChatLink {
  /** This tells the SDK that a resumed answer begins again from its first part. */
  resumeStreamIsReplay = true;
  /** @type {any} */
  chat;
  /** @type {Promise<unknown>} The last write. */
  #writes = Promise.resolve();
  /** @type {Promise<unknown>} The last call of the page's to have reached the transport. */
  #calls = Promise.resolve();
  #onSend = () => {};
  /** How many writes and resumptions are under way. */
  #pending = 0;
  /** It moves with each write and each load, so that a load can tell if it is out of date. */
  #epoch = 0;
  /** @type {Map<string, any>} The user's messages that the server has not taken, by id. */
  #unsent = new Map();
  /** @type {Refusal | undefined} Why the last write failed. */
  #failure;
  #running = "";
  #closed = new AbortController();
  /** @type {() => Promise<void>} */
  #stopReading;
  #api;
  #url;
  #access;

  /** @param {any} Chat @param {ChatOptions & Record<string, any>} options */
  constructor(Chat, { api = "/api/chat", headers, withCredentials, ...options }) {
    this.#access = { headers, withCredentials };
    check(api, this.#access);
    this.#api = absolute(api).href.replace(/\/$/, "");
    this.#url = `${this.#api}/${encodeURIComponent(options.id)}`;
    const onFinish = (/** @type {unknown} */ end) => {
      setTimeout(() => this.#load());
      options.onFinish?.(end);
    };
    const chat = new Chat({ ...options, onFinish, transport: this });
    this.chat = chat;
    this.#stopReading = chat.stop;
    const feed = follow(`${this.#api}?follow=true`, {
      ...this.#access,
      onEvent: ({ type, data }) => (type !== "chat" || data.id === options.id) && this.#load(),
      onStatus: (status, error) => (error ? this.#show(error) : status === "open" && this.#load()),
    });
    if (!options.experimental_queue)
      for (const name of ["sendMessage", "regenerate"]) chat[name] = this.#inTurn(chat[name]);
    chat.stop = this.#inTurn(() => this.#write(() => this.#fetch("POST", `${this.#url}/stop`)));
    chat.showVersion = async (/** @type {string} */ version) => {
      await this.#write(() => this.#fetch("PATCH", this.#url, { version }));
    };
    chat.close = () => {
      this.#closed.abort();
      feed.close();
      this.#stopReading();
    };
    this.#load();
  }

  /** @param {any} request */
  async sendMessages({ messages, trigger, messageId, abortSignal, body, headers }) {
    // A decision may be about an answer after which somebody has written into the chat.
    const named = messages.findLast((/** @type {any} */ each) => each.id === messageId);
    const message = named ?? messages.at(-1);
    const isNew = message.role === "user" && trigger === "submit-message";
    // What was too large or malformed would fail again. Other failures go before a new message.
    if (isNew && [400, 413].includes(this.#failure?.status ?? 0)) this.#unsent.clear();
    const fields = { ...body, id: this.chat.id };
    if (isNew) this.#unsent.set(message.id, message);
    // The answer before a message may have results of the page's tools that have not been sent.
    const before = messages.at(-2)?.parts?.some((/** @type {any} */ part) => part.toolCallId);
    const news = isNew && before ? { messages: messages.slice(-2) } : { message };
    const sent = { ...fields, trigger, messageId, ...news };
    const posted = this.#write(async () => {
      for (const [id, earlier] of this.#unsent) {
        if (id === message.id) break;
        await (
          await this.#fetch("POST", this.#api, { ...fields, message: earlier })
        ).body?.cancel();
        this.#unsent.delete(id);
      }
      const response = await this.#fetch("POST", this.#api, sent, headers).catch((error) => {
        // Another window has answered these calls first. An abort is not followed by a new post.
        const isLate = error.status === 409 && !isNew && trigger === "submit-message";
        throw isLate ? new DOMException("", "AbortError") : error;
      });
      this.#unsent.delete(message.id);
      return response;
    });
    return chunksOf(posted, abortSignal);
  }

  /** @param {any} request */
  async reconnectToStream({ abortSignal = this.#closed.signal }) {
    const from = this.#running ? { "Last-Event-ID": `${this.#running}:0` } : undefined;
    return chunksOf(this.#fetch("GET", `${this.#url}/stream`, undefined, from), abortSignal);
  }

  /** Make a call wait for the one before, and stop reading that one's answer. @param {Function} call */
  #inTurn(call) {
    return async (/** @type {unknown[]} */ ...given) => {
      /** @type {Promise<unknown> | undefined} */
      let finished;
      this.#pending++;
      this.#epoch++;
      this.#calls = this.#calls.then(async () => {
        do await this.#stopReading();
        while (this.#isReading && (await new Promise((go) => setTimeout(go, 5, true))));
        await new Promise((reached) => {
          this.#onSend = () => reached(null);
          finished = call(...given);
          finished?.then(reached, reached);
        });
      });
      await this.#calls;
      this.#pending--;
      await finished?.finally(() => this.#load());
    };
  }

  /** @template T @param {() => Promise<T>} work */
  async #write(work) {
    this.#pending++;
    this.#epoch++;
    const done = this.#writes.then(work);
    this.#writes = done.then(
      () => (this.#failure = undefined),
      (error) => (this.#failure = error.name === "AbortError" ? undefined : error),
    );
    this.#onSend();
    await this.#writes;
    this.#pending--;
    setTimeout(() => this.#load());
    return done;
  }

  get #isReading() {
    return ["submitted", "streaming"].includes(this.chat.status);
  }

  /** Show what is stored, and follow any answer under way. Each end of a request calls this. */
  async #load(failures = 0) {
    const isBusy = () => this.#pending > 0 || this.#isReading || this.#closed.signal.aborted;
    if (isBusy()) return;
    const epoch = ++this.#epoch;
    const stored = await this.#fetch("GET", this.#url)
      .then((response) => response.json())
      .catch((error) => (error.status === 404 ? { messages: [] } : { failed: error }));
    if (epoch !== this.#epoch || isBusy()) return;
    if (stored.failed) return this.#show(stored.failed);
    this.chat.state.messages = withOwnChanges(stored.messages, this.chat.messages, this.#unsent);
    this.#running = stored.running ?? "";
    if (!this.#running) return this.#show(this.#failure ?? (stored.error && Error(stored.error)));
    await pause(failures, failures ? this.#closed.signal : AbortSignal.abort());
    if (epoch !== this.#epoch || isBusy()) return;
    this.#pending++;
    await this.chat.resumeStream().finally(() => this.#pending--);
    this.#load(this.chat.error ? failures + 1 : 0);
  }

  /** @param {Error} [error] */
  #show(error) {
    if (error?.message === this.chat.error?.message) return;
    this.chat.setStatus({ status: "ready" }); // Some versions keep the old error otherwise.
    if (error) this.chat.setStatus({ status: "error", error });
  }

  /**
   * Make a request, and repeat it for a minute while the server cannot be reached.
   * @param {string} method @param {string} url @param {unknown} [json] @param {HeadersInit} [extra]
   */
  async #fetch(method, url, json, extra) {
    const { headers: given, withCredentials } = this.#access;
    const [key, began] = [crypto.getRandomValues(new Uint32Array(4)).join("-"), Date.now()];
    for (let failures = 0; ; failures++) {
      const headers = headersOf(typeof given === "function" ? await given() : given);
      for (const [name, value] of new Headers(extra)) headers.set(name, value);
      if (json) headers.set("Content-Type", "application/json");
      if (url === this.#api) headers.set("Idempotency-Key", key);
      const credentials = withCredentials ? "include" : "same-origin";
      const request = { method, headers, body: JSON.stringify(json) };
      const response = await resumingFetch(url, { ...request, credentials }).catch(() => null);
      if (response?.ok) return response;
      if (response && response.status < 502)
        throw await refusalOf(response.status, response.json());
      await pause(failures, this.#closed.signal);
      if (this.#closed.signal.aborted || Date.now() - began > RESUME_FOR_MS)
        throw new Error("The server cannot be reached.");
    }
  }
}

/**
 * An answer as the SDK's chunks, or null for a 204. An abort ends the reading, not the request.
 * @param {Promise<Response>} asked @param {AbortSignal} signal
 */
async function chunksOf(asked, signal) {
  /** @type {Promise<never>} */
  const aborted = new Promise((_, reject) => {
    if (signal.aborted) reject(signal.reason);
    signal.addEventListener("abort", () => reject(signal.reason));
  });
  const split = new TransformStream({
    transform(bytes, chunks) {
      for (const { data } of new TextDecoder().decode(bytes).split("\n\n").map(parse))
        if (data === REWOUND) return chunks.error(new DOMException("", "AbortError"));
        else if (data && data !== "[DONE]") chunks.enqueue(JSON.parse(data));
    },
  });
  const chunks = asked.then(({ status, body }) =>
    status === 204 ? null : body?.pipeThrough(split, { signal }),
  );
  return Promise.race([aborted, chunks]);
}

/**
 * The stored messages, with what the page has yet to send: answers to calls, and new messages.
 * @param {any[]} stored @param {any[]} shown @param {Map<string, any>} unsent
 */
function withOwnChanges(stored, shown, unsent) {
  const [open, own] = [["input-available", "approval-requested"], new Map()];
  for (const { id, parts } of shown) own.set(id, parts);
  const edited = stored.findIndex(({ id }) => unsent.has(id));
  const kept = stored.slice(0, edited < 0 ? undefined : edited).map((message) => {
    const parts = message.parts?.map((/** @type {any} */ part, /** @type {number} */ at) => {
      const mine = open.includes(part.state) && own.get(message.id)?.[at];
      const isAnswered = mine && /^(output-|approval-responded)/.test(mine.state);
      return isAnswered && mine.toolCallId === part.toolCallId ? mine : part;
    });
    return { ...message, parts };
  });
  return [...kept, ...unsent.values()];
}

/** @param {number} status @param {Promise<any>} json */
async function refusalOf(status, json) {
  const body = await json.catch(() => null);
  const reason = [body?.detail, body?.error?.message, body?.error].find(
    (each) => typeof each === "string",
  );
  const why = reason ? `: ${reason}` : status === 200 ? ", but with no stream." : ".";
  return Object.assign(new Refusal(`The server answered ${status}${why}`), { status });
}

/** An answer that asking again would not change. */
class Refusal extends Error {
  /** @type {number | undefined} */
  status;
}

/**
 * The page's life. It calls its watchers whenever no connection should be kept: when the page is put
 * into the back/forward cache or frozen, when it is shown, and when the network goes or comes.
 */
class Page {
  /** @type {Page | undefined} */
  static only;
  /** @type {Set<() => void>} */
  watchers = new Set();
  asleep = false;
  /** Whether the last change woke it. */
  wasAsleep = false;
  changedAt = 0;
  #cached = false;
  #frozen = false;

  constructor() {
    const { document } = globalThis;
    globalThis.addEventListener?.("pagehide", () => this.#change({ cached: true }));
    globalThis.addEventListener?.("pageshow", ({ persisted }) => {
      if (persisted || this.#cached) this.#change({ cached: false, frozen: false });
    });
    document?.addEventListener("freeze", () => this.#change({ frozen: true }));
    document?.addEventListener("resume", () => this.#change({ frozen: false }));
    document?.addEventListener("visibilitychange", () => document.hidden || this.#change());
    for (const type of ["online", "offline"])
      globalThis.addEventListener?.(type, () => this.#change());
  }

  #change({ cached = this.#cached, frozen = this.#frozen } = {}) {
    [this.#cached, this.#frozen] = [cached, frozen];
    [this.wasAsleep, this.asleep, this.changedAt] = [this.asleep, cached || frozen, Date.now()];
    for (const watcher of [...this.watchers]) if (this.watchers.has(watcher)) watcher();
  }
}

/** Made at its first use, so that importing the module does nothing. */
function page() {
  Page.only ??= new Page();
  return Page.only;
}

/** One connection. It is given up when `signal` or the page says so, or after too long a silence. */
class Attempt {
  isOpen = false;
  /** The least pause before the next attempt that the server has asked for. */
  retryMs = 0;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #silence;
  #control;
  #outer;

  /** @param {AbortSignal} [signal] */
  constructor(signal, control = new AbortController()) {
    this.#control = control;
    this.#outer = signal;
    signal?.addEventListener("abort", this.end);
    page().watchers.add(this.end);
    if (signal?.aborted || page().asleep) this.end();
  }

  end = () => {
    this.#outer?.removeEventListener("abort", this.end);
    page().watchers.delete(this.end);
    clearTimeout(this.#silence);
    this.#control.abort();
  };

  /** A value, or a function's answer. @template T @param {T | (() => T | Promise<T>)} given */
  async ask(given) {
    this.#control.signal.throwIfAborted();
    return typeof given === "function" ? this.of(/** @type {() => T} */ (given)()) : given;
  }

  /** Wait for something, but not beyond the attempt's end. @template T @param {T} promise */
  async of(promise, ms = SILENCE_MS) {
    const { signal } = this.#control;
    this.#silence = setTimeout(this.end, ms);
    /** @type {() => void} */
    let fail = () => {};
    /** @type {Promise<never>} */
    const ended = new Promise((_, reject) => (fail = () => reject(signal.reason)));
    signal.addEventListener("abort", fail);
    if (signal.aborted) fail();
    try {
      return await Promise.race([ended, promise]);
    } finally {
      signal.removeEventListener("abort", fail);
      clearTimeout(this.#silence);
    }
  }

  /**
   * A stream, or 204. After a cut, the browser may send the request on an idle socket that is dead
   * too. So just after `doubtedAt` it gets little time, and more as that moment recedes.
   * @param {URL} url @param {RequestInit} init @param {number} doubtedAt
   */
  async fetch(url, init, doubtedAt) {
    // Without `no-store`, Chromium holds a request back while another tab reads the same URL.
    const response = await this.of(
      fetch(url, { ...init, cache: "no-store", signal: this.#control.signal }),
      Math.min(Math.max(Date.now() - doubtedAt, HASTE_MS), SILENCE_MS),
    );
    const { status } = response;
    if (status === 204 || isStream(response)) return response;
    if (status >= 500 || [408, 425, 429].includes(status)) throw new Error(`Status ${status}`);
    throw await refusalOf(status, this.of(response.json()));
  }

  /** Yields no frames at first, and then those that each read completes. @param {Response} response */
  async *frames(response) {
    const reader = /** @type {ReadableStream<Uint8Array>} */ (response.body).getReader();
    const decoder = new TextDecoder();
    this.isOpen = true;
    yield [];
    for (let rest = ""; ; ) {
      const { done, value } = await this.of(reader.read());
      if (done) return;
      const text = decoder.decode(value, { stream: true });
      // A large frame comes in many reads, and is not searched anew for each.
      const complete = (rest.slice(-1) + text).includes("\n\n");
      rest += text;
      if (!complete) continue;
      const blocks = rest.split("\n\n");
      rest = blocks.pop() ?? "";
      const frames = blocks.map(parse);
      this.retryMs = Number(frames.findLast(({ retry }) => retry)?.retry) || this.retryMs;
      yield frames;
    }
  }
}

/** Arbiter ends its lines with a line feed alone. @param {string} block @returns {Frame} */
function parse(block) {
  /** @type {Frame} */
  const frame = {};
  for (const line of block.split("\n")) {
    const [, name, value = ""] = /^(id|event|data|retry)(?:: ?(.*))?$/s.exec(line) ?? [];
    const again = name === "data" && frame.data !== undefined;
    if (name)
      frame[/** @type {"id" | "event" | "data" | "retry"} */ (name)] = again
        ? `${frame.data}\n${value}`
        : value;
  }
  return frame;
}

/** @param {Frame} frame */
function isSignal({ id, event, data }) {
  return id === undefined && event !== undefined && data !== undefined;
}

/** The place that this news leads to. @param {News} news */
function endOf({ from, frames }) {
  return frames.findLast(({ id }) => id !== undefined)?.id ?? from;
}

/** Throw a TypeError for an argument that could only be ignored. @param {any} source @param {any} options */
function check(source, options) {
  if (!["string", "function"].includes(typeof source) && !source?.href)
    throw new TypeError("The source must be a URL, or a function that gives one.");
  if (!options || typeof options !== "object")
    throw new TypeError("The options must be an object.");
  for (const [name, types] of Object.entries(OPTION_TYPES)) {
    if (options[name] && !types.includes(typeof options[name]))
      throw new TypeError(`The option ${name} must be of type ${types.join(" or ")}.`);
  }
  if (typeof options.headers !== "function") headersOf(options.headers);
}

/** @param {any} fields */
function headersOf(fields) {
  try {
    if (typeof fields?.then !== "function") return new Headers(fields || {});
  } catch {} // The browser's own message may quote a token.
  throw new TypeError("The option headers must be valid headers, or a function that gives them.");
}

/** @param {Frame} frame */
function isLoneRetry({ retry, id, data }) {
  return retry !== undefined && id === undefined && data === undefined;
}

/** @param {Response} response */
function isStream({ status, headers }) {
  return status === 200 && Boolean(headers.get("Content-Type")?.startsWith("text/event-stream"));
}

/** @param {string | URL} url */
function absolute(url) {
  return new URL(url, globalThis.document?.baseURI ?? globalThis.location?.href);
}

/** @param {string} text */
function valueIn(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** A handler's fault is reported, and costs no later event. @param {() => void} handler */
function safely(handler) {
  try {
    handler();
  } catch (error) {
    (globalThis.reportError ?? console.error)(error);
  }
}

/**
 * Jittered, so that pages which were cut off together do not come back together. It lasts while
 * the page sleeps, and ends early at any other change.
 * @param {number} failures @param {AbortSignal} signal @returns {Promise<void>}
 */
function pause(failures, signal, soonest = 0) {
  const longest = Math.min(250 * 2 ** failures, LONGEST_PAUSE_MS);
  return new Promise((resolve) => {
    const wake = () => {
      if (page().asleep && !signal.aborted) return;
      clearTimeout(timer);
      page().watchers.delete(wake);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.max(soonest, longest * (0.5 + Math.random() / 2)));
    page().watchers.add(wake);
    signal.addEventListener("abort", wake);
    if (signal.aborted) wake();
  });
}
