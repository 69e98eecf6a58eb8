// npm's ocpp-rpc in strict mode. Each line in is a job in JSON, and each line out its result.

const { RPCClient } = require("ocpp-rpc");
const validators = require("ocpp-rpc/lib/standard-validators");
const { createRPCError } = require("ocpp-rpc/lib/util");

/** Frames are [version, action, frame]. Returns a sentence for each that strict mode refuses. */
function check(frames) {
  return frames.flatMap(([version, action, frame]) => {
    const validator = validators.find((each) => each.subprotocol === `ocpp${version}`);
    try {
      if (typeof frame[1] !== "string" || frame.length !== { 2: 4, 3: 3, 4: 5 }[frame[0]]) {
        throw new Error("the frame is malformed");
      }
      if (frame[0] === 2) validator.validate(`urn:${frame[2]}.req`, frame[3]);
      if (frame[0] === 3) validator.validate(`urn:${action}.conf`, frame[2]);
      if (frame[0] === 4 && createRPCError(frame[2]).rpcErrorCode !== frame[2]) {
        throw new Error("no such error code");
      }
      return [];
    } catch (error) {
      return [`${error.message}: ${JSON.stringify(frame)}`];
    }
  });
}

/** Connects as a station, makes the calls, and waits for a transaction's profile. */
async function converse({ endpoint, identity, version, calls }) {
  const protocols = [`ocpp${version}`];
  const client = new RPCClient({ endpoint, identity, protocols, strictMode: true });
  const [faults, heard, answers] = [[], [], []];
  client.on("strictValidationFailure", ({ error }) => faults.push(error.message));
  client.on("badMessage", ({ error }) => faults.push(error.message));
  const profiled = new Promise((resolve) =>
    client.handle(({ method, params }) => {
      heard.push(method);
      if (JSON.stringify(params).includes('"TxProfile"')) resolve();
      if (method.startsWith("Get") || method === "SetVariables") throw createRPCError("NotSupported");
      return { status: "Accepted" };
    }),
  );
  await client.connect();
  for (const [action, payload] of calls) answers.push(await client.call(action, payload));
  await profiled;
  await client.close();
  return { faults, heard, answers };
}

require("readline")
  .createInterface({ input: process.stdin })
  .on("line", async (line) => {
    const job = JSON.parse(line);
    console.log(JSON.stringify(job.frames ? check(job.frames) : await converse(job)));
  });
