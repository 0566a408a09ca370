"""The Python half of test_libraries.py's load."""

import random
import time

import limits
import redis

from control import answer, start

HOUR = 3600
tallies, threads = {}, []
wanted = {"running": True, "connection": 0}


def persist(tally, call):
    while True:
        try:
            return call()
        except redis.RedisError as error:
            tally["errors"].append(repr(error))
            time.sleep(0.01)


def increment(client, name, worker, tally):
    """IFEQ makes a repeated or late write harmless. Two that overlap still count twice and add one."""
    value = int(persist(tally, lambda: client.get(f"count:{name}")))
    time.sleep(0.005)
    persist(tally, lambda: client.execute_command("SET", f"count:{name}", value + 1, "IFEQ", value))
    tally["done"][worker] += 1


def lock(client, name, worker, tally):
    held = client.lock(f"lock:{name}", timeout=HOUR, sleep=0.005, blocking_timeout=0.05)
    if held.acquire():
        increment(client, name, worker, tally)
        held.release()
        # The others only poll, and would starve.
        time.sleep(0.01)


def fixed_window(client, name, worker, tally):
    storage = limits.storage.RedisStorage("redis://", connection_pool=client.connection_pool)
    newest = tally["newest"]
    key = newest if random.random() < 0.8 else random.randint(0, newest)
    if limits.strategies.FixedWindowRateLimiter(storage).hit(limits.RateLimitItemPerHour(tally["limit"]), str(key)):
        tally["admitted"].append(key)
    else:
        tally["newest"] = max(tally["newest"], key + 1)
    tally["done"][worker] += 1
    time.sleep(0.01)


LIBRARIES = {"redis-py Lock": lock, "limits": fixed_window, "unguarded Python": increment}


def work(name, worker, addresses):
    tally, connection = tallies[name], None
    while wanted["running"]:
        if connection != wanted["connection"]:
            connection = wanted["connection"]
            client = redis.Sentinel(addresses[worker:] + addresses[:worker]).master_for("mymaster")
        try:
            LIBRARIES[name](client, name, worker, tally)
            tally["nodes"][worker] = client.info("server")["baton_node"] - 1
        except redis.RedisError as error:
            tally["errors"].append(repr(error))
        tally["rounds"][worker] += 1


def begin(addresses, limit):
    for name in LIBRARIES:
        tallies[name] = {field: [0] * len(addresses) for field in ["rounds", "done", "nodes"]}
        tallies[name] |= {"errors": [], "admitted": [], "newest": 0, "limit": limit}
        threads.extend(start(work, name, worker, addresses) for worker in range(len(addresses)))


def report():
    return tallies


def reconnect():
    wanted["connection"] += 1


def finish():
    wanted["running"] = False
    for thread in threads:
        thread.join()
    return tallies


answer(begin, report, reconnect, finish)
