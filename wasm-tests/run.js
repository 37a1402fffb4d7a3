// Calls each test that the module exports. A panic ends the process.
const assert = require("node:assert");
const { resolve } = require("node:path");

globalThis.sleep = (millis) => {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis);
};

const exported = Object.entries(require(resolve(process.argv[2])));
const tests = exported.filter(([name]) => name.startsWith("test_"));
assert(tests.length > 0, "the module exports no test");
for (const [name, test] of tests) {
  console.log(name);
  test();
}
console.log(`${tests.length} passed, 0 failed`);
