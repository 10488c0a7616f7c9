// Not every browser connects a microphone to a 16 kHz context, so the page takes the rate that it is given.

const ZEROS = 24; // of the sinc, on each side
const STEPS = 512; // table entries from one zero to the next
const PASSBAND = 0.95; // of the lower Nyquist frequency

const SINC = Float32Array.from({ length: ZEROS * STEPS + 1 }, (_, step) => {
  const angle = (Math.PI * step) / STEPS;
  return step ? (Math.sin(angle) / angle) * Math.cos(angle / ZEROS / 2) ** 2 : 1;
});

/** A Hann-windowed sinc filter from one rate to another, for one stream. It does not shift the sound in time. */
export class Resampler {
  #step;
  #cutoff;
  #reach;
  #heard;
  #position;

  constructor(from, to) {
    this.#step = from / to;
    this.#cutoff = PASSBAND * Math.min(1, to / from);
    this.#reach = Math.floor(ZEROS / this.#cutoff);
    this.#heard = new Float32Array(this.#reach);
    this.#position = this.#reach;
  }

  /** The samples at the new rate that these complete. */
  push(samples) {
    const heard = Float32Array.from([...this.#heard, ...samples]);
    const output = [];
    for (; this.#position + this.#reach < heard.length; this.#position += this.#step) {
      let sum = 0;
      for (let index = Math.ceil(this.#position - this.#reach); index <= this.#position + this.#reach; index++) {
        sum += heard[index] * SINC[Math.round(Math.abs(index - this.#position) * this.#cutoff * STEPS)];
      }
      output.push(sum * this.#cutoff);
    }
    const used = Math.floor(this.#position - this.#reach);
    this.#heard = heard.subarray(used);
    this.#position -= used;
    return output;
  }
}
