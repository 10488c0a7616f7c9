// The needle and the contour. Pitch is held as a MIDI number: 69 is A4 at 440 Hz, and 0.01 is a cent.

export const CONTOUR_SECONDS = 6;
const CONTOUR_SEMITONES = 18;
const STEADYING_SECONDS = 0.15;
const IN_TUNE = 5, NEAR = 20; // cents
const NAMES = ["C", "C♯", "D", "D♯", "E", "F", "F♯", "G", "G♯", "A", "A♯", "B"];

const element = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const midiOf = (hz) => 69 + 12 * Math.log2(hz / 440);
const nameOf = (key) => `${NAMES[key % 12]}${Math.floor(key / 12) - 1}`;
let middle = 60; // of the contour's pitch axis

/** Draws the last CONTOUR_SECONDS of frames. */
export function show(frames) {
  const now = frames.at(-1)?.time;
  const recent = frames.filter((frame) => frame.time > now - STEADYING_SECONDS);
  const voiced = recent.filter((frame) => frame.voiced).map((frame) => frame.frequency).sort((a, b) => a - b);
  const hz = voiced.length > recent.length / 2 ? voiced[voiced.length >> 1] : null;
  showNeedle(hz);
  if (hz) follow(midiOf(hz));
  showContour(frames, now);
}

/** Points the needle at a pitch, or rests it if that is null. */
export function showNeedle(hz) {
  const key = Math.round(midiOf(hz));
  const cents = hz ? Math.round(100 * (midiOf(hz) - key)) : 0;
  const off = Math.abs(cents);
  element("dial").dataset.tuning = !hz ? "silent" : off <= IN_TUNE ? "in-tune" : off <= NEAR ? "near" : "far";
  element("needle").style.rotate = `${cents}deg`;
  element("note").textContent = hz ? nameOf(key) : "–";
  element("cents").textContent = hz ? `${cents > 0 ? "+" : ""}${cents} cents` : "";
  element("hertz").textContent = hz ? `${hz.toFixed(1)} Hz` : "";
}

// The axis stays still until the pitch nears an edge, and then glides after it.
function follow(midi) {
  const excess = Math.abs(midi - middle) - CONTOUR_SEMITONES / 3;
  if (excess > 0) middle += 0.2 * Math.sign(midi - middle) * excess;
}

function showContour(frames, now) {
  const canvas = element("contour");
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio; // which also clears it
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const left = 40;
  const x = (time) => width - 12 - ((now - time) / CONTOUR_SECONDS) * (width - 12 - left);
  const y = (midi) => height * (0.5 - (midi - middle) / CONTOUR_SEMITONES);

  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle" });
  for (let key = Math.ceil(middle - CONTOUR_SEMITONES / 2 + 0.5); key < middle + CONTOUR_SEMITONES / 2 - 0.4; key++) {
    const natural = !nameOf(key).includes("♯");
    pen.fillStyle = colour("faint");
    pen.globalAlpha = natural ? 1 : 0.35;
    pen.fillRect(left, y(key) - 0.5, width, 1);
    pen.fillStyle = colour("dim");
    if (natural) pen.fillText(nameOf(key), 12, y(key));
  }

  Object.assign(pen, { globalAlpha: 1, strokeStyle: colour("accent"), lineWidth: 2.5, lineJoin: "round" });
  let previous = NaN;
  for (const { time, frequency, voiced } of frames) {
    const midi = voiced ? midiOf(frequency) : NaN;
    if (Math.abs(midi - previous) < 3) pen.lineTo(x(time), y(midi));
    else if (voiced) pen.moveTo(x(time), y(midi));
    previous = midi;
  }
  pen.stroke();
}
