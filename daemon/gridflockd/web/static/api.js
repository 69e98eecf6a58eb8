// Asking the daemon. Paths are relative, so the dashboard also works under a proxy's sub-path.

const TIMEOUT_MS = 10_000;
const QUERY_TIMEOUT_MS = 70_000;
const TOKEN_KEY = "gridflock-token";

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail ?? `HTTP ${status}`);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const keepToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);

function headers() {
  if (!hasToken()) return {};
  // A header is bytes; the daemon compares them as UTF-8.
  const bytes = new TextEncoder().encode(sessionStorage.getItem(TOKEN_KEY));
  return { Authorization: `Bearer ${String.fromCharCode(...bytes)}` };
}

export async function ask(path, method = "GET", sent = undefined, proof = headers()) {
  const signal = AbortSignal.timeout(path === "constraints" ? QUERY_TIMEOUT_MS : TIMEOUT_MS);
  const options = { method, body: JSON.stringify(sent), headers: proof, signal };
  const answer = await fetch(`api/v1/${path}`, options);
  if (answer.ok) return answer.json();
  const body = await answer.json().catch(() => null);
  throw new Refusal(answer.status, body?.detail);
}

/** As `ask`, but what does not exist is `otherwise`. */
export const askOr = (path, otherwise) =>
  ask(path).catch((error) => (error.status === 404 ? otherwise : Promise.reject(error)));
