"""Subscribers of redis-py, ioredis and node-redis miss nothing while coordinators move and another node is killed."""

import itertools
import unittest

from programs import Programs
from servers import Cluster, await_true

SUBSCRIBERS_NODE, PUBLISHERS_NODE, VICTIM = 0, 1, 2
EXPIRIES = "__keyevent@0__:expired"
SHARDS = 4


def tag_for_each_shard(raw):
    """Two keys may be in one command only if they share a shard."""
    tags = []
    for tag in (f"{{{n}}}" for n in range(100)):
        if all(reply.startswith(b"-CROSSSLOT") for reply in raw.pipeline([["LCS", tag, it] for it in tags])):
            tags.append(tag)
    return tags


class PubSub(unittest.TestCase):
    def test_every_message_comes_once_and_in_order(self):
        cluster = self.enterContext(Cluster(3, SHARDS))
        raw, clients = self.enterContext(cluster.raw(PUBLISHERS_NODE)), self.enterContext(Programs("pubsub"))
        tags, expiring = tag_for_each_shard(raw), []
        self.assertEqual(len(tags), SHARDS)
        self.assertEqual(raw.pipeline([["CONFIG", "SET", "notify-keyspace-events", "Ex"]]), [b"+OK"])
        clients.ask("begin", cluster.addresses[SUBSCRIBERS_NODE], cluster.addresses[PUBLISHERS_NODE], tags, EXPIRIES)

        def await_progress():
            before = clients.ask("sent")
            await_true(lambda: all(count > before[name] + 10 for name, count in clients.ask("sent").items()), "messages")
            # These expire about when the next fault comes.
            keys = [f"{tag}{len(expiring)}" for tag in tags]
            self.assertEqual(raw.pipeline([["SET", key, 1, "PX", 30] for key in keys]), [b"+OK"] * SHARDS)
            expiring.extend(keys)

        for coordinator in VICTIM, SUBSCRIBERS_NODE, PUBLISHERS_NODE, VICTIM:
            for fault, node in (cluster.transfer, coordinator), (cluster.kill, VICTIM), (cluster.start, VICTIM):
                await_progress()
                fault(node)
        await_progress()
        clients.ask("finish")

        def has_all():
            received = clients.ask("received")
            counts = {name: sum(map(len, streams.values())) for name, streams in received.items()}
            return all(counts[name] >= 3 * SHARDS * sent[name] + len(expiring) for name in sent) and received

        sent = clients.ask("sent")
        self.assertEqual(len(sent), 6)
        for name, streams in await_true(has_all, "the last messages").items():
            self.assertCountEqual(streams[f"message {EXPIRIES}"], expiring, name)
            for kind, tag in itertools.product(["message", "pmessage", "smessage"], tags):
                stream = f"{kind} {name}{tag}"
                self.assertEqual(list(map(int, streams[stream])), list(range(sent[name])), stream)
