"""redis-py, in each way that test_failover.py sets it up."""

import socket
import time

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from control import answer, start

NAME = "baton.test"
clients, results, threads = {}, {}, []


def connect(addresses):
    resolve, port = socket.getaddrinfo, addresses[0][1]
    hosts = lambda host: [it for it, _ in addresses] if host == NAME else [host]
    socket.getaddrinfo = lambda host, *rest, **options: [
        found for each in hosts(host) for found in resolve(each, *rest, **options)
    ]
    for settings, options in ("stock", {}), ("safe", {"retry": Retry(NoBackoff(), 0)}):
        clients[f"redis-py, name, {settings}"] = redis.Redis(NAME, port, **options)
        clients[f"redis-py, Sentinel, {settings}"] = redis.Sentinel(addresses).master_for("mymaster", **options)


def node_of(client):
    return client.info("server")["baton_node"] - 1


def nodes():
    return {name: node_of(client) for name, client in clients.items()}


def on_each(action):
    threads[:] = [start(lambda name: results.update({name: action(name, clients[name])}), name) for name in clients]


def leave(node):
    """Writes until another node than this one has answered a write. The result is the time of that."""

    def action(name, client):
        while True:
            try:
                has_left = node_of(client) != node
                client.incr(f"writes:{name}")
                if has_left:
                    return time.time()
            except redis.RedisError:
                pass
            time.sleep(0.005)

    on_each(action)


def increment():
    """Calls INCR once. The result is its reply or its error."""

    def action(name, client):
        try:
            return client.incr(f"once:{name}")
        except redis.RedisError as error:
            return str(error)

    on_each(action)


def finish():
    for thread in threads:
        thread.join()
    return results


answer(connect, nodes, leave, increment, finish)
