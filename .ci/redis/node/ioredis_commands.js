// Usage: node ioredis_commands.js PORT
const assert = require("node:assert/strict");
const Redis = require("ioredis");

async function main(port) {
  const [redis, other] = [new Redis(port, "127.0.0.1"), new Redis(port, "127.0.0.1")];
  for (const client of [redis, other]) client.on("error", assert.ifError);

  assert.equal(await redis.set("a", "1", "EX", 900), "OK");
  assert.deepEqual(await redis.mget("a", "b"), ["1", null]);
  const numbers = Array.from({ length: 5000 }, (_, n) => n + 1);
  assert.deepEqual(await Promise.all(numbers.map(() => redis.incr("n"))), numbers);

  const values = (results) => results.map(([error, value]) => error ?? value);
  assert.deepEqual(values(await redis.pipeline().set("b", 2).get("a").get("b").exec()), ["OK", "1", "2"]);
  assert.deepEqual(values(await redis.multi().incr("{a}n").get("a").exec()), [1, "1"]);
  await assert.rejects(redis.multi().incr("a").incr("b").exec(), /CROSSSLOT/);
  await redis.watch("a");
  await other.incr("a");
  assert.equal(await redis.multi().incr("a").exec(), null);

  assert.equal(await redis.set("lock", "me", "PX", 900000, "NX"), "OK");
  assert.equal(await other.call("DELEX", "lock", "IFEQ", "you"), 0);
  assert.equal(await redis.call("DELEX", "lock", "IFEQ", "me"), 1);

  const keys = (await redis.scanStream().toArray()).flat();
  assert.deepEqual(keys.sort(), ["a", "b", "n", "{a}n"]);
  await Promise.all([redis.quit(), other.quit()]);
  console.log("done");
}

main(Number(process.argv[2]));
