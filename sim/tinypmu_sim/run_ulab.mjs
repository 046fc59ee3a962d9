// node run_ulab.mjs RUNTIME_FOLDER SCRIPT...: runs MicroPython with ulab on a copy of the working folder's
// files, and copies back those at its top level. This port collects garbage only between scripts.
import fs from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";

const [runtime, ...scripts] = process.argv.slice(2);
const { loadMicroPython } = await import(pathToFileURL(path.join(runtime, "micropython.mjs")));
const python = await loadMicroPython({ url: path.join(runtime, "micropython-ulab.wasm"), heapsize: 64 << 20 });

python.FS.mkdir("/board");
python.FS.chdir("/board");
for (const name of fs.readdirSync(".", { recursive: true })) {
  if (fs.statSync(name).isDirectory()) python.FS.mkdir(name);
  else python.FS.writeFile(name, fs.readFileSync(name));
}
try {
  for (const script of scripts) python.runPython(script);
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
for (const name of python.FS.readdir(".")) {
  if (python.FS.isFile(python.FS.stat(name).mode)) fs.writeFileSync(name, python.FS.readFile(name));
}
