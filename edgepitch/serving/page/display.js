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
let middle = 60; // of the live contour's pitch axis

// The arcs span 100 degrees about the origin, so that a degree is a cent.
const label = (cents) => `<text y="-320" transform="rotate(${cents})">${cents > 0 ? "+" : cents ? "−" : ""}${Math.abs(cents)}</text>`;
element("dial").innerHTML = `
  <svg viewBox="-280 -348 560 178" aria-hidden="true">
    <path d="M-26.1 -298.9 A300 300 0 0 1 26.1 -298.9" class="zone"/>
    <path d="M-229.8 -192.8 A300 300 0 0 1 229.8 -192.8" pathLength="100" class="ticks"/>
    <path d="M-230.4 -192.2 A300 300 0 0 1 230.4 -192.2" pathLength="100.3" class="ticks major"/>
    ${[-50, -20, 0, 20, 50].map(label).join("")}
    <path id="needle" d="M-1 -314 H1 L4 -240 A4 4 0 0 1 -4 -240 Z"/>
  </svg>
  <p id="reading"><span id="hertz"></span><strong id="note"></strong><span id="cents"></span></p>`;

/** Writes the status line, which stands at the top of the page. */
export function say(text, failed = false) {
  element("message").textContent = text;
  element("message").classList.toggle("failed", failed);
}

/** The last CONTOUR_SECONDS of some frames, each {time, frequency, voiced}. */
export function newest(frames) {
  return frames.filter((frame) => frame.time >= frames.at(-1).time - CONTOUR_SECONDS);
}

/** Draws the newest frames of a live sound. */
export function show(frames) {
  const now = frames.at(-1)?.time;
  const recent = frames.filter((frame) => frame.time > now - STEADYING_SECONDS);
  const voiced = recent.filter((frame) => frame.voiced).map((frame) => frame.frequency).sort((a, b) => a - b);
  const hz = voiced.length > recent.length / 2 ? voiced[voiced.length >> 1] : null;
  showNeedle(hz);
  if (hz) follow(midiOf(hz));
  showContour(frames, now, CONTOUR_SECONDS, middle, CONTOUR_SEMITONES);
}

/** Draws a whole recording. */
export function showWhole(frames) {
  const pitches = Float32Array.from(frames.filter((frame) => frame.voiced), (frame) => midiOf(frame.frequency)).sort();
  const [low, high] = [0.01, 0.99].map((share) => pitches[Math.floor(share * pitches.length)] ?? middle);
  const end = frames.at(-1).time;
  showNeedle(null);
  showContour(frames, end, end, (low + high) / 2, Math.max(CONTOUR_SEMITONES, high - low + 6));
}

/** Points the needle at a pitch, or hides it if that is null. */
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

function showContour(frames, now, seconds, middle, semitones) {
  const canvas = element("contour");
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio; // which also clears it
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const left = 44;
  const x = (time) => width - 12 - ((now - time) / seconds) * (width - 12 - left);
  const y = (midi) => height * (0.5 - (midi - middle) / semitones);

  Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle" });
  for (let key = Math.ceil(middle - semitones * 0.47); key < middle + semitones * 0.47; key++) {
    const named = height / semitones < 13 ? key % 12 === 0 || key % 12 === 7 : !nameOf(key).includes("♯");
    pen.fillStyle = colour("faint");
    pen.globalAlpha = named ? 1 : 0.35;
    pen.fillRect(left, y(key) - 0.5, width, 1);
    pen.fillStyle = colour("dim");
    if (named) pen.fillText(nameOf(key), 12, y(key));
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
