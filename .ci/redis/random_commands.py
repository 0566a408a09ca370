"""Seeded random commands, right and wrong, that Baton and redis-server should answer alike."""

import hashlib
import platform
import random

MAX = 2**63 - 1
KEYS = ["a", "b", "c", "{a}2", "{b}2", "{c}2", "{s}1", "{s}2"]
# The last two keys hold only short values, since Baton limits the work of LCS.
GENERAL_KEYS, SHORT_KEYS = KEYS[:-2], KEYS[-2:]
NUMBERS = [0, 1, -1, 7, -30, MAX, -MAX - 1, MAX + 1, "", "1.5", "+1", "01", " 1", "-0", "x"]
VALUES = NUMBERS + [1, 2, 3, "é\r\n", "long" * 2000]
INDEXES = NUMBERS + [0, 0, 1, 2, 3, -1, -1, -2, -3, 7999, 8000, -8000, -8001]
# None is between Baton's largest value and Redis's.
OFFSETS = [0, 0, 1, 2, 5, 300, -1, 2**29 + 1, MAX, MAX + 1, "x", ""]
PATTERNS = ["*", "*a", "*[a-c]", "*[^a]", "?", "{*}?", "", "\\a", "no"]
OPTIONS = ["NX", "xx", "GT", "LT"]
CHANNELS = ["a", "b", "ab", "{a}2", "", "*", "é\r\n"]
ODD_FLOATS = [
    "0.1", "0.2", "-0.3", "1e3", "1E-3", "5.", ".5", ".", "-.5e1", "+.e1", "1e", "1e+", "e1", "--1", "1 ", "\t1",
    "1,5", "1_0", "1f", "1\0", "0.0", "-0.0", "inf", "-inf", "+Infinity", "infinit", "nan", "-NAN", "nan(1)",
    "0x10", "0x", "0x.8", "0X1.8P3", "0x1p", "0x1p-16445", "0x1p-16446", "0x1p16383", "0x1p16384", "1e-17", "5e-18",
    "-4e-18", "1.5e-17", "1e4932", "1.18e4932", "1.2e4932", "-1.18e4932", "1e-4940", "1e-4951", "1e-5000", "0e99999",
    "0e999999999999", "1e999999999999", "1e0000000001", "18446744073709551615", "18446744073709551617",
    "0." + "0" * 5116 + "1", "0" * 5118 + "1", "0" * 5119 + "1", "1" + "0" * 4000 + "e-4000", "١",
]
WRAPPERS = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
    "local ok, reply = pcall(redis.call, unpack(ARGV)) return reply",
]
SOURCES = WRAPPERS + ["return {KEYS, ARGV}", "return 1 +", "error('no')", ""]
# A script's handling of these is a matter of the connection, which Baton's scripts do not have.
NOT_IN_SCRIPTS = ["CLIENT", "COMMAND", "SCRIPT", "ROLE"]

# No key expires during a run, and no deadline is close to another that was given differently.
ODD_TIMES = [0, -1, MAX, MAX + 1, "x", ""]
YEAR_2100 = 4_102_444_800


def digest(source):
    return hashlib.sha1(source.encode()).hexdigest()


class InScript(list):
    """A command that runs `inner` from a script."""

    def __init__(self, call, inner):
        super().__init__(call + inner)
        self.inner = inner


class Commands:
    def __init__(self, seed, is_one_shard, sets_past_deadlines=True):
        """Redis 7.0 stores a key that SET gives a past deadline, and announces its expiry at any later time."""
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.is_one_shard, self.sets_past_deadlines = is_one_shard, sets_past_deadlines

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, make, most):
        return [word for _ in range(self.random.randint(0, most)) for word in make()]

    def several(self, words, most):
        return self.some(lambda: [self.pick(words)], most)

    def time(self, unit, may_be_past=True):
        if self.chance(0.2):
            return self.pick(ODD_TIMES)
        seconds = 600 * self.random.randrange(100, 1_000_000)
        if "AT" in unit:
            seconds = self.pick([YEAR_2100, YEAR_2100, YEAR_2100 + seconds] + [1] * may_be_past)
        return seconds * 1000 if unit.startswith("P") else seconds

    def deadline_option(self, others, may_be_past=True):
        option = self.pick(["EX", "PX", "EXAT", "PXAT", "no", *others])
        return [option] if option in ["no", *others] else [option, self.time(option, may_be_past)]

    def float(self):
        digits = lambda alphabet, most: "".join(self.several(alphabet, most))
        sign, decimal = self.pick(["", "", "-", "+"]), "0123456789"
        return self.pick([
            self.pick(ODD_FLOATS),
            self.pick(NUMBERS),
            f"{sign}{digits(decimal, 4)}.{digits(decimal, 4)}",
            f"{sign}{digits(decimal, 25)}.{digits('0059', 30)}",
            f"{sign}{digits(decimal, 3)}.{digits(decimal, 22)}e{self.random.randint(-30, 30)}",
            f"{sign}{digits(decimal, 22)}e{self.random.randint(-4980, 4940)}",
            f"{sign}0x{digits('0189aF', 18)}.{digits('08f', 18)}p{self.random.randint(-90, 20)}",
            digits("01.e-+xp", 6),
        ])

    def float_sums(self):
        add = lambda: [["INCRBYFLOAT", "a", self.float()]]
        return self.some(lambda: [["SET", "a", self.float()], *add(), *self.some(add, 3)], 50)

    def neighbour(self, key):
        """A key on the same shard."""
        tag = key.strip("{}2")
        return self.pick(GENERAL_KEYS if self.is_one_shard else [tag, f"{{{tag}}}2"])

    def on_one_shard(self, key):
        pick, value = self.pick, self.pick(VALUES)
        keys = [key] + self.some(lambda: [self.neighbour(key)], 3)
        expire = pick(["EXPIRE", "PEXPIRE", "EXPIREAT", "PEXPIREAT"])
        setex = pick(["SETEX", "PSETEX"])
        set_option = lambda: self.deadline_option(["NX", "XX", "get", "KEEPTTL"], self.sets_past_deadlines)
        copy_option = lambda: pick([["REPLACE"], ["replace"], ["DB", pick([0, 0, 99, -1, "x"])], ["no"]])
        return pick([
            ["SET", key, value],
            ["set", key, value, *self.some(set_option, 3)],
            [pick(["SETNX", "GETSET", "APPEND"]), key, value],
            [setex, key, self.time(setex), value],
            [pick(["GET", "GET", "GETDEL", "STRLEN", "TYPE", "INCR", "DECR", "PERSIST"]), key],
            [pick(["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"]), key],
            [pick(["INCRBY", "DECRBY"]), key, pick(NUMBERS)],
            [expire, key, self.time(expire), *self.several(OPTIONS + ["no"], 2)],
            [pick(["MSET", "MSETNX"]), *(word for key in keys for word in [key, pick(VALUES)])],
            [pick(["MGET", "EXISTS", "TOUCH", "DEL"]), *keys],
            ["GETEX", key, *self.some(lambda: self.deadline_option(["persist"]), 2)],
            ["INCRBYFLOAT", key, self.float() if platform.machine() == "x86_64" else "x"],
            [pick(["GETRANGE", "SUBSTR"]), key, pick(INDEXES), pick(INDEXES)],
            ["SETRANGE", key, pick(OFFSETS), value],
            [pick(["RENAME", "RENAMENX"]), key, self.neighbour(key)],
            ["COPY", key, self.neighbour(key), *self.some(copy_option, 2)],
        ])

    def subsequence(self):
        pick = self.pick
        option = lambda: pick([["LEN"], ["IDX"], ["idx"], ["WITHMATCHLEN"], ["MINMATCHLEN", pick(NUMBERS + [2, 3])]])
        if self.chance(0.4):
            return ["SET", pick(SHORT_KEYS), "".join(self.several("abc", 30))]
        return ["LCS", pick(SHORT_KEYS), pick(SHORT_KEYS), *self.some(option, 3), *["no"] * self.chance(0.05)]

    def on_any_shards(self, in_multi):
        pick, value = self.pick, self.pick(VALUES)
        scan = pick([["x"], [0, "COUNT", 0], [0, "COUNT", "x"], [0, "MATCH"], [0, "no", 1]])
        return pick([
            [pick(["MGET", "MGET", "EXISTS", "TOUCH", "DEL", "UNLINK"]), pick(KEYS), *self.several(KEYS, 3)],
            pick([["PING"], ["PING", value], ["ECHO", value], ["SELECT", pick([0, 99, "x"])], ["UNWATCH"],
                  ["NOPE", "a", "a b"], ["CLIENT", "SETNAME", pick(["me", "", "a b"])], ["CLIENT", "GETNAME"]]),
            pick([["DBSIZE"], ["RANDOMKEY"], ["TIME"], ["ROLE"], [pick(["PUBLISH", "SPUBLISH"]), "nobody", value],
                  [pick(["FLUSHDB", "FLUSHALL"]), *self.several(["SYNC", "no"], 2)]]),
            ["DBSIZE"] if in_multi else pick([["KEYS", pick(PATTERNS)], ["SCAN", *scan]]),
        ])

    def script_command(self):
        pick, source = self.pick, self.pick(SOURCES)
        digests = [digest(source), digest(source), digest(source).upper(), "x" * 40, "abc"]
        rest = [pick([0, 1, 1, 2, 3, -1, "x", MAX]), "a", "{a}2"]
        return pick([
            ["SCRIPT", "LOAD", source],
            ["SCRIPT", "EXISTS", *self.several(digests, 3)],
            ["SCRIPT", *pick([["FLUSH", *self.several(["SYNC", "async", "no"], 2)], ["KILL"], ["no"], ["LOAD"], []])],
            [pick(["EVAL", "EVAL_RO"]), source, *rest],
            [pick(["EVALSHA", "EVALSHA_RO"]), pick(digests), *rest],
        ])

    def in_script(self, key, command):
        source = self.pick(WRAPPERS)
        call = self.pick([["EVAL", source]] * 4 + [["EVALSHA", digest(source)]] * 2 + [["EVAL_RO", source]])
        return InScript([*call, 1, key], command)

    def miscount(self, command):
        if self.chance(0.04) and command[0] not in ("SCAN", "CLIENT", "SCRIPT", "set"):
            return self.pick([command[: max(1, len(command) - 1)], command + ["extra"]])
        return command

    def command(self, in_multi=False):
        key, kind = self.pick(GENERAL_KEYS), self.random.random()
        if kind < 0.7:
            command = self.on_one_shard(key)
        elif kind < 0.77:
            key, command = SHORT_KEYS[0], self.subsequence()
        elif kind < 0.93:
            key, command = "a" * self.is_one_shard, self.on_any_shards(in_multi)
        else:
            key, command = None, self.script_command()
        if self.is_one_shard or command[0] not in ("MGET", "EXISTS", "TOUCH", "DEL", "MSET", "MSETNX"):
            command = self.miscount(command)
        if key and command[0] not in NOT_IN_SCRIPTS and self.chance(0.25):
            return self.in_script(key, command)
        # Redis knows the keys of commands that Baton lacks, and takes a sharded channel for one.
        if command[0] not in NOT_IN_SCRIPTS + ["SPUBLISH"] and self.chance(0.04):
            return ["COMMAND", "GETKEYS", *command]
        return command

    def episode(self):
        pick = self.pick
        if not self.is_one_shard or self.chance(0.8):
            return [self.command()]
        # A watch on an absent key may abort after a flush, where Redis's does not.
        key = pick(GENERAL_KEYS)
        watch = pick([[], [["SETNX", key, 1], ["WATCH", key], *self.some(lambda: [self.command()], 2)]])
        misuse = lambda: pick([["MULTI"], ["WATCH", key]])
        body = self.some(lambda: [self.command(True) if self.chance(0.95) else misuse()], 6)
        end = pick([[["EXEC"]]] * 6 + [[["DISCARD"], ["EXEC"]], [["EXEC", "x"], ["DISCARD"]]])
        return [*watch, ["MULTI"], *body, *end]

    def pipeline(self):
        commands = []
        for command in self.some(self.episode, 30):
            # Redis counts an expired key until something touches it.
            commands += [["EXISTS", *KEYS]] * (command[-1] == "DBSIZE") + [command]
        return commands

    def subscription(self):
        kind = self.pick(["", "P", "S"])
        names = lambda most: self.several(PATTERNS if kind == "P" else CHANNELS, most)
        other = self.pick([["PING"], ["PING", "a", "b"], ["GET", "a"], ["GET"], ["NOPE"], ["RESET"], ["RESET", "x"]])
        return self.pick([[kind + "SUBSCRIBE", *names(4)]] * 3 + [[kind + "UNSUBSCRIBE", *names(2)]] * 2 + [other])

    def message(self):
        return [self.pick(["PUBLISH", "PUBLISH", "SPUBLISH"]), self.pick(CHANNELS), self.pick(VALUES)]

    def pubsub(self):
        kind = self.pick(["", "SHARD"])
        return ["PUBSUB", *self.pick([
            [kind + "CHANNELS", *self.several(PATTERNS, 2)],
            [kind + "NUMSUB", *self.several(CHANNELS, 3)],
            self.pick([["NUMPAT"], ["NUMPAT"], ["NUMPAT", "x"], ["no"]]),
        ])]

    def event_classes(self):
        return "".join(self.several("KKEEAgg$$xnlshzetd", 6))
