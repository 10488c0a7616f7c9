// Serves the page, ONNX Runtime and a model to this machine alone. Usage: [PORT=8000] npm start [MODEL.onnx]

import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, resolve } from "node:path";
import { fileURLToPath } from "node:url";

const TYPES = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".mjs": "text/javascript",
                ".wasm": "application/wasm", ".onnx": "application/octet-stream" };
const PAGE = ["index.html", "tuner.js", "resampler.js", "pitch.js"];
const SHARED = ["style.css", "display.js", "button.js", "microphone.js", "capture.js"]; // with the page of edgepitch serve
const RUNTIME = ["ort.wasm.bundle.min.mjs", "ort-wasm-simd-threaded.wasm"];

function stop(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const model = process.argv[2] ?? here("../../edgepitch/bundled/combnet.standalone.fp32.onnx");
if (!existsSync(model)) stop(`There is no ${resolve(model)}. Name a standalone file: npm start MODEL.onnx`);
if (!existsSync(here("node_modules/onnxruntime-web"))) stop("ONNX Runtime is missing. Run: npm install");

const port = process.env.PORT || "8000";
if (!/^\d+$/.test(port) || Number(port) > 65535) stop(`PORT is ${port}. Give a number from 0 to 65535.`);

const files = new Map([["/model.onnx", model]]);
for (const name of SHARED) files.set(`/${name}`, here(`../../edgepitch/serving/page/${name}`));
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
server.listen(Number(port), "127.0.0.1", () => {
  console.log(`The tuner is at http://127.0.0.1:${server.address().port}/`);
});
