// The browser's microphone, at the browser's own rate.

// Processing that is meant for calls takes a held note for noise.
const UNPROCESSED = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
const REMEDIES = {
  NotAllowedError: "The microphone was refused. Allow it in this site's settings, then press Start.",
  NotFoundError: "No microphone was found. Connect one, then press Start.",
  NotReadableError: "The microphone cannot be opened. Close any program that holds it, then press Start.",
};
const SUSPENDED = "The browser has paused the microphone. Press Start to go on.";
const RESUMING_MS = 2000;
let shared; // one context serves every start, so that its module is fetched only once

async function capturingContext() {
  const context = new AudioContext();
  await context.audioWorklet.addModule(new URL("capture.js", import.meta.url)).catch((error) => {
    context.close();
    throw new Error(`Sound cannot be captured (${error.message}). Check the connection, then press Start.`);
  });
  return context;
}

/** Opens the microphone. `read()` gives what it has heard since the last read, or the newest `seconds` of that. */
export async function openMicrophone(seconds) {
  if (!navigator.mediaDevices) throw new Error("The microphone needs a secure page. Serve this on localhost or HTTPS.");
  if (!shared || shared.state === "closed") shared = await capturingContext();
  const context = shared;
  const stream = await navigator.mediaDevices.getUserMedia({ audio: UNPROCESSED }).catch((error) => {
    throw new Error(REMEDIES[error.name] ?? `The microphone failed (${error.message}). Check it, then press Start.`);
  });
  const [track] = stream.getAudioTracks();
  const source = context.createMediaStreamSource(stream);
  const capture = new AudioWorkletNode(context, "capture", { channelCount: 1, channelCountMode: "explicit" });
  const pieces = [];
  let stalled = null; // since when the context has not been running
  capture.port.onmessage = ({ data }) => {
    // A hidden tab does not read, so its oldest sound must go.
    if (pieces.push(data) * data.length > seconds * context.sampleRate) pieces.shift();
  };
  // The node's output is silent. It is connected because a browser need not run a node that leads nowhere.
  source.connect(capture).connect(context.destination);
  context.resume();

  function read() {
    if (track.readyState === "ended") throw new Error("The microphone was lost. Connect it, then press Start.");
    // A call or a locked screen suspends the context.
    stalled = context.state === "running" ? null : (stalled ?? performance.now());
    if (stalled) context.resume().catch(() => {});
    if (stalled && performance.now() - stalled > RESUMING_MS) throw new Error(SUSPENDED);
    return Float32Array.from(pieces.splice(0).flatMap((piece) => [...piece]));
  }

  function close() {
    capture.port.onmessage = null;
    track.stop();
    source.disconnect();
    capture.disconnect();
    context.suspend().catch(() => {});
  }

  return { sampleRate: context.sampleRate, read, close };
}
