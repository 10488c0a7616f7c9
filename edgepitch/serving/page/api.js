// The server's routes, with the token. docs/server.md is the contract that this follows.

export class GoneError extends Error {}
export class TokenError extends Error {}

const GATEWAY_FAULTS = [502, 504];
const PATIENCE_MS = 4000;
let token = sessionStorage.getItem("token") ?? "";

export function setToken(given) {
  sessionStorage.setItem("token", (token = given.trim()));
}

async function request(route, options) {
  // A header's value is bytes.
  const secret = String.fromCharCode(...new TextEncoder().encode(token));
  const response = await fetch(route, { ...options, headers: token ? { Authorization: `Bearer ${secret}` } : {} }).catch(() => null);
  if (!response || GATEWAY_FAULTS.includes(response.status)) throw new GoneError("The server is gone.");
  if (response.status === 401) throw new TokenError(token ? "That token is wrong." : "This server wants its token.");
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).error ?? response.statusText);
  return response;
}

/** The server's {model, microphone}. */
export async function info() {
  return (await request("v1/info", { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
}

/** A recording's CSV, and any warning about it. */
export async function trackFile(file) {
  const response = await request("v1/track?format=csv", { method: "POST", body: file });
  return { csv: await response.text(), warning: response.headers.get("Edgepitch-Warning") };
}

/** A WebSocket, which gives `onFrames` each list of {time, frequency, voiced}, and `onWords` each warning or error. */
export function connect(route, onFrames, onWords) {
  const escaped = encodeURIComponent(token).replace(/[()]/g, (mark) => `%${mark.charCodeAt().toString(16)}`);
  const socket = new WebSocket(new URL(route, location.href.replace(/^http/, "ws")), token ? [`bearer.${escaped}`] : []);
  socket.onmessage = ({ data }) => {
    const { time, frequency, voiced, warning, error } = JSON.parse(data);
    if (time) onFrames(time.map((at, index) => ({ time: at, frequency: frequency[index], voiced: voiced[index] })));
    else onWords(warning ?? error);
  };
  return socket;
}
