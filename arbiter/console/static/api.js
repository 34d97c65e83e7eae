// The public API, with the key of this tab or, inside a host, with the host's login.
// Paths are relative, so a mount under a prefix works.

const ANSWER_MS = 30_000;
const RETRY_MS = 2000;

export const keylessApi = document.body.dataset.keylessApi;
export const addressOf = (url) => new URL(keylessApi + url, location.href).href;

export const key = {
  get: () => sessionStorage.getItem("arbiter.key"),
  set: (value) => sessionStorage.setItem("arbiter.key", value),
  clear: () => sessionStorage.removeItem("arbiter.key"),
};

export const credentials = () => (keylessApi ? {} : { Authorization: `Bearer ${key.get()}` });

export function noteRefusal(status) {
  if (status === 401 && !keylessApi) dispatchEvent(new Event("key-refused"));
}

/** A template tag that keeps each value within its own part of the path. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/** `once` is an idempotency key. */
export async function request(url, { method = "GET", body, once, signal } = {}) {
  const silence = new AbortController();
  const timer = setTimeout(() => silence.abort(), ANSWER_MS);
  let response;
  try {
    response = await fetch(addressOf(url), {
      method,
      signal: AbortSignal.any([silence.signal, signal].filter(Boolean)),
      cache: "no-store",
      headers: { ...credentials(), ...(once && { "Idempotency-Key": once }) },
      body: typeof body === "object" ? JSON.stringify(body) : body,
    });
  } catch {
    const advice = method === "GET" ? "Check that it is running." : "Try again: it will not be done twice.";
    throw new Error(`The server did not answer. ${advice}`);
  } finally {
    clearTimeout(timer);
  }
  if (response.redirected) throw new Error("Your login has ended. Reload the page.");
  // What is gone may have been deleted by an earlier try, whose answer was lost.
  if (response.ok || (method === "DELETE" && response.status === 404)) return response;
  noteRefusal(response.status);
  const answer = await response.json().catch(() => ({}));
  const message = answer.detail ?? answer.error?.message ?? answer.error ?? `HTTP ${response.status}`;
  throw Object.assign(new Error(message), { status: response.status });
}

/** Keeps the digits of a number that is too large for JavaScript, such as an id in a question. */
const exact = (_, value, context) =>
  typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER && JSON.rawJSON ? JSON.rawJSON(context.source) : value;

export const json = async (url, options) => JSON.parse(await (await request(url, options)).text(), exact);

/** Read JSON, trying again through an outage. It is undefined if it is refused, or the view is left. */
export async function load(url, signal) {
  while (!signal.aborted) {
    try {
      return await json(url, { signal });
    } catch ({ status }) {
      if (status < 500 && status !== 429) return;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;

/** Nothing inside a host, where curl would need the host's login. */
export function curl(url, ...flags) {
  if (keylessApi) return "";
  const address = quoted(addressOf(url));
  return ['curl -H "Authorization: Bearer $ARBITER_KEY"', ...flags, address].join(" ");
}

/**
 * Call `work` now and then every so often, while the view is open and its tab is seen. Calls never
 * overlap. It returns a function that asks for one more.
 */
export function repeat(milliseconds, signal, work) {
  let [busy, wanted] = [false, false];
  async function again() {
    wanted = true;
    while (wanted && !busy && !signal.aborted) {
      [busy, wanted] = [true, false];
      await work().finally(() => (busy = false));
    }
  }
  const timer = setInterval(() => busy || document.hidden || again(), milliseconds);
  signal.addEventListener("abort", () => clearInterval(timer));
  again();
  return again;
}
