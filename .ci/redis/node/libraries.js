// The Node half of test_libraries.py's load.
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");
const { RateLimiterRedis, RateLimiterRes } = require("rate-limiter-flexible");
const { Mutex } = require("redis-semaphore");
const Redlock = require("redlock");
const { answer } = require("./control");

const HOUR = 3600;
const tallies = {};
const workers = [];
const wanted = { running: true, connection: 0 };

async function persist(tally, call) {
  for (;;) {
    try {
      return await call();
    } catch (error) {
      tally.errors.push(String(error));
      await sleep(10);
    }
  }
}

// IFEQ makes a repeated or late write harmless. Two that overlap still count twice and add one.
async function increment(client, name, worker, tally) {
  const value = Number(await persist(tally, () => client.get(`count:${name}`)));
  await sleep(5);
  await persist(tally, () => client.set(`count:${name}`, value + 1, "IFEQ", value));
  tally.done[worker]++;
}

async function redlock(client, name, worker, tally) {
  const locks = new Redlock([client], { retryCount: 5, retryDelay: 5, retryJitter: 3 });
  locks.on("clientError", (error) => tally.errors.push(String(error)));
  const held = await locks.lock(`lock:${name}`, HOUR * 1000).catch((error) => {
    if (!(error instanceof Redlock.LockError)) throw error;
  });
  if (!held) return;
  await increment(client, name, worker, tally);
  await held.unlock();
  // The others only poll, and would starve.
  await sleep(10);
}

async function mutex(client, name, worker, tally) {
  const held = new Mutex(client, name, { lockTimeout: HOUR * 1000, acquireTimeout: 50, retryInterval: 5 });
  if (!(await held.tryAcquire())) return;
  await increment(client, name, worker, tally);
  await held.release();
  await sleep(10);
}

async function limiter(client, name, worker, tally) {
  const key = Math.random() < 0.8 ? tally.newest : Math.floor(Math.random() * (tally.newest + 1));
  try {
    await new RateLimiterRedis({ storeClient: client, points: tally.limit, duration: HOUR }).consume(String(key));
    tally.admitted.push(key);
  } catch (refusal) {
    if (!(refusal instanceof RateLimiterRes)) throw refusal;
    tally.newest = Math.max(tally.newest, key + 1);
  }
  tally.done[worker]++;
  await sleep(10);
}

const LIBRARIES = { redlock, "redis-semaphore": mutex, "rate-limiter-flexible": limiter, "unguarded Node": increment };

async function work(name, worker, addresses) {
  const tally = tallies[name];
  const sentinels = [...addresses.slice(worker), ...addresses.slice(0, worker)].map(([host, port]) => ({ host, port }));
  let client, connection;
  while (wanted.running) {
    if (connection !== wanted.connection) {
      connection = wanted.connection;
      client?.disconnect();
      client = new Redis({ name: "mymaster", sentinels: [...sentinels] }).on("error", () => {});
    }
    try {
      await LIBRARIES[name](client, name, worker, tally);
      tally.nodes[worker] = (await client.info("server")).match(/baton_node:(\d+)/)[1] - 1;
    } catch (error) {
      tally.errors.push(String(error));
    }
    tally.rounds[worker]++;
  }
}

answer({
  begin(addresses, limit) {
    const zeros = () => addresses.map(() => 0);
    for (const name in LIBRARIES) {
      tallies[name] = { rounds: zeros(), done: zeros(), nodes: zeros(), errors: [], admitted: [], newest: 0, limit };
      workers.push(...addresses.map((_, worker) => work(name, worker, addresses)));
    }
  },
  report: () => tallies,
  reconnect() {
    wanted.connection++;
  },
  async finish() {
    wanted.running = false;
    await Promise.all(workers);
    return tallies;
  },
});
