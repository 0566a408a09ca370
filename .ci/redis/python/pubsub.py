"""redis-py's publishers and subscribers for test_pubsub.py."""

import time

import redis

from control import answer, start

tallies, publishers = {}, []
wanted = {"running": True}


def listen(subscriber, tally):
    for message in subscriber.listen():
        tally["received"].setdefault(f"{message['type']} {message['channel']}", []).append(message["data"])


def publish(client, channels, tally):
    while wanted["running"]:
        pipe = client.pipeline(transaction=False)
        for channel in channels:
            pipe.publish(channel, tally["sent"]).spublish(channel, tally["sent"])
        pipe.execute()
        tally["sent"] += 1
        time.sleep(0.005)


def begin(subscribers_address, publishers_address, suffixes, expiries):
    for protocol in 2, 3:
        name, options = f"redis-py/{protocol}", {"protocol": protocol, "decode_responses": True}
        tally = tallies[name] = {"sent": 0, "received": {}}
        channels = [name + suffix for suffix in suffixes]
        subscriber = redis.Redis(*subscribers_address, **options).pubsub()
        subscriber.subscribe(expiries, *channels)
        subscriber.psubscribe(name + "*")
        subscriber.ssubscribe(*channels)
        for _ in range(2 + 2 * len(channels)):
            assert subscriber.get_message(timeout=None)["type"].endswith("subscribe")
        start(listen, subscriber, tally)
        publishers.append(start(publish, redis.Redis(*publishers_address, **options), channels, tally))


def sent():
    return {name: tally["sent"] for name, tally in tallies.items()}


def finish():
    wanted["running"] = False
    for publisher in publishers:
        publisher.join()


def received():
    return {name: tally["received"].copy() for name, tally in tallies.items()}


answer(begin, sent, finish, received)
