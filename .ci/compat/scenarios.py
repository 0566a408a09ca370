"""What must hold between the release, OLD, and this tree's build, NEW. `run` runs this."""

import json
import shutil
import sys
import unittest

from cluster import NEW, OLD, Cluster, Scenario, run, wait_until


def inspect(build, path):
    return json.loads(run(build / "baton", "inspect", "--json", path))


def is_within(old, new):
    """Whether a program that reads the JSON `old` finds the same in `new`."""
    if isinstance(old, dict):
        return all(key in new and is_within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_within, old, new))
    return old == new


class Files(Scenario):
    """The new build opens what the release wrote."""

    def reopen(self, cluster, snapshots, crash):
        cluster.await_current()
        cluster.stop(*cluster.nodes, crash=crash)
        for node in cluster.ids:
            survey = inspect(OLD, cluster.data(node))
            self.assertTrue(is_within(survey, inspect(NEW, cluster.data(node))), survey)
            for shard in survey["shards"]:
                self.assertEqual(bool(shard["snapshot"]), snapshots)
                self.assertGreater(shard["log"]["last_slot"], (shard["snapshot"] or {"slot": 0})["slot"])
        cluster.start_all(NEW).check()
        cluster.write(NEW, cluster.ids[0])
        cluster.check()

    def write_snapshots_and_log(self, cluster):
        cluster.write(OLD, 2, count=300)
        cluster.await_shards("compaction", lambda it: it["compacted"] > 0)
        cluster.compacting = False
        for node in cluster.ids:
            cluster.restart(OLD, node)
        cluster.write(OLD, 2)

    def test_a_log_alone(self):
        cluster = Cluster(self, [1], compacting=False).found(OLD)
        cluster.write(OLD, 1)
        cluster.write(OLD, 1)
        self.reopen(cluster, snapshots=False, crash=True)

    def test_a_snapshot_and_a_log(self):
        cluster = Cluster(self, [2]).found(OLD)
        self.write_snapshots_and_log(cluster)
        self.reopen(cluster, snapshots=True, crash=False)

    def test_membership_changes_in_a_snapshot_and_in_the_log(self):
        cluster = Cluster(self, [1, 2, 3]).found(OLD)
        add(cluster, OLD, OLD, 4)
        self.write_snapshots_and_log(cluster)
        remove(cluster, OLD, 1)
        cluster.write(OLD, 2)
        self.reopen(cluster, snapshots=True, crash=True)
        cluster.await_shards("the same voters", lambda it: it["voters"] == [2, 3, 4])
        cluster.stop(2)
        cluster.write(NEW, 4)

    def test_a_backup_and_a_survivor(self):
        cluster = Cluster(self, [2]).found(OLD)
        self.write_snapshots_and_log(cluster)
        backup = back_up(cluster, OLD)
        self.assertTrue(is_within(inspect(OLD, backup), inspect(NEW, backup)))
        cluster.stop(2)
        restore(cluster, NEW, backup, [1, 2, 3])
        restore(cluster, NEW, cluster.data(2))


def add(cluster, command, build, node, verb="add"):
    cluster.ids = sorted({*cluster.ids, node})
    cluster.baton(command, f"member {verb} --node {node}")
    cluster.start(build, node)
    cluster.await_shards(f"node {node} vote", lambda it: it["voters"] == cluster.ids)


def remove(cluster, command, node):
    cluster.baton(command, f"member remove --node {node}")
    cluster.stop(node)
    cluster.ids.remove(node)
    cluster.await_shards(f"node {node} gone", lambda it: it["voters"] == cluster.ids)


def back_up(cluster, command):
    backup = cluster.dir / f"backup-{command.parent.name}"
    run(command / "baton", "backup", "--to", backup, "--config", cluster.file())
    return backup


def restore(cluster, build, source, ids=(1,)):
    restored = Cluster(cluster.test, ids).found(build, source)
    restored.expected = cluster.expected
    restored.check()
    restored.stop(*ids)


def operate(cluster, command):
    """Uses the `baton` command and the `Admin` of one build, on each node."""
    for node in cluster.ids:
        cluster.baton(command, f"transfer --to {node}")
        cluster.await_shards("the transfer", lambda it: it["coordinator"] == node, build=command)
        cluster.progress()
    for node in cluster.ids:
        cluster.client(command, "transfer", node)
        cluster.write(command, node, count=5)
    for budget in "unlimited", "24MiB/s":
        cluster.baton(command, f"budget {budget}")
        cluster.await_shards("the budget", lambda it: it["budget"] == budget, build=command)
    assert len(cluster.baton(command, "status").splitlines()) > len(cluster.ids)


class Upgrades(Scenario):
    def test_node_by_node_under_load(self):
        cluster = Cluster(self, [1, 2, 3], secret=True).found(OLD)
        cluster.write(OLD, 1)
        with cluster.load():
            # Node 2 first, so that each build calls the other.
            for node in 2, 1, 3:
                cluster.restart(NEW, node)
                cluster.await_snapshots(node)
                operate(cluster, OLD)
        cluster.stop(1, 2, 3, crash=True)
        cluster.start_all(NEW).check()

    def test_each_build_catches_up_from_a_snapshot_of_the_other(self):
        cluster = Cluster(self, [1, 2, 3]).found(OLD)
        cluster.restart(NEW, 1)

        def miss_a_snapshot(build, node):
            cluster.stop(node)
            for donor in cluster.nodes:
                cluster.await_snapshots(donor)
            cluster.start(build, node)
            cluster.await_shards("an installed snapshot", lambda it: it["snapshots_installed"], [node])
            cluster.await_current()

        with cluster.load():
            miss_a_snapshot(NEW, 1)
            cluster.restart(NEW, 3)
            miss_a_snapshot(OLD, 2)


class Commands(Scenario):
    """Each build's command and client work with the other's nodes."""

    def administer(self, command, cluster, joining):
        cluster.write(command, 1)
        with cluster.load():
            operate(cluster, command)
            add(cluster, command, joining, 4)
            remove(cluster, command, 1)
            cluster.stop(4, crash=True)
            shutil.rmtree(cluster.data(4))
            add(cluster, command, joining, 4, verb="replace")
            cluster.await_current()
            cluster.stop(4)
            del cluster.ports[4]
            add(cluster, command, joining, 4, verb="move")
            cluster.await_current()
        restore(cluster, command, back_up(cluster, command))

    def test_the_released_command_with_new_nodes(self):
        self.administer(OLD, Cluster(self, [1, 2, 3], secret=True).found(NEW), joining=NEW)

    def test_the_new_command_with_released_nodes(self):
        self.administer(NEW, Cluster(self, [1, 2, 3], secret=True).found(OLD), joining=OLD)

    def test_the_new_command_with_a_mixed_cluster(self):
        cluster = Cluster(self, [1, 2, 3]).found(OLD)
        cluster.restart(NEW, 2)
        self.administer(NEW, cluster, joining=NEW)

    def test_the_status_keeps_its_fields(self):
        cluster = Cluster(self, [1]).found(NEW)
        cluster.write(NEW, 1)
        # The counters may move between two looks.
        wait_until("the same status", lambda: is_within(cluster.status(OLD)[1], cluster.status(NEW)[1]))


HOLD = "[upgrade]\nmax_level = 1\n"


def await_level(cluster, level):
    cluster.await_shards(f"level {level}", lambda it: it["level"] == level, build=NEW)


class Levels(Scenario):
    """The release is level 1. A shard goes to level 2 when all its members allow that."""

    def assert_level_stays(self, cluster, allowed):
        """Lets each node coordinate and write snapshots. `allowed` is each new node's `max_level`."""
        operate(cluster, NEW)
        for node, max_level in allowed.items():
            cluster.await_snapshots(node)
            seen = {(it["level"], it["max_level"]) for it in cluster.status(NEW)[node]}
            self.assertEqual(seen, {(1, max_level)})

    def test_nodes_go_back_while_a_released_one_remains(self):
        cluster = Cluster(self, [1, 2, 3]).found(OLD)
        cluster.write(OLD, 1)
        with cluster.load():
            cluster.restart(NEW, 1)
            cluster.restart(NEW, 3)
            self.assert_level_stays(cluster, {1: 2, 3: 2})
            # A member that is down may still be of the release.
            cluster.stop(2)
            cluster.await_snapshots(1)
            cluster.start(OLD, 2)
            cluster.await_current()
            cluster.restart(OLD, 1)
            cluster.restart(OLD, 3)

    def test_nodes_go_back_while_one_holds_the_level(self):
        cluster = Cluster(self, [1, 2, 3], secret=True).found(OLD)
        cluster.write(OLD, 1)
        with cluster.load():
            for node in cluster.ids:
                cluster.restart(NEW, node, HOLD * (node == 2))
            self.assert_level_stays(cluster, {1: 2, 2: 1, 3: 2})
            for node in cluster.ids:
                cluster.restart(OLD, node)

    def test_a_new_cluster_is_held_until_the_setting_goes(self):
        cluster = Cluster(self, [1]).found(NEW, extra=HOLD)
        with cluster.load():
            self.assert_level_stays(cluster, {1: 1})
        cluster.restart(OLD, 1)
        cluster.check()
        cluster.restart(NEW, 1)
        await_level(cluster, 2)

    def test_the_level_rises_under_load_and_released_clients_go_on(self):
        cluster = Cluster(self, [1, 2, 3], secret=True).found(OLD)
        cluster.write(OLD, 1)
        with cluster.load():
            for node in cluster.ids:
                cluster.restart(NEW, node)
            await_level(cluster, 2)
            operate(cluster, OLD)
        restore(cluster, OLD, back_up(cluster, OLD))

    def test_new_redis_commands_wait_for_the_last_released_node(self):
        cluster = Cluster(self, [1, 2, 3], redis=True).found(OLD)
        cluster.restart(NEW, 1)
        cluster.restart(NEW, 2)
        script = "EVAL \"return redis.call('del', KEYS[1])\" 1 {a}"
        new = [script, "RENAME {a} {a}2", "GETEX {a} PXAT 1", "PUBLISH c m"]
        replies = cluster.redis(1, "SET {a} 1", *new, "MULTI", "DEL {a}", "INCRBYFLOAT {a} 1", "EXEC")
        for reply in replies[1:5] + replies[-1:]:
            self.assertIn("needs feature level 2", reply)
        for node in cluster.ids:
            self.assertEqual(cluster.redis(node, "GET {a}"), ["$1", "1"])
        cluster.restart(NEW, 3)
        wait_until("the script run", lambda: cluster.redis(3, script) == [":1"])

    def test_the_release_refuses_a_directory_of_level_2(self):
        cluster = Cluster(self, [1, 2, 3]).found(OLD)
        cluster.write(OLD, 1)
        cluster.stop(*cluster.ids)
        cluster.start_all(NEW)
        # First with the rise in the log, and then with it only in a snapshot.
        for is_compacted in False, True:
            if is_compacted:
                with cluster.load():
                    for node in cluster.ids:
                        cluster.await_snapshots(node)
            await_level(cluster, 2)
            cluster.stop(*cluster.ids, crash=not is_compacted)
            for node in cluster.ids:
                self.assertIn("later version", cluster.baton(OLD, f"serve --node {node}", code=1))
            # The release has opened each log, which adds a segment, and must have lost nothing.
            cluster.start_all(NEW).check()
        await_level(cluster, 2)

    def test_a_released_node_cannot_join_and_logs_why(self):
        # The lower id of a pair dials.
        for node, secret in (1, False), (5, False), (1, True), (5, True):
            cluster = Cluster(self, [2, 3, 4], secret=secret).found(NEW)
            await_level(cluster, 2)
            with cluster.load():
                cluster.ids = sorted([node, *cluster.ids])
                cluster.baton(OLD, f"member add --node {node}")
                cluster.start(OLD, node)
                wait_until("the reason", lambda: "run the same release on both" in cluster.log(node))
                cluster.await_snapshots(2)
                cluster.await_snapshots(2)
                for shard in (it for shards in cluster.status().values() for it in shards):
                    self.assertNotIn(node, shard["voters"])
                # Only its version kept it out.
                cluster.restart(NEW, node)
            cluster.stop(*cluster.ids)


if __name__ == "__main__":
    result = unittest.main(exit=False).result
    sys.exit(0 if result.testsRun and result.wasSuccessful() else 1)
