// The page's one loop: from the microphone, through the model, to the display.

import { onStart } from "./button.js";
import { CONTOUR_SECONDS, newest, say, show } from "./display.js";
import { openMicrophone } from "./microphone.js";
import { DownloadError, loadModel, PitchStream } from "./pitch.js";
import { Resampler } from "./resampler.js";

let model;

async function load() {
  try {
    model ??= await loadModel("model.onnx");
  } catch (error) {
    if (error instanceof DownloadError) throw new Error(`${error.message} Check the connection, then press Start to retry.`);
    throw new Error(`The model cannot be used. Serve a file from edgepitch export --standalone. ${error.message}`);
  }
}

async function listen(signal) {
  await load();
  const microphone = await openMicrophone(CONTOUR_SECONDS);
  const resampler = new Resampler(microphone.sampleRate, model.sampleRate);
  const stream = new PitchStream(model);
  let frames = [];
  say("Listening. The sound stays on this device.");
  try {
    while (!signal.aborted) {
      frames = newest(frames.concat(await stream.push(resampler.push(microphone.read()))));
      show(frames);
      await new Promise(requestAnimationFrame);
    }
  } finally {
    microphone.close();
  }
}

show([]);
await load().then(() => say("Press Start, then sing or play a note."), (error) => say(error.message, true));
onStart(listen);
