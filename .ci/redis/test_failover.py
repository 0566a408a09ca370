"""What redis-py, ioredis and node-redis do when their node dies or loses its quorum.

Each finds nodes by Sentinel and by one name with all their addresses. Its settings are either stock, or the safe ones,
under which it never sends a command twice.
"""

import itertools
import os
import re
import signal
import statistics
import time
import unittest

import redis

from programs import Programs
from servers import Cluster, await_true

KILLS = int(os.environ.get("KILLS", 2))
BATONS_ERROR = "not applied:|outcome unknown:"
# On stock settings, the other ways to connect give an error when the connection breaks.
REPEATERS = ["redis-py, name", "ioredis, name", "ioredis, Sentinel", "node-redis, Sentinel"]


def commands_read(raw):
    return int(re.search(rb"total_commands_processed:(\d+)", raw.pipeline([["INFO", "stats"]])[0])[1])


class Failover(unittest.TestCase):
    def setUp(self):
        self.cluster = self.enterContext(Cluster(3, 1))

    def connect(self):
        clients = self.enterContext(Programs("failover"))
        clients.ask("connect", self.cluster.addresses)
        return clients

    def test_clients_find_another_node(self):
        clients = self.connect()
        times = {name: [] for name in clients.ask("nodes")}
        while len(times[least_tried := min(times, key=lambda name: len(times[name]))]) < KILLS:
            nodes = clients.ask("nodes")
            victim = nodes[least_tried]
            self.cluster.transfer(victim)
            clients.ask("leave", victim)
            killed = time.time()
            self.cluster.kill(victim)
            for name, served in clients.ask("finish").items():
                if nodes[name] == victim and served > killed:
                    times[name].append(served - killed)
            self.cluster.start(victim)
        for name, each in sorted(times.items()):
            print(f"{name}: {len(each)} kills, median {statistics.median(each):.2f} s, most {max(each):.2f} s")

    def test_safe_settings_never_repeat_a_command(self):
        clients = self.connect()
        nodes = clients.ask("nodes")
        self.assertEqual(set(nodes.values()), {0})
        self.cluster.transfer(0)
        # While the others are stopped, the node proposes the commands and cannot answer them.
        others = [self.cluster.processes[n] for n in (1, 2)]
        with self.cluster.raw(0) as raw:
            expected = itertools.count(commands_read(raw) + len(nodes) + 1)
            for process in others:
                process.send_signal(signal.SIGSTOP)
                os.waitpid(process.pid, os.WUNTRACED)
            clients.ask("increment")
            await_true(lambda: commands_read(raw) >= next(expected), "the node to read each INCR")
        self.cluster.kill(0)
        for process in others:
            process.send_signal(signal.SIGCONT)
        replies = clients.ask("finish")
        clients.ask("leave", 0)
        clients.ask("finish")

        reader = self.enterContext(redis.Redis(*self.cluster.addresses[1]))
        for name, reply in sorted(replies.items()):
            count = int(reader.get(f"once:{name}") or 0)
            print(f"{name}: the counter rose by {count}, and the caller got {reply!r:.70}")
            with self.subTest(name):
                if name in [f"{it}, stock" for it in REPEATERS]:
                    # Only a repeat can have succeeded, so the test is able to see one.
                    self.assertTrue(reply in (1, 2) or re.search(BATONS_ERROR, reply), reply)
                else:
                    self.assertIsInstance(reply, str)
                    self.assertLessEqual(count, 1)

    def test_stock_redis_py_gets_an_error_before_it_would_repeat(self):
        for survivor, coordinator in (0, 0), (1, 2):
            key, others = f"n{survivor}", {0, 1, 2} - {survivor}
            client = self.enterContext(redis.Redis(*self.cluster.addresses[survivor]))
            self.cluster.transfer(coordinator)
            self.assertEqual(client.incr(key), 1)
            connection = client.client_id()
            self.cluster.kill(*others)
            with self.assertRaisesRegex(redis.ResponseError, BATONS_ERROR) as failure:
                client.incr(key)
            # After a timeout, it would have repeated the command on a new connection.
            self.assertEqual(client.client_id(), connection)
            self.cluster.start(*others)
            self.assertIn(client.incr(key), [2] if "not applied:" in str(failure.exception) else [2, 3])
