// A control system on node-opcua, for benchmarks/opcua.py: a stirred tank in which A reacts to B, and 10,000 more tags.
// It listens on loopback only, and registers with no discovery server.
const path = require("path");
const ua = require("node-opcua");

const [folder, port, password] = process.argv.slice(2);
const K = 1.5, VOLUME = 5, FEED = 2;
const state = { "F.SP": 5, "F.HI": 30, price: 10, on: true, beat: 0 };
const types = { "F.SP": "Float", "F.HI": "Float", price: "Double", on: "Boolean", beat: "UInt16" };

let seed = 1;
const noise = (sigma) => sigma * Math.sqrt(12) * ((seed = (seed * 16807) % 2147483647) / 2147483647 - 0.5);
const unreacted = () => (FEED * state["F.SP"]) / (state["F.SP"] + K * VOLUME);
const meters = {
  F: () => state["F.SP"] * (1 + noise(0.01)),
  C_in: () => FEED + noise(0.02),
  C_A: () => unreacted() + noise(0.02),
  C_B: () => FEED - unreacted() + noise(0.02),
};

async function main() {
  const store = (name) =>
    new ua.OPCUACertificateManager({ rootFolder: path.join(folder, name), automaticallyAcceptUnknownCertificate: true });
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: store("server"),
    userCertificateManager: store("users"),
    userManager: { isValidUser: (user, given) => user === "rto" && given === password },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 20000 } },
  });
  await server.initialize();
  const namespace = server.engine.addressSpace.getOwnNamespace();
  const add = (name, dataType, get, set) =>
    namespace.addVariable({
      browseName: name, nodeId: `s=${name}`, dataType, minimumSamplingInterval: 100,
      accessLevel: set ? "CurrentRead | CurrentWrite" : "CurrentRead",
      userAccessLevel: set ? "CurrentRead | CurrentWrite" : "CurrentRead",
      value: { get: () => new ua.Variant({ dataType, value: get() }), ...(set && { set }) },
    });
  for (const [name, read] of Object.entries(meters)) add(name, "Double", read);
  for (const [name, type] of Object.entries(types)) {
    add(name, type, () => state[name], (variant) => {
      state[name] = variant.value;
      console.log(JSON.stringify({ name, value: variant.value }));
      return ua.StatusCodes.Good;
    });
  }
  for (let i = 0; i < 10000; i++) add(`tag${i}`, "Double", () => i + 0.5);
  await server.start();
  console.log(JSON.stringify({ certificate: server.certificateFile }));
}

main();
