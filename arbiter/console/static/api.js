// The public API, with the key of this tab or, inside a host, with the host's login.
// Paths are relative, so a mount under a prefix works.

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

export async function request(url, { method = "GET", body, signal } = {}) {
  let response;
  try {
    response = await fetch(addressOf(url), {
      method,
      signal,
      cache: "no-store",
      headers: credentials(),
      body: typeof body === "object" ? JSON.stringify(body) : body,
    });
  } catch {
    throw new Error("The server cannot be reached. Check that it is running.");
  }
  if (response.redirected) throw new Error("Your login has ended. Reload the page.");
  if (response.ok) return response;
  noteRefusal(response.status);
  const answer = await response.json().catch(() => ({}));
  const message = answer.detail ?? answer.error?.message ?? answer.error ?? `HTTP ${response.status}`;
  throw Object.assign(new Error(message), { status: response.status });
}

export const json = async (url, options) => (await request(url, options)).json();

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;

/** Nothing inside a host, where curl would need the host's login. */
export function curl(url, ...flags) {
  if (keylessApi) return "";
  const address = quoted(addressOf(url));
  return ['curl -H "Authorization: Bearer $ARBITER_KEY"', ...flags, address].join(" ");
}

/** Call `work` now and then every so often, while the view is open and its tab is seen. */
export function repeat(milliseconds, signal, work) {
  let busy = false;
  async function once() {
    if (busy || document.hidden) return;
    busy = true;
    await work().finally(() => (busy = false));
  }
  const timer = setInterval(once, milliseconds);
  signal.addEventListener("abort", () => clearInterval(timer));
  work();
}
