// Following Arbiter's streams from a page or from node, so that no event is lost or repeated.

const SILENCE_MS = 75_000;
const LONGEST_PAUSE_MS = 5000;
const RESUME_FOR_MS = 60_000;
const REFUSALS = 3;
const RECENT_FRAMES = 10_000;
const GAPS = ["stream.gap", "rotated", "dropped"];
/** A request asks with this header, and the response names what it follows, and for whom. */
const FEED = "X-Arbiter-Feed";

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
 * @property {Record<string, string>} [headers] Sent with each request.
 * @property {boolean} [withCredentials] Send cookies to another origin.
 *
 * @typedef {{id?: string, event?: string, data?: string, retry?: string}} Frame
 * @typedef {{from: string | null, frames: Frame[], status: Status}} News
 */

/**
 * Follow a stream until it ends, is refused or is closed.
 * @param {Source} source A URL, or a function that is asked again when its URL is refused.
 * @param {Options} [options]
 * @returns {{close(): void, readonly lastEventId: string}}
 */
export function follow(source, options = {}) {
  const feed = new Feed(typeof source === "function" ? source : absolute(source), options);
  return {
    close: () => feed.close(),
    get lastEventId() {
      return feed.lastEventId;
    },
  };
}

class Feed {
  /** @type {string | null} */
  #cursor = null;
  /** @type {Status | undefined} */
  #status;
  /** @type {string | null | undefined} What the first response said that this is. */
  #name;
  /** @type {AbortController | null} Null while another tab's connection serves this one. */
  #own = null;
  /** @type {Tabs | undefined} */
  #tabs;
  #source;
  #options;

  /** @param {Source} source @param {Options} options */
  constructor(source, options) {
    this.#source = source;
    this.#options = options;
    this.#cursor = options.lastEventId || null;
    this.#connect();
  }

  get lastEventId() {
    return this.#cursor ?? "";
  }

  /** @param {Error} [error] */
  close(error) {
    this.#disconnect();
    this.#tabs?.leave();
    this.#report("closed", error);
  }

  #connect() {
    if (this.#own || this.#status === "closed") return;
    this.#own = new AbortController();
    const { signal } = this.#own;
    // Not at once, since the caller's handlers may use what `follow` has yet to return.
    queueMicrotask(() => this.#keepReading(signal));
  }

  #disconnect() {
    this.#own?.abort();
    this.#own = null;
  }

  /** @param {AbortSignal} signal */
  async #keepReading(signal) {
    const source = this.#source;
    /** @type {URL | null} The one that worked last. */
    let known = null;
    for (let failures = 0, refusals = 0; !signal.aborted; failures++) {
      if (this.#status === undefined) this.#report("connecting");
      const attempt = new Attempt(signal);
      let soonest = 0;
      try {
        /** @type {URL} */
        const url =
          known ?? absolute(typeof source === "function" ? await attempt.of(source()) : source);
        const response = await attempt.fetch(url, this.#request());
        if (response.status === 204) return this.close();
        known = url;
        for await (const frames of attempt.frames(response)) {
          soonest = Number(frames.findLast((frame) => frame.retry)?.retry) || soonest;
          // A server that cannot serve now sends a lone `retry:`, so that EventSource tries again.
          if (frames.length && frames.every(isLoneRetry)) continue;
          if (frames.length) failures = refusals = 0;
          if (!this.#recognise(response, url)) continue;
          this.#take(frames, "open");
          if (this.#tabs) this.#ride();
        }
      } catch (error) {
        if (signal.aborted) return;
        if (error instanceof Refusal) {
          known = null;
          if (typeof source !== "function" || ++refusals === REFUSALS) return this.close(error);
        }
      } finally {
        attempt.end();
      }
      if (signal.aborted) return;
      this.#take([], "connecting");
      await pause(failures, signal, soonest);
    }
  }

  /** @returns {RequestInit} */
  #request() {
    const headers = new Headers({
      ...this.#options.headers,
      Accept: "text/event-stream",
      [FEED]: "?",
    });
    if (this.#cursor) headers.set("Last-Event-ID", this.#cursor);
    return { headers, credentials: this.#options.withCredentials ? "include" : "same-origin" };
  }

  /**
   * After a change of login the same URL is another stream, in which the cursor means nothing.
   * @param {Response} response @param {URL} url
   */
  #recognise(response, url) {
    const [name, sharing] = response.headers.get(FEED)?.split(" ") ?? [];
    if (name && this.#name && name !== this.#name) {
      this.close(new Error("The URL now leads to another stream. Has the login changed?"));
    } else if (name && !this.#name) {
      this.#name = name;
      if (sharing && globalThis.navigator?.locks && globalThis.location) this.#share(url, sharing);
    }
    return this.#status !== "closed";
  }

  /** @param {URL} url @param {string} sharing */
  #share(url, sharing) {
    const plain = new URL(url);
    plain.searchParams.delete("ticket");
    this.#tabs = new Tabs(`arbiter ${this.#name} ${sharing} ${plain}`, {
      position: () => ({ from: this.#cursor, frames: [], status: this.#status ?? "connecting" }),
      onNews: () => this.#ride(),
      onAlone: () => this.#connect(),
    });
  }

  /** The cursor only moves over news that starts exactly there. Else the server has to say. */
  #ride() {
    const news = this.#tabs?.newsAfter(this.#cursor);
    if (!news) return this.#connect();
    this.#disconnect();
    this.#take(news.frames, news.status);
  }

  /** @param {Frame[]} frames @param {Status} status */
  #take(frames, status) {
    this.#tabs?.tell({ from: this.#cursor, frames, status });
    this.#report(status);
    for (const { id, event, data: text } of frames) {
      if (this.#status === "closed") return;
      this.#cursor = id ?? this.#cursor;
      if (text === undefined) continue;
      const taken = { id: this.#cursor ?? "", type: event || "message", data: valueIn(text), text };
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

/** The tabs that follow one feed. The one that holds its lock reads, and tells the others. */
class Tabs {
  #leads = false;
  #left = new AbortController();
  /** @type {News | null} What the leader has told, without a break, and this tab has not taken. */
  #news = null;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #watch;
  #channel;

  /** @param {string} name @param {{position(): News, onNews(): void, onAlone(): void}} feed */
  constructor(name, feed) {
    const { signal } = this.#left;
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data }) => {
      if (data === "hello") return this.tell(feed.position());
      if (this.#leads) return;
      this.#hear(data);
      clearTimeout(this.#watch);
      this.#watch = setTimeout(feed.onAlone, SILENCE_MS); // The leader's tab may be frozen.
      feed.onNews();
    };
    this.#channel.postMessage("hello");
    const lead = () => {
      if (signal.aborted) return;
      [this.#leads, this.#news] = [true, null];
      feed.onAlone();
      this.tell(feed.position());
      return new Promise((release) => signal.addEventListener("abort", release));
    };
    navigator.locks.request(name, { signal }, lead).catch(feed.onAlone);
  }

  /** @param {News} news */
  tell(news) {
    if (this.#leads) this.#channel.postMessage(news);
  }

  /** @param {string | null} cursor @returns {News | null} */
  newsAfter(cursor) {
    const news = this.#news;
    if (!news) return null;
    const start =
      news.from === cursor ? 0 : news.frames.findLastIndex(({ id }) => id === cursor) + 1;
    if (!start && news.from !== cursor) return null;
    this.#news = null;
    return { ...news, frames: news.frames.slice(start) };
  }

  leave() {
    this.#leads = false;
    this.#news = null;
    clearTimeout(this.#watch);
    this.#left.abort();
    this.#channel.close();
  }

  /** @param {News} news */
  #hear(news) {
    const known = this.#news;
    const reached = known?.frames.findLast(({ id }) => id !== undefined)?.id ?? known?.from;
    const continues = known && reached === news.from && known.frames.length < RECENT_FRAMES;
    this.#news = continues
      ? { ...news, from: known.from, frames: known.frames.concat(news.frames) }
      : news;
  }
}

/** `follow` with the interface of `EventSource`, for htmx and Turbo. */
export class ArbiterSource extends EventTarget {
  static CONNECTING = 0;
  static OPEN = 1;
  static CLOSED = 2;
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
  #feed;

  /** @param {Source} source @param {{withCredentials?: boolean}} [options] */
  constructor(source, { withCredentials = false } = {}) {
    super();
    this.url = typeof source === "function" ? "" : absolute(source).href;
    this.withCredentials = withCredentials;
    this.addEventListener("open", (event) => this.onopen?.(event));
    this.addEventListener("message", (event) => this.onmessage?.(/** @type {any} */ (event)));
    this.addEventListener("error", (event) => this.onerror?.(event));
    this.#feed = follow(source, {
      withCredentials,
      onEvent: ({ id, type, text }) =>
        this.dispatchEvent(new MessageEvent(type, { data: text, lastEventId: id })),
      onStatus: (status) => {
        const state = ["connecting", "open", "closed"].indexOf(status);
        if (state === this.readyState) return;
        this.readyState = state;
        this.dispatchEvent(new Event(status === "open" ? "open" : "error"));
      },
    });
  }

  close() {
    this.readyState = this.CLOSED;
    this.#feed.close();
  }
}

/**
 * A `fetch` for the AI SDK's chat transport. An answer that is cut goes on from its last id.
 * @param {RequestInfo | URL} input @param {RequestInit} [init]
 * @returns {Promise<Response>}
 */
export async function resumingFetch(input, init) {
  const request = new Request(input, init);
  const url = await resumeUrl(request.clone());
  const stopped = new AbortController();
  // The caller's own, since a Request's signal follows it only until the Request is collected.
  const signal = init?.signal ?? request.signal;
  signal.throwIfAborted();
  signal.addEventListener("abort", () => stopped.abort(signal.reason));
  const first = new AbortController();
  stopped.signal.addEventListener("abort", () => first.abort(stopped.signal.reason));
  const response = await fetch(request, { signal: first.signal });
  if (!url || !isStream(response)) return response;
  const texts = wholeAnswer(response, first, url, request, stopped.signal);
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

/** @param {Request} request */
async function resumeUrl(request) {
  const url = new URL(request.url);
  if (request.method === "GET") return url;
  const id = valueIn(await request.text())?.id;
  url.pathname = `${url.pathname.replace(/\/$/, "")}/${encodeURIComponent(id)}/stream`;
  return typeof id === "string" ? url : null;
}

/**
 * An event's id is on its last chunk, so chunks are held back until one has an id.
 * @param {Response} opened @param {AbortController} itsFetch @param {URL} url
 * @param {Request} request @param {AbortSignal} signal
 */
async function* wholeAnswer(opened, itsFetch, url, request, signal) {
  const headers = new Headers(request.headers);
  headers.delete("Content-Type");
  /** @type {Response | null} */
  let response = opened;
  let [lastData, heardAt] = ["", Date.now()];
  for (let failures = 0; ; failures++) {
    const attempt = new Attempt(signal, response ? itsFetch : undefined);
    try {
      response ??= await attempt.fetch(url, { headers, credentials: request.credentials });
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
          if (data === "[DONE]") return void (yield held);
          if (id === undefined) continue;
          headers.set("Last-Event-ID", id);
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
    if (failures && Date.now() - heardAt > RESUME_FOR_MS)
      throw new Error("The answer was cut short.");
    response = null;
    await pause(failures, signal);
  }
}

/** An answer that asking again would not change. */
class Refusal extends Error {}

/** One connection. It is given up when `signal` says so, or when it has been silent too long. */
class Attempt {
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #silence;
  #control;
  #outer;

  /** @param {AbortSignal} signal */
  constructor(signal, control = new AbortController()) {
    this.#control = control;
    this.#outer = signal;
    signal.addEventListener("abort", this.end);
    if (signal.aborted) this.end();
  }

  end = () => {
    this.#outer.removeEventListener("abort", this.end);
    clearTimeout(this.#silence);
    this.#control.abort();
  };

  /** Wait for something, but not beyond the attempt's end. @template T @param {T} promise */
  async of(promise) {
    const { signal } = this.#control;
    this.#silence = setTimeout(this.end, SILENCE_MS);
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

  /** A stream, or 204. @param {URL} url @param {RequestInit} init */
  async fetch(url, init) {
    // Without `no-store`, Chromium holds a request back while another tab reads the same URL.
    const response = await this.of(
      fetch(url, { ...init, cache: "no-store", signal: this.#control.signal }),
    );
    const { status } = response;
    if (status === 204 || isStream(response)) return response;
    if (status >= 500 || [408, 425, 429].includes(status)) throw new Error(`Status ${status}`);
    const body = await this.of(response.json()).catch(() => null);
    const reason = [body?.detail, body?.error?.message, body?.error].find(
      (each) => typeof each === "string",
    );
    const why = reason ? `: ${reason}` : status === 200 ? ", but with no stream." : ".";
    throw Object.assign(new Refusal(`The server answered ${status}${why}`), { status });
  }

  /** Yields no frames at first, and then those that each read completes. @param {Response} response */
  async *frames(response) {
    const reader = /** @type {ReadableStream<Uint8Array>} */ (response.body).getReader();
    const decoder = new TextDecoder();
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
      yield blocks.map(parse);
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
    if (name) frame[/** @type {keyof Frame} */ (name)] = again ? `${frame.data}\n${value}` : value;
  }
  return frame;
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
 * Jittered, so that pages which were cut off together do not come back together.
 * @param {number} failures @param {AbortSignal} signal @returns {Promise<void>}
 */
function pause(failures, signal, soonest = 0) {
  const longest = Math.min(250 * 2 ** failures, LONGEST_PAUSE_MS);
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.max(soonest, longest * (0.5 + Math.random() / 2)));
    signal.addEventListener("abort", wake);
  });
}
