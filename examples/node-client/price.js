// Asks a Hotset server for one price over gRPC.
//
//   npm install
//   node price.js 127.0.0.1:50051 calvane/tarn \
//     '{"year": 2020, "mileage": 42000, "fuel": "Petrol", "gearbox": "Manual", "engine_size": 1.6}'

const path = require("node:path");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const PROTO = path.join(__dirname, "../../protos/hotset_protos/v1/hotset.proto");
const definition = loader.loadSync(PROTO, { longs: Number, arrays: true });
const { Prediction } = grpc.loadPackageDefinition(definition).hotset.v1;

// The fields are `number` and `text`. Any other name is dropped, which leaves a null.
function toValue(item) {
  if (item === null) return {};
  return typeof item === "string" ? { text: item } : { number: Number(item) };
}

const [address, segment, json] = process.argv.slice(2);
const features = Object.fromEntries(
  Object.entries(JSON.parse(json)).map(([name, item]) => [name, toValue(item)]),
);
const client = new Prediction(address, grpc.credentials.createInsecure());

client.predict({ segment, features }, { deadline: Date.now() + 30_000 }, (error, reply) => {
  client.close();
  if (error) {
    console.error(error.details);
    process.exitCode = 1;
    return;
  }
  console.log(`${(reply.prediction ?? 0).toFixed(2)} from ${reply.model}@${reply.version}`);
  for (const kind of ["unseen", "outOfRange", "missing"]) {
    if (reply[kind].length) console.warn(`${kind}: ${reply[kind].join(", ")}`);
  }
});
