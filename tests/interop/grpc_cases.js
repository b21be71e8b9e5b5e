// The cases of gRPC's interop-test-descriptions.md that apply to `hotset.v1`, under their names
// there. SERVER is the address of one whose model "vw" answers 1000 + x.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const path = require("node:path");
const { test } = require("node:test");
const { setTimeout } = require("node:timers/promises");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const PROTO = path.join(__dirname, "../../protos/hotset_protos/v1/hotset.proto");
const definition = loader.loadSync(PROTO, { longs: Number, arrays: true });
const { Prediction } = grpc.loadPackageDefinition(definition).hotset.v1;

const ALGORITHMS = { deflate: 1, gzip: 2 };
const NO_COMPRESS = 2;
const SIZES = [27182, 8, 1828, 45904];

function connect(options = {}) {
  const client = new Prediction(process.env.SERVER, grpc.credentials.createInsecure(), options);
  clients.push(client);
  return client;
}

const clients = [];
const plain = connect();

function call(client, method, ...args) {
  return new Promise((resolve, reject) =>
    client[method](...args, (error, reply) => (error ? reject(error) : resolve(reply))),
  );
}

function row(x, padding = 0) {
  return { segment: "vw", features: { x: { number: x }, unused: { text: "0".repeat(padding) } } };
}

async function largeBatch(client) {
  const xs = Float64Array.from({ length: 40_000 }, (_, index) => index);
  const reply = await call(client, "predictBatch", {
    segments: { labels: ["vw"], codes: Buffer.alloc(4 * xs.length) },
    columns: [{ name: "x", numbers: Buffer.from(xs.buffer) }],
  });
  assert.ok(reply.prediction.equals(Buffer.from(xs.map((x) => 1000 + x).buffer)));
}

// A stream, and the status that it ends with.
function open(client, options = {}) {
  const stream = client.predictStream(options).on("error", () => {});
  return [stream, new Promise((resolve) => stream.on("status", ({ code }) => resolve(code)))];
}

async function prices(stream) {
  return (await stream.toArray()).map((reply) => reply.prediction);
}

function callRaw(method) {
  const same = (bytes) => bytes;
  return call(plain, "makeUnaryRequest", method, same, same, Buffer.alloc(0));
}

test("empty_unary", async () => {
  assert.deepEqual((await call(plain, "describe", {})).features, []);
});

test("large_unary", () => largeBatch(plain));

test("concurrent_large_unary", () => Promise.all(Array(20).fill(plain).map(largeBatch)));

for (const [name, algorithm] of Object.entries(ALGORITHMS)) {
  const client = connect({ "grpc.default_compression_algorithm": algorithm });

  test(`client_compressed_unary, ${name}`, () => largeBatch(client));

  test(`client_compressed_streaming, ${name}`, async () => {
    const [stream] = open(client);
    stream.write(row(1, 27182));
    stream.write(row(2, 45904), NO_COMPRESS);
    stream.end();
    assert.deepEqual(await prices(stream), [1001, 1002]);
  });
}

test("client_streaming and server_streaming", async () => {
  const [stream] = open(plain);
  SIZES.forEach((size) => stream.write(row(size, size)));
  stream.end();
  assert.deepEqual(
    await prices(stream),
    SIZES.map((size) => 1000 + size),
  );
});

test("ping_pong", async () => {
  const [stream, status] = open(plain);
  for (const size of SIZES) {
    stream.write(row(size, size));
    const [reply] = await once(stream, "data");
    assert.equal(reply.prediction, 1000 + size);
  }
  stream.end();
  assert.equal(await status, grpc.status.OK);
});

test("empty_stream", async () => {
  const [stream, status] = open(plain);
  stream.end();
  assert.deepEqual(await prices(stream), []);
  assert.equal(await status, grpc.status.OK);
});

test("custom_metadata", async () => {
  const metadata = new grpc.Metadata();
  metadata.set("x-trace", "some text");
  metadata.set("x-trace-bin", Buffer.from([0xab, 0xab, 0xab]));
  assert.equal((await call(plain, "predict", row(1), metadata)).prediction, 1001);
});

test("status_code_and_message", () =>
  assert.rejects(call(plain, "predict", { segment: "kia" }), {
    code: grpc.status.NOT_FOUND,
    details: /^no model for segment "kia"/,
  }));

test("special_status_message", async () => {
  const text = "100% ☺ and %41 😈";
  await assert.rejects(call(plain, "predict", { segment: "vw", features: { x: { text } } }), {
    code: grpc.status.INVALID_ARGUMENT,
    details: `feature "x" is "${text}", which is not a number`,
  });
});

test("unimplemented_method", () =>
  assert.rejects(callRaw("/hotset.v1.Prediction/Guess"), { code: grpc.status.UNIMPLEMENTED }));

test("unimplemented_service", () =>
  assert.rejects(callRaw("/hotset.v1.Guessing/Guess"), { code: grpc.status.UNIMPLEMENTED }));

for (const name of ["cancel_after_begin", "cancel_after_first_response"]) {
  test(name, async () => {
    const [stream, status] = open(plain);
    if (name.endsWith("response")) {
      stream.write(row(1, 27182));
      await once(stream, "data");
    } else {
      await setTimeout(100); // grpc-js leaves a stream open if it is cancelled before it is sent.
    }
    stream.resume().cancel();
    assert.equal(await status, grpc.status.CANCELLED);
    assert.equal((await call(plain, "predict", row(2))).prediction, 1002);
  });
}

test("timeout_on_sleeping_server", async () => {
  const [stream, status] = open(plain, { deadline: Date.now() + 200 });
  stream.resume().write(row(1, 27182));
  assert.equal(await status, grpc.status.DEADLINE_EXCEEDED);
});

test("a message past the limit is refused, and the connection goes on", async () => {
  await assert.rejects(call(plain, "predict", row(1, 5_000_000)), {
    code: grpc.status.RESOURCE_EXHAUSTED,
  });
  assert.equal((await call(plain, "predict", row(2))).prediction, 1002);
});

test("a misspelt field is a null, and the reply says so", async () => {
  const reply = await call(plain, "predict", { segment: "vw", features: { x: { numberValue: 5 } } });
  assert.deepEqual([reply.prediction, reply.missing], [1000, ["x"]]);
});

test("the connections close", () => clients.forEach((client) => client.close()));
