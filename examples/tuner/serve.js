// Serves the page, ONNX Runtime and a model to this machine alone. Usage: [PORT=8000] npm start [MODEL.onnx]

import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const TYPES = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".mjs": "text/javascript",
                ".wasm": "application/wasm", ".onnx": "application/octet-stream" };
const PAGE = ["index.html", "style.css", "tuner.js", "display.js", "microphone.js", "capture.js", "resampler.js", "pitch.js"];
const RUNTIME = ["ort.wasm.min.mjs", "ort-wasm-simd-threaded.mjs", "ort-wasm-simd-threaded.wasm"];

function stop(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const model = process.argv[2] ?? here("../../edgepitch/bundled/combnet.standalone.fp32.onnx");
if (!existsSync(model)) stop(`There is no ${resolve(model)}. Name a standalone file: npm start MODEL.onnx`);
if (!existsSync(here("node_modules/onnxruntime-web"))) stop("ONNX Runtime is missing. Run: npm install");

const files = new Map([["/model.onnx", model]]);
for (const path of [...PAGE, ...RUNTIME.map((name) => `node_modules/onnxruntime-web/dist/${name}`)]) {
  files.set(`/${path}`, here(path));
}

const server = createServer((request, response) => {
  const path = request.url.split("?")[0].replace(/^\/$/, "/index.html");
  readFile(files.get(path)).then(
    (content) => response.writeHead(200, { "Content-Type": TYPES[extname(path)] }).end(content),
    () => response.writeHead(404).end(),
  );
});
server.on("error", (error) => stop(`${error.message}. Choose another port, as in: PORT=8001 npm start`));
server.listen(Number(process.env.PORT ?? 8000), "127.0.0.1", () => {
  console.log(`The tuner is at http://127.0.0.1:${server.address().port}/`);
});
