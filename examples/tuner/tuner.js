// The page's one loop: from the microphone, through the model, to the display.

import { CONTOUR_SECONDS, show, showNeedle } from "./display.js";
import { openMicrophone } from "./microphone.js";
import { loadModel, PitchStream } from "./pitch.js";

const button = document.querySelector("button");
const message = document.querySelector("#message");
let listening = false;

async function listen(model) {
  const microphone = await openMicrophone(model.sampleRate, CONTOUR_SECONDS);
  const stream = new PitchStream(model);
  let frames = [];
  listening = true;
  offer("Stop", "Listening. The sound stays on this device.");
  try {
    while (listening) {
      frames = frames.concat(await stream.push(microphone.read()));
      frames = frames.filter((frame) => frame.time >= frames.at(-1).time - CONTOUR_SECONDS);
      show(frames);
      await new Promise(requestAnimationFrame);
    }
  } finally {
    listening = false;
    microphone.close();
    showNeedle(null);
  }
}

function offer(action, text, failed = false) {
  button.textContent = action;
  button.disabled = false;
  message.textContent = text;
  message.classList.toggle("failed", failed);
}

show([]);
try {
  const model = await loadModel("model.onnx");
  offer("Start", "Press Start, then sing or play a note.");
  button.onclick = () => {
    button.disabled = true;
    if (listening) listening = false;
    else listen(model).then(() => offer("Start", "Stopped."), (error) => offer("Start", error.message, true));
  };
} catch (error) {
  message.textContent = `The model cannot be used. Serve a file from edgepitch export --standalone. ${error.message}`;
  message.classList.add("failed");
}
