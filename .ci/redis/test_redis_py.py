"""redis-py on its default settings, and with each protocol."""

import re
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import redis

from servers import DEADLINE, baton


def documented_lock():
    """The functions of the lock recipe, from the manual itself."""
    page = (Path(__file__).parents[2] / "docs/redis.md").read_text()
    names = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[-1], names)
    return names["acquire"], names["renew"], names["release"]


class Defaults(unittest.TestCase):
    options = {}

    def setUp(self):
        self.clients = [redis.Redis(*address, **self.options) for address in baton(3, 2).addresses]
        for client in self.clients:
            self.addCleanup(client.close)
        self.redis = self.clients[0]
        self.redis.flushall()

    def test_commands(self):
        r = self.redis
        self.assertTrue(r.ping() and r.set("a", b"\0\xff", ex=900) and r.mset({"b": 1, "{b}2": 2}))
        self.assertEqual(self.clients[1].mget("a", "b", "c"), [b"\0\xff", b"1", None])
        self.assertIsNone(r.set("a", 1, nx=True))
        self.assertAlmostEqual(r.ttl("a"), 900, delta=DEADLINE)
        self.assertEqual(sorted(r.scan_iter()), [b"a", b"b", b"{b}2"])
        self.assertEqual(r.info()["role"], "master")
        self.assertEqual(r.config_get("appendonly"), {"appendonly": "yes"})
        self.assertEqual(r.command()["get"]["arity"], 2)

    def test_pipelines(self):
        pipe = self.redis.pipeline(transaction=False)
        for n in range(5000):
            pipe.set(n % 7, n).get(n % 7)
        self.assertEqual(pipe.execute()[1::2], [b"%d" % n for n in range(5000)])
        self.assertEqual(self.redis.pipeline().incr("a").incr("{a}2").get("a").execute(), [1, 1, b"1"])
        with self.assertRaisesRegex(redis.ResponseError, "{tag}"):
            self.redis.pipeline().incr("a").incr("b").execute()
        self.assertEqual(self.redis.mget("a", "b"), [b"1", None])

    def test_watched_increments_are_not_lost(self):
        def increment(pipe):
            value = int(pipe.get("n") or 0)
            pipe.multi()
            pipe.set("n", value + 1)

        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda client: client.transaction(increment, "n"), self.clients * 20))
        self.assertEqual(self.redis.get("n"), b"60")

    def test_the_documented_lock(self):
        acquire, renew, release = documented_lock()
        one, other = self.clients[:2]
        first = acquire(one, "job", 900_000)
        self.assertIsNone(acquire(other, "job", 900_000))
        self.assertTrue(renew(one, "job", first, 50))
        give_up = time.monotonic() + DEADLINE
        while not (second := acquire(other, "job", 900_000)):
            self.assertLess(time.monotonic(), give_up)
        self.assertGreater(second.token, first.token)
        self.assertFalse(renew(one, "job", first, 50) or release(one, "job", first))
        self.assertTrue(release(other, "job", second))

    def test_the_documented_lock_knows_a_repeated_request(self):
        acquire, _, release = documented_lock()
        one, other = self.clients[:2]
        lease = acquire(one, "job", 900_000, owner="me")
        self.assertIsNone(acquire(other, "job", 900_000, owner="you"))
        self.assertEqual(acquire(other, "job", 900_000, owner="me"), lease)
        self.assertTrue(release(one, "job", lease))
        self.assertEqual(acquire(other, "job", 900_000, owner="you"), ("you", lease.token + 1))


class Resp2(Defaults):
    options = {"protocol": 2}


class Resp3(Defaults):
    options = {"protocol": 3}
