// Audio in, pitch out, with a standalone file. docs/standalone.md is the contract that this follows.

import { env, InferenceSession, Tensor } from "./node_modules/onnxruntime-web/dist/ort.wasm.bundle.min.mjs";

export class DownloadError extends Error {}

async function download(url) {
  try {
    const response = await fetch(url);
    if (!response.ok) throw new Error(`status ${response.status}`);
    return new Uint8Array(await response.arrayBuffer());
  } catch (error) {
    throw new DownloadError(`${url} could not be downloaded (${error.message}).`);
  }
}

/** Fetches a standalone file, and gives its session and its metadata. Lengths are in samples. */
export async function loadModel(url) {
  const bytes = await download(url);
  // Left to fetch its own binary, ONNX Runtime would never try again after a failure.
  env.wasm.wasmBinary ??= await download("node_modules/onnxruntime-web/dist/ort-wasm-simd-threaded.wasm");
  const session = await InferenceSession.create(bytes);
  const keys = readMetadata(bytes);
  if (keys["edgepitch.standalone"] !== "1") throw new Error(`${url} is not a standalone file of version 1.`);
  return {
    session,
    sampleRate: Number(keys.sample_rate),
    block: Number(keys.block),
    hop: Number(keys.hop),
    lag: Number(keys.lag),
    stateSize: Number(keys.state_size),
    threshold: Number(keys.threshold),
  };
}

/** One stream of mono audio at the model's rate. */
export class PitchStream {
  #model;
  #state;
  #waiting = new Float32Array(0);
  #centre;

  constructor(model) {
    this.#model = model;
    this.#state = new Tensor(new Float32Array(model.stateSize), [1, model.stateSize]);
    this.#centre = -model.lag;
  }

  /** The frames that these samples complete, as {time, frequency, confidence, voiced}. Await it before the next push. */
  async push(samples) {
    const { session, sampleRate, block, hop, threshold } = this.#model;
    const heard = Float32Array.from([...this.#waiting, ...samples]);
    const length = heard.length - (heard.length % block);
    this.#waiting = heard.subarray(length);
    if (!length) return [];

    const inputs = { audio: new Tensor(heard.subarray(0, length), [1, length]), state: this.#state };
    const outputs = await session.run(inputs, ["frequency", "confidence", "next_state"]);
    this.#state = outputs.next_state;

    const frames = Array.from(outputs.confidence.data, (confidence, index) => ({
      time: (this.#centre + index * hop) / sampleRate,
      frequency: outputs.frequency.data[index],
      confidence,
      voiced: confidence >= threshold,
    }));
    this.#centre += length;
    return frames.filter((frame) => frame.time >= 0);
  }
}

// onnxruntime-web does not show a model's metadata. An ONNX file is a protobuf whose field 14 holds the pairs.
function readMetadata(model) {
  const pairs = [...fields(model)].filter(([number]) => number === 14);
  const texts = ([, pair]) => Array.from(fields(pair), ([, text]) => new TextDecoder().decode(text));
  return Object.fromEntries(pairs.map(texts));
}

// The [number, bytes] of each field that has a length. The messages read here hold only those and whole numbers.
function* fields(message) {
  let position = 0;
  function varint() {
    const byte = message[position++];
    return byte >= 128 ? byte - 128 + 128 * varint() : byte;
  }
  while (position < message.length) {
    const tag = varint();
    const size = varint();
    if (tag % 8 === 2) yield [tag >> 3, message.subarray(position, (position += size))];
  }
}
