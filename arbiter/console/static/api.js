// The public API, with the key of this tab. Paths are relative, so a mount under a prefix works.

export const key = {
  get: () => sessionStorage.getItem("arbiter.key"),
  set: (value) => sessionStorage.setItem("arbiter.key", value),
  clear: () => sessionStorage.removeItem("arbiter.key"),
};

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
    this.passing = !status || status === 429 || status >= 500;
  }
}

/** A template tag that keeps each value within its own part of the path. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export async function request(url, { method = "GET", body, headers, signal } = {}) {
  let response;
  try {
    response = await fetch(url, {
      method,
      signal,
      cache: "no-store",
      headers: { Authorization: `Bearer ${key.get()}`, ...headers },
      body: typeof body === "object" ? JSON.stringify(body) : body,
    });
  } catch {
    throw new ApiError("The server cannot be reached. Check that it is running.");
  }
  if (response.ok) return response;
  if (response.status === 401) dispatchEvent(new Event("key-refused"));
  const answer = await response.json().catch(() => ({}));
  const message = answer.detail ?? answer.error?.message ?? answer.error ?? `HTTP ${response.status}`;
  throw new ApiError(message, response.status);
}

export const json = async (url, options) => (await request(url, options)).json();

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;

export function curl(url, ...flags) {
  const address = quoted(new URL(url, location.href).href);
  return ['curl -H "Authorization: Bearer $ARBITER_KEY"', ...flags, address].join(" ");
}
