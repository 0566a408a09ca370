"""Stock lock and limiter libraries, while coordinators move and nodes are killed.

Each library has a worker on each node, which finds another by Sentinel. A lock's worker takes the lock, reads a
counter, pauses, writes it and releases. A limiter's worker hits the newest key until that refuses, and now and then an
older one. The unguarded workers take no lock, and show that the counters would reveal a lock that failed.

A kill can lose one reply for each library. If the client then repeats the command or gives up, a lock is left taken
with no holder, or a limiter counts a hit that it does not admit. Both are allowed that often, and no more.
"""

import unittest
from collections import Counter

from programs import Programs
from servers import Cluster, await_true

LOCKS = {"redis-py Lock": "lock:redis-py Lock", "redlock": "lock:redlock", "redis-semaphore": "mutex:redis-semaphore"}
LIMITERS = ["limits", "rate-limiter-flexible"]
UNGUARDED = ["unguarded Python", "unguarded Node"]
LIMIT = 10
NODES = [0, 1, 2]
# The new coordinator, and then the node to kill. With several shards, the coordinators spread out again meanwhile.
FAULTS = [(0, 0), (2, 1), (2, 2), (1, 0), (1, 1), (0, 2)]


class Load:
    def __init__(self, cluster, programs):
        self.cluster, self.programs = cluster, programs
        self.holders, self.abandoned = {}, Counter()
        with cluster.raw() as raw:
            raw.pipeline([["SET", f"count:{name}", 0] for name in [*LOCKS, *UNGUARDED]])
        programs.ask("begin", cluster.addresses, LIMIT)

    def poll(self):
        """Frees the locks that have no holder.

        That is an expiry's job, but one short enough to wait for could also end a slow holder's turn. A value that
        outlasts the round that each worker was in when it was first seen belongs to none of them.
        """
        with self.cluster.raw(min(self.cluster.processes)) as raw:
            values = raw.pipeline([["GET", key] for key in LOCKS.values()])
            self.tallies = self.programs.ask("report")
            for (name, key), value in zip(LOCKS.items(), values):
                rounds = self.tallies[name]["rounds"]
                seen, rounds_then = self.holders.get(name, (None, None))
                if value != seen:
                    self.holders[name] = value, rounds
                elif value != b"$-1" and all(now > then for now, then in zip(rounds, rounds_then)):
                    self.abandoned[name] += raw.pipeline([["DELEX", key, "IFEQ", value[1:].decode()]]) == [b":1"]
        return self.tallies

    def await_all(self, condition):
        state = lambda: {name: [it["done"], it["nodes"], it["errors"][-1:]] for name, it in self.tallies.items()}
        await_true(lambda: all(condition(*each) for each in self.poll().items()), state)

    def await_progress(self):
        """Every worker gets through its library twice more, so once from start to end."""
        before = self.poll()
        self.await_all(lambda name, it: all(now > then + 1 for now, then in zip(it["done"], before[name]["done"])))


class Libraries(unittest.TestCase):
    def check(self, shards):
        cluster = self.enterContext(Cluster(len(NODES), shards))
        load = Load(cluster, self.enterContext(Programs("libraries")))
        for coordinator, victim in FAULTS:
            load.await_all(lambda _, it: it["nodes"] == NODES)
            cluster.transfer(coordinator)
            load.await_progress()
            self.assertTrue(all(victim in it["nodes"] for it in load.tallies.values()))
            cluster.kill(victim)
            load.await_all(lambda _, it: victim not in it["nodes"])
            load.await_progress()
            cluster.start(victim)
            load.programs.ask("reconnect")
        load.await_progress()
        tallies = load.programs.ask("finish")

        for name, tally in tallies.items():
            with self.subTest(name), cluster.raw() as raw:
                # A worker may meet a kill twice: on its connection, and on a new one to the dying node.
                self.assertLessEqual(len(tally["errors"]), 2 * len(FAULTS), tally["errors"])
                done, count = sum(tally["done"]), raw.pipeline([["GET", f"count:{name}"]])[0][1:]
                if name in LOCKS:
                    print(f"{shards} shards, {name}: held {done} times, left {load.abandoned[name]} with no holder")
                    self.assertEqual(int(count), done)
                    self.assertLessEqual(load.abandoned[name], len(FAULTS))
                elif name in LIMITERS:
                    admitted = Counter(tally["admitted"])
                    lost = sum(LIMIT - admitted[key] for key in range(tally["newest"]))
                    print(f"{shards} shards, {name}: admitted {admitted.total()} of {done}, and lost {lost}")
                    self.assertEqual(max(admitted.values()), LIMIT)
                    self.assertLess(admitted.total(), done)
                    self.assertLessEqual(lost, len(FAULTS))
                else:
                    self.assertLess(int(count), done)
        self.assertCountEqual(tallies, [*LOCKS, *LIMITERS, *UNGUARDED])

    def test_one_shard(self):
        self.check(1)

    def test_four_shards(self):
        self.check(4)
