import { Resampler } from "./resampler.js";

// Processing that is meant for calls takes a held note for noise.
const UNPROCESSED = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
const REMEDIES = {
  NotAllowedError: "The microphone was refused. Allow it in this site's settings, then press Start.",
  NotFoundError: "No microphone was found. Connect one, then press Start.",
  NotReadableError: "The microphone cannot be opened. Close any program that holds it, then press Start.",
};

/** Opens the microphone. `read()` gives what it has heard since the last read, or the newest `seconds` of that. */
export async function openMicrophone(sampleRate, seconds) {
  if (!navigator.mediaDevices) throw new Error("The microphone needs a secure page. Serve this on localhost or HTTPS.");
  const stream = await navigator.mediaDevices.getUserMedia({ audio: UNPROCESSED }).catch((error) => {
    throw new Error(REMEDIES[error.name] ?? `The microphone failed (${error.message}). Check it, then press Start.`);
  });
  const [track] = stream.getAudioTracks();
  const context = new AudioContext();
  const resampler = new Resampler(context.sampleRate, sampleRate);
  const pieces = [];

  function read() {
    if (track.readyState === "ended") throw new Error("The microphone was lost. Connect it, then press Start.");
    return resampler.push(pieces.splice(0).flatMap((piece) => [...piece]));
  }

  function close() {
    track.stop();
    context.close();
  }

  try {
    await context.audioWorklet.addModule("capture.js");
    const capture = new AudioWorkletNode(context, "capture", { channelCount: 1, channelCountMode: "explicit" });
    capture.port.onmessage = ({ data }) => {
      // A hidden tab does not read, so its oldest sound must go.
      if (pieces.push(data) * data.length > seconds * context.sampleRate) pieces.shift();
    };
    // The node's output is silent. It is connected because a browser need not run a node that leads nowhere.
    context.createMediaStreamSource(stream).connect(capture).connect(context.destination);
    await context.resume();
  } catch (error) {
    close();
    throw new Error(`Sound cannot be captured (${error.message}). Reload the page, or try another browser.`);
  }
  return { read, close };
}
