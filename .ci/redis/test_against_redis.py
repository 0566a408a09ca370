"""Seeded random commands get the same replies from Baton and from redis-server."""

import json
import os
import platform
import unittest
from pathlib import Path

from random_commands import KEYS, MAX, Commands, InScript, digest
from servers import Raw, baton, real_redis

SEEDS = int(os.environ.get("SEEDS", 40))
SCRIPT_CASES = Path(__file__).parents[2] / "engine/script/tests/redis_cases.json"


def is_close(command, ours, theirs):
    """Whether two replies differ only by the clock, by chance, or by the order of keys."""
    if ours == theirs:
        return True
    if isinstance(command, InScript):
        command = command.inner
    if command[0] == "SETRANGE" and isinstance(ours, bytes):
        # Each names its own limit.
        limit = b"string exceeds maximum allowed size (proto-max-bulk-len)"
        return ours.replace(b"value is longer than the limit of 1048576 bytes", limit) == theirs
    if command[:2] == ["CONFIG", "GET"] and b"A" in theirs[2]:
        # Redis 7.0 hides the class n beside A, though it is in effect.
        return [*ours[:2], ours[2].replace(b"n", b"")] == theirs
    if command[0] == "KEYS":
        return sorted(ours) == sorted(theirs)
    if command[0] == "RANDOMKEY":
        return {ours, theirs} <= {b"$" + key.encode() for key in KEYS}
    if command[0] == "TIME":
        return ours[0] == theirs[0] and abs(int(ours[1][1:]) - int(theirs[1][1:])) < 60 and int(ours[2][1:]) < 10**6
    if command[0] in ("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME") and ours[:1] == theirs[:1] == b":":
        ours, theirs = int(ours[1:]), int(theirs[1:])
        # Redis overflows when it rounds the very last deadline.
        if command[0] == "EXPIRETIME" and ours > MAX // 1000:
            return True
        return min(ours, theirs) > 0 and abs(ours - theirs) < (60_000 if command[0][0] == "P" else 60)
    return False


def until(raw, last):
    """The replies and messages that come before the one that ends in `last`."""
    replies = []
    while (reply := raw.reply()) != last and reply[-1] != last:
        replies.append(reply)
    return replies


class AgainstRedis(unittest.TestCase):
    def connect(self, cluster, seed):
        """Connections to both servers, which are empty. The seed chooses the node and the protocol."""
        pair = [self.enterContext(raw) for raw in [cluster.raw(seed % len(cluster.hosts)), Raw(real_redis())]]
        for raw in pair:
            raw.pipeline([["FLUSHALL"], ["SCRIPT", "FLUSH"], ["HELLO", 2 + seed % 2]])
        return pair

    def compare(self, seed, pair, commands):
        queued = []
        for command, *replies in zip(commands, *(raw.pipeline(commands) for raw in pair)):
            cases = [(command, *replies)]
            if replies[1] == b"+QUEUED":
                queued.append(command)
            elif command == ["MULTI"] and replies[1] == b"+OK":
                queued = []
            elif command == ["EXEC"] and all(isinstance(it, list) for it in replies):
                cases = zip([command] + queued, *replies, strict=True)
            for case in cases:
                self.assertTrue(is_close(*case), f"seed {seed}: " + ", ".join(f"{it!r:.400}" for it in case))

    def compare_streams(self, cluster, seeds, is_one_shard):
        for seed in range(seeds):
            commands, pair = Commands(seed, is_one_shard), self.connect(cluster, seed)
            for _ in range(25):
                self.compare(seed, pair, commands.pipeline())
            self.doCleanups()

    def test_one_shard(self):
        self.compare_streams(baton(1, 1), SEEDS, True)

    def test_three_nodes_and_two_shards(self):
        self.compare_streams(baton(3, 2), SEEDS // 2, False)

    @unittest.skipUnless(platform.machine() == "x86_64", "elsewhere Redis does not add in 80 bits")
    def test_floats(self):
        pair = self.connect(baton(1, 1), 0)
        for seed in range(SEEDS):
            self.compare(seed, pair, Commands(seed, True).float_sums())

    def test_script_cases(self):
        for cluster, seed in (baton(1, 1), 0), (baton(3, 2), 1):
            pair = self.connect(cluster, seed)
            for case in json.loads(SCRIPT_CASES.read_text()):
                script, rest = case["script"], [len(case["keys"]), *case["keys"], *case["args"]]
                with self.subTest(script=script[:200], seed=seed):
                    for call in ["EVAL", script], ["EVALSHA", digest(script)], ["EVAL_RO", script]:
                        self.compare(seed, pair, [["FLUSHALL"], call + rest, ["MGET", "a", *case["keys"]]])

    def test_subscriptions(self):
        for seed in range(SEEDS):
            cluster = baton(3, 2) if seed % 4 > 1 else baton(1, 1)
            commands = Commands(seed, False)
            subscribers, publishers = self.connect(cluster, seed), self.connect(cluster, seed)
            for _ in range(15):
                command, message, question = commands.subscription(), commands.message(), commands.pubsub()
                seen = []
                for subscriber, publisher in zip(subscribers, publishers):
                    subscriber.send([command, ["PING", "done"]])
                    replies = until(subscriber, b"$done")
                    if command in (["UNSUBSCRIBE"], ["PUNSUBSCRIBE"], ["SUNSUBSCRIBE"]):
                        # They end in any order, while the count falls.
                        replies = sorted(it[:3] for it in replies), [it[3] for it in replies]
                    answer, count = publisher.pipeline([question, message])
                    if question[1].endswith("CHANNELS") and isinstance(answer, list):
                        answer.sort()
                    seen.append([replies, answer, count, sorted(subscriber.reply() for _ in range(int(count[1:])))])
                self.assertEqual(*seen, f"seed {seed}: {command}, {question}, {message}")
            # Unlike closing, this has ended the subscriptions by the time that it returns.
            self.compare(seed, subscribers, [["RESET"]])
            self.doCleanups()

    def test_keyspace_notifications(self):
        setting = "notify-keyspace-events"
        for seed in range(SEEDS // 2):
            commands = Commands(seed, True, sets_past_deadlines=False)
            listeners, pair = self.connect(baton(1, 1), seed), self.connect(baton(1, 1), seed)
            for raw in pair:
                self.addCleanup(raw.pipeline, [["CONFIG", "SET", setting, ""]])
            self.compare(seed, listeners, [["PSUBSCRIBE", "__key*"], ["SUBSCRIBE", "end"]])
            # When Redis 7.0 refuses a value it forgets the class n, so the wrong one comes before that.
            for classes in ["KEA", "K?", "KEAn"] + [commands.event_classes() for _ in range(6)]:
                self.compare(seed, pair, [["CONFIG", "SET", setting, classes], ["CONFIG", "GET", setting]])
                stream = commands.pipeline()
                self.compare(seed, pair, stream + [["PUBLISH", "end", "done"]])
                ours, theirs = ([it[3:] for it in until(raw, b"$done")] for raw in listeners)
                self.assertEqual(ours, theirs, f"seed {seed}, classes {classes}")
            self.compare(seed, listeners, [["RESET"]])
            self.doCleanups()

    def test_malformed_and_inline_requests(self):
        for request in [
            b"*x\r\n", b"*1\r\n$x\r\n", b"*1\r\n$-1\r\n", b"*1\r\n:1\r\n", b"*3000000000\r\n",
            b'ECHO "a\r\n', b'ECHO "a"b\r\n', b"*0\r\n*-1\r\n\r\n  PING\n", b"AUTH a b c\r\n",
            b'ECHO a"\\x41\\xZ\\n\\q"\r\n', b"ECHO 'a\\'\\n'\r\n", b"AUTH a\r\n", b"AUTH a b\r\n",
            b"AUTH default b\r\n", b"HELLO x\r\n", b"HELLO 1\r\n", b"HELLO 3 no\r\n",
            b"CLIENT no\r\n", b"CLIENT SETNAME\r\n", b"CONFIG GET\r\n", b"CONFIG GET no\r\n",
        ]:
            replies = []
            for port in baton(1, 1).port, real_redis():
                with Raw(port) as raw:
                    raw.socket.sendall(request + b"QUIT\r\n")
                    replies.append(raw.input.read())
            self.assertEqual(*replies, request)
