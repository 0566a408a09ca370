"""redis-cli, redis-benchmark and ioredis, on their default settings."""

import os
import pty
import select
import subprocess
import termios
import unittest

from servers import DEADLINE, baton, encode


def run(*command, **options):
    return subprocess.run(command, capture_output=True, timeout=DEADLINE, **options)


class Tools(unittest.TestCase):
    def setUp(self):
        self.port = str(baton(3, 2).port)
        self.assertEqual(self.cli("FLUSHALL"), b"OK\n")

    def cli(self, *arguments, **options):
        done = run("redis-cli", "-p", self.port, *arguments, **options)
        self.assertEqual((done.returncode, done.stderr), (0, b""))
        return done.stdout

    def test_cli_on_a_terminal(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        termios.tcsetwinsize(theirs, (24, 120))
        environment = {**os.environ, "TERM": "xterm", "REDISCLI_HISTFILE": os.devnull}
        cli = subprocess.Popen(
            ["redis-cli", "-p", self.port], stdin=theirs, stdout=theirs, stderr=theirs, env=environment
        )
        self.addCleanup(lambda: (cli.kill(), cli.wait()))
        os.close(theirs)

        def await_prompt_after(text):
            seen = b""
            while b"> " not in seen.partition(text)[2]:
                self.assertTrue(select.select([ours], [], [], DEADLINE)[0], seen)
                seen += os.read(ours, 1 << 16)

        await_prompt_after(b"127.0.0.1")
        for command, reply in [
            (b'set greeting "hi there"', b"OK\r\n"),
            (b"get greeting", b'"hi there"\r\n'),
            (b"incr greeting", b"(error) ERR value is not an integer"),
            (b"multi", b"OK\r\n"),
            (b"incr n", b"QUEUED\r\n"),
            (b"exec", b"1) (integer) 1"),
            (b"help set", b"summary"),
        ]:
            os.write(ours, command + b"\r")
            await_prompt_after(reply)
        os.write(ours, b"quit\r")
        self.assertEqual(cli.wait(DEADLINE), 0)

    def test_cli_pipe_and_scan(self):
        commands = b"".join(encode(["SET", f"key{n}", n]) for n in range(50_000))
        self.assertIn(b"errors: 0, replies: 50000", self.cli("--pipe", input=commands))
        self.assertEqual(self.cli("-3", "DBSIZE"), b"50000\n")
        self.assertEqual(len(self.cli("--scan", "--pattern", "key4999?").split()), 10)

    def test_benchmark(self):
        for options in [["-n", "2000"], ["-n", "32000", "-P", "64"]]:
            done = run("redis-benchmark", "-p", self.port, "--csv", "-t", "ping,set,get,incr,mset", *options)
            self.assertEqual((done.returncode, done.stderr), (0, b""))
            self.assertEqual(len(done.stdout.splitlines()), 7, done.stdout)
        # With -P, it may send a last round beyond -n.
        self.assertGreaterEqual(int(self.cli("GET", "counter:__rand_int__")), 34_000)

    def test_ioredis(self):
        done = run("node", "node/ioredis_commands.js", self.port)
        self.assertEqual((done.returncode, done.stdout), (0, b"done\n"), done.stderr.decode())
