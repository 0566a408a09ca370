// The publishers and subscribers of ioredis and node-redis for test_pubsub.py.
const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");
const { createClient } = require("redis");
const { answer } = require("./control");

const [sent, received, publishers] = [{}, {}, []];
let running = true;

const CLIENTS = {
  ioredis: {
    connect: ([host, port], protocol) => new Redis({ host, port, protocol }).on("error", assert.ifError),
    async subscribe(client, channels, pattern, shardChannels, note) {
      for (const type of ["message", "pmessage", "smessage"]) client.on(type, (...words) => note(type, ...words.slice(-2)));
      await client.subscribe(...channels);
      await client.psubscribe(pattern);
      await client.ssubscribe(...shardChannels);
    },
    publish: (client, channel, text) => [client.publish(channel, text), client.spublish(channel, text)],
  },
  "node-redis": {
    connect: ([host, port], RESP) => createClient({ socket: { host, port }, RESP }).on("error", assert.ifError).connect(),
    async subscribe(client, channels, pattern, shardChannels, note) {
      const listener = (type) => (text, channel) => note(type, channel, text);
      await client.subscribe(channels, listener("message"));
      await client.pSubscribe(pattern, listener("pmessage"));
      await client.sSubscribe(shardChannels, listener("smessage"));
    },
    publish: (client, channel, text) => [client.publish(channel, text), client.sPublish(channel, text)],
  },
};

async function publish(name, library, client, channels) {
  for (; running; await sleep(5)) {
    await Promise.all(channels.flatMap((channel) => library.publish(client, channel, String(sent[name]))));
    sent[name]++;
  }
}

answer({
  async begin(subscribersAddress, publishersAddress, suffixes, expiries) {
    for (const [title, library] of Object.entries(CLIENTS)) {
      for (const protocol of [2, 3]) {
        const name = `${title}/${protocol}`;
        const channels = suffixes.map((suffix) => name + suffix);
        [sent[name], received[name]] = [0, {}];
        const note = (type, channel, text) => (received[name][`${type} ${channel}`] ??= []).push(text);
        const subscriber = await library.connect(subscribersAddress, protocol);
        await library.subscribe(subscriber, [expiries, ...channels], `${name}*`, channels, note);
        publishers.push(publish(name, library, await library.connect(publishersAddress, protocol), channels));
      }
    }
  },
  sent: () => sent,
  async finish() {
    running = false;
    await Promise.all(publishers);
  },
  received: () => received,
});
