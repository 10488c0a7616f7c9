// The server's page: a microphone or a recording, through the server, to the display.

import { connect, GoneError, info, setToken, TokenError, trackFile } from "./api.js";
import { onStart, stop } from "./button.js";
import { CONTOUR_SECONDS, newest, say, show, showNeedle, showWhole } from "./display.js";
import { openMicrophone } from "./microphone.js";

const SEND_MS = 20, RETRY_MS = 1000, WATCH_MS = 5000;
const STALE_MS = 500; // after which the needle no longer shows what is sounding
const SILENT_MS = 8000; // after which a connection that gives nothing is taken for dead
const element = (id) => document.getElementById(id);
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
let redraw = () => show([]);
let waiting = null;

/** Waits until the server answers and takes the token, and gives its info. */
function reachServer() {
  return (waiting ??= knock().finally(() => (waiting = null)));
}

async function knock() {
  for (let troubled = false; ; troubled = true) {
    try {
      const server = await info();
      element("source").hidden = !server.microphone;
      if (troubled) say("Connected.");
      return server;
    } catch (error) {
      say(error instanceof TokenError ? error.message : `${error.message} Trying again.`, true);
      await (error instanceof TokenError ? askForToken() : pause(RETRY_MS));
    }
  }
}

async function askForToken() {
  const form = element("sign-in");
  form.hidden = false;
  element("token").select();
  await new Promise((resolve) => (form.onsubmit = (event) => resolve(event.preventDefault())));
  setToken(element("token").value);
  form.hidden = true;
}

async function listen(signal) {
  const stopped = new Promise((resolve) => signal.addEventListener("abort", resolve));
  const isRemote = !element("source").hidden && element("source").value === "server";
  const microphone = isRemote ? null : await openMicrophone(CONTOUR_SECONDS);
  element("download").hidden = true;
  try {
    while (!signal.aborted) {
      await follow(microphone, signal);
      showNeedle(null);
      if (!signal.aborted) say("The server is gone or busy. Trying again.", true);
      await Promise.race([stopped, pause(RETRY_MS).then(reachServer)]);
    }
  } finally {
    microphone?.close();
  }
}

// One connection, for as long as it lasts.
async function follow(microphone, signal) {
  let frames = [], heard = performance.now(), warned = false;
  const route = microphone ? `v1/stream?encoding=f32le&sample_rate=${microphone.sampleRate}` : "v1/microphone";
  const socket = connect(route, (more) => {
    if (!frames.length || warned) say(`Listening to ${microphone ? "this device" : "the server's microphone"}.`);
    frames = newest(frames.at(-1)?.time < more[0].time ? frames.concat(more) : more);
    [heard, warned] = [performance.now(), false];
  }, (words) => {
    say(words, (warned = true));
  });
  redraw = () => show(frames);
  try {
    while (!signal.aborted && socket.readyState <= WebSocket.OPEN && (warned || performance.now() - heard < SILENT_MS)) {
      const samples = microphone?.read();
      if (samples?.length && socket.readyState === WebSocket.OPEN) socket.send(samples);
      if (performance.now() - heard < STALE_MS) redraw();
      else showNeedle(null);
      await pause(SEND_MS);
    }
  } finally {
    socket.onmessage = null;
    socket.close();
    redraw = () => (show(frames), showNeedle(null));
  }
}

async function showFile(file) {
  await stop();
  const link = element("download");
  link.hidden = true;
  try {
    await reachServer();
    say(`Tracking ${file.name}.`);
    const { csv, warning } = await trackFile(file);
    const rows = csv.trim().split("\n").slice(1).map((row) => row.split(",").map(Number));
    const frames = rows.map(([time, frequency, , voiced]) => ({ time, frequency, voiced }));
    if (!frames.length) throw new Error("It holds no sound.");
    (redraw = () => showWhole(frames))();
    URL.revokeObjectURL(link.href);
    link.href = URL.createObjectURL(new Blob([csv], { type: "text/csv" }));
    link.download = `${file.name.replace(/\.[^.]*$/, "")}.csv`;
    link.textContent = `Download ${link.download}`;
    link.hidden = false;
    say(warning ?? `${file.name}, ${frames.at(-1).time.toFixed(1)} s.`, Boolean(warning));
  } catch (error) {
    say(`${file.name}: ${error instanceof GoneError ? "The upload broke off. Try again." : error.message}`, true);
  }
}

element("file").onchange = ({ target }) => {
  if (target.files.length) showFile(target.files[0]);
  target.value = ""; // so that the same file can be chosen again
};
for (const kind of ["dragover", "dragleave", "drop"]) {
  addEventListener(kind, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dropping", kind === "dragover");
    if (kind === "drop" && event.dataTransfer.files.length) showFile(event.dataTransfer.files[0]);
  });
}
element("source").onchange = stop;
addEventListener("resize", () => redraw());

redraw();
say(`Press Start, then sing or play a note. The server runs ${(await reachServer()).model}.`);
onStart(listen);
setInterval(reachServer, WATCH_MS);
