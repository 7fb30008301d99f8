// An edge node on Eclipse Tahu's client, with an oven behind it. Run as: node edge_node.js URL TEMPERATURE
//
// Each line of input is a temperature to report, or the name of something in `orders`. Each command that
// the node gets is a line of JSON on the output. The plant is simulated by whoever holds the two pipes.

const readline = require("node:readline");
const sparkplug = require("sparkplug-client");

const [url, first] = process.argv.slice(2);
const client = sparkplug.newClient({
  serverUrl: url,
  username: "",
  password: "",
  groupId: "Bakery",
  edgeNode: "Gateway",
  clientId: "gateway",
  keepalive: 600,
});
client.client.on("connect", () => client.client.stream.setNoDelay(true));

// Each life has other aliases, as after an engineer has added a tag.
const base = 10 * process.pid;
const temperature = { name: "Zone 1/Temperature", alias: base, type: "Float", value: Number(first) };
const heater = { name: "Zone 1/Heater", alias: base + 1, type: "Double", value: 0 };
const door = { name: "Door open", alias: base + 2, type: "Boolean", value: false };
const fan = { name: "Fan", alias: base + 3, type: "Int16", value: -1 };
const payload = (metrics) => ({ timestamp: Date.now(), metrics: metrics.map((each) => ({ timestamp: Date.now(), ...each })) });
const report = (...metrics) => client.publishDeviceData("Oven", payload(metrics.map(({ name, ...rest }) => rest)));
const say = (what) => console.log(JSON.stringify(what));

function birth() {
  client.publishNodeBirth(payload([{ name: "Node Control/Rebirth", type: "Boolean", value: false }, fan]));
  client.publishDeviceBirth("Oven", payload([temperature, heater, door]), { compress: true, algorithm: "GZIP" });
}

function obey({ metrics }) {
  for (const { name, alias, type, value } of metrics) {
    const target = [heater, fan].find((each) => (name ? each.name === name : each.alias === Number(alias)));
    if (target) target.value = value;
    say({ metric: target?.name ?? name, type, value });
    if (name === "Node Control/Rebirth" && value === true) birth();
  }
}

const orders = {
  skip: () => client.incrementSeqNum(),
  unplug: () => client.publishDeviceDeath("Oven", { timestamp: Date.now() }),
};

client.on("birth", () => {
  birth();
  client.subscribeTopic("nothing", { qos: 0 }, () => say("ready"));
});
client.on("ncmd", obey);
client.on("dcmd", (_, command) => obey(command));
readline
  .createInterface({ input: process.stdin })
  .on("line", (line) => (orders[line] ? orders[line]() : report(Object.assign(temperature, { value: Number(line) }))))
  .on("close", () => process.exit());
