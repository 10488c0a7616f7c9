// The Start and Stop button. It is never disabled, since it would lose the keyboard's focus.

import { say, showNeedle } from "./display.js";

const button = document.querySelector("#start");
let running = null;

function offer(action) {
  button.textContent = action;
  button.removeAttribute("aria-disabled");
}

/** Makes the button run `listen(signal)`, which goes on until the signal is aborted. */
export function onStart(listen) {
  offer("Start");
  button.onclick = () => {
    if (running) return stop();
    const controller = new AbortController();
    offer("Stop");
    const ended = listen(controller.signal).then(() => say("Stopped."), (error) => say(error.message, true));
    running = { controller, ended: ended.then(rest) };
  };
}

function rest() {
  running = null;
  showNeedle(null);
  offer("Start");
}

/** Ends the listening, if there is any. */
export async function stop() {
  running?.controller.abort();
  await running?.ended;
}
