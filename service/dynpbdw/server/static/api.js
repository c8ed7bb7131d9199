// Requests to the server. The key travels in a header or a subprotocol, never in a URL.

const STORED_KEY = "dynpbdw.key";
const PATIENCE_MS = 30_000;

/** `status` is the HTTP status, or 0 if there was no answer. */
export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

let key = withStorage((storage) => storage.getItem(STORED_KEY)) ?? "";

export const hasKey = () => key !== "";

export function setKey(value) {
  key = value;
  withStorage((storage) => (value ? storage.setItem(STORED_KEY, value) : storage.removeItem(STORED_KEY)));
}

/** Paths are relative, so that the page also works under a proxy's prefix. */
export async function get(path, query = {}) {
  const headers = key ? { Authorization: `Bearer ${keyBytes()}` } : {};
  const options = { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) };
  const response = await fetch(`v1/${path}?${new URLSearchParams(query)}`, options).catch(() => {
    throw new ApiError(0, "The server does not answer");
  });
  const body = await response.json().catch(() => null);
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
