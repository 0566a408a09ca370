// ioredis and node-redis, in each way that test_failover.py sets them up.
const assert = require("node:assert/strict");
const dns = require("node:dns");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");
const { createClient, createSentinel } = require("redis");
const { answer } = require("./control");

const NAME = "baton.test";
const clients = {};
let results;

async function connect(addresses) {
  const [name, port] = ["mymaster", addresses[0][1]];
  const found = addresses.map(([address]) => ({ address, family: 4 }));
  // Node's sockets use the one resolver, and node-redis's handshake the other.
  dns.promises.lookup = async (host, options) => {
    const all = host === NAME ? found : found.filter(({ address }) => address === host);
    assert(all.length, `${host} is not of the cluster`);
    return options?.all ? all : all[0];
  };
  dns.lookup = (host, options, done) =>
    dns.promises.lookup(host, options).then((it) => (options.all ? done(null, it) : done(null, it.address, 4)));
  const sentinels = () => addresses.map(([host, port]) => ({ host, port }));
  for (const settings of ["stock", "safe"]) {
    const io = settings === "safe" ? { autoResendUnfulfilledCommands: false } : {};
    const node = settings === "safe" ? { maxCommandRediscovers: 0 } : {};
    clients[`ioredis, name, ${settings}`] = new Redis({ host: NAME, port, ...io });
    clients[`ioredis, Sentinel, ${settings}`] = new Redis({ name, sentinels: sentinels(), ...io });
    clients[`node-redis, name, ${settings}`] = createClient({ socket: { host: NAME, port } });
    clients[`node-redis, Sentinel, ${settings}`] = createSentinel({ name, sentinelRootNodes: sentinels(), ...node });
  }
  for (const client of Object.values(clients)) client.on("error", () => {});
  await onEach((name, client) => name.startsWith("node-redis") && client.connect());
}

async function onEach(action) {
  const entries = Object.entries(clients).map(async ([name, client]) => [name, await action(name, client)]);
  return Object.fromEntries(await Promise.all(entries));
}

const nodeOf = async (client) => (await client.info("server")).match(/baton_node:(\d+)/)[1] - 1;

answer({
  connect,
  nodes: () => onEach((_, client) => nodeOf(client)),
  // Writes until another node than this one has answered a write. The result is the time of that.
  leave(node) {
    results = onEach(async (name, client) => {
      for (; ; await sleep(5)) {
        try {
          const hasLeft = (await nodeOf(client)) !== node;
          await client.incr(`writes:${name}`);
          if (hasLeft) return Date.now() / 1000;
        } catch {}
      }
    });
  },
  // Calls INCR once. The result is its reply or its error.
  increment() {
    results = onEach((name, client) => client.incr(`once:${name}`).catch(String));
  },
  finish: () => results,
});
