// Requests to the server. The key travels in a header or a subprotocol, never in a URL.

const STORED_KEY = "dynpbdw.key";
const PATIENCE_MS = 30_000;
/** A query may have to replay batches, or to run a large ensemble ahead. */
const QUERY_PATIENCE_MS = 300_000;

/** `status` is the HTTP status, or 0 if there was no answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

let key = withStorage((storage) => storage.getItem(STORED_KEY)) ?? "";

/** The time spent so far in waiting for answers, without what the page's own drawing added to it. */
export let waitedMs = 0;

performance.addEventListener("resourcetimingbufferfull", () => performance.clearResourceTimings());

export const hasKey = () => key !== "";

export function setKey(value) {
  key = value;
  withStorage((storage) => (value ? storage.setItem(STORED_KEY, value) : storage.removeItem(STORED_KEY)));
}

export const get = (path, query = {}) => request(`${path}?${new URLSearchParams(query)}`, PATIENCE_MS);

export const post = (path, message) =>
  request(path, QUERY_PATIENCE_MS, { method: "POST", body: JSON.stringify(message) });

/** Paths are relative, so that the page also works under a proxy's prefix. */
async function request(path, patienceMs, content = {}) {
  const headers = content.body ? { "Content-Type": "application/json" } : {};
  if (key) headers.Authorization = `Bearer ${keyBytes()}`;
  const options = { ...content, headers, cache: "no-store", signal: AbortSignal.timeout(patienceMs) };
  const started = performance.now();
  const response = await fetch(`v1/${path}`, options).catch(() => {
    throw new ApiError(0, "The server does not answer");
  });
  const body = await response.json().catch(() => null);
  const timing = performance.getEntriesByName(response.url).find(({ startTime }) => startTime >= started);
  waitedMs += timing ? timing.responseEnd - timing.requestStart : performance.now() - started;
  if (response.ok && body) return body;
  throw new ApiError(response.status, body?.message ?? `Unexpected answer (HTTP ${response.status})`);
}

export function openSocket(path) {
  const url = new URL(`v1/${path}`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const encoded = btoa(keyBytes()).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return new WebSocket(url, key ? ["dynpbdw", `dynpbdw.key.${encoded}`] : ["dynpbdw"]);
}

/** UTF-8 with one character per byte, which is what headers and btoa take. */
const keyBytes = () => String.fromCharCode(...new TextEncoder().encode(key));

function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // Where the browser blocks storage, the key lasts until the page is reloaded.
  }
}
