"""Servers on free loopback ports, and a raw connection to them."""

import atexit
import contextlib
import functools
import http.client
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

DEADLINE = 60

given_ports = set()


def await_true(condition, what):
    """Returns the first true value of `condition()`."""
    give_up = time.monotonic() + DEADLINE
    while not (value := condition()):
        if time.monotonic() > give_up:
            raise TimeoutError(f"waited in vain for {what() if callable(what) else what}")
        time.sleep(0.02)
    return value


def free_ports(count, hosts=("127.0.0.1",)):
    """Ports that outgoing connections never take, so that a killed node finds its own still free."""
    lowest_outgoing = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    ports = []
    while len(ports) < count:
        port = random.randrange(1024, max(lowest_outgoing, 10_000))
        with contextlib.suppress(OSError):
            for host in hosts:
                socket.create_server((host, port)).close()
            if port not in given_ports:
                given_ports.add(port)
                ports.append(port)
    return ports


def scratch():
    folder = tempfile.mkdtemp(dir=os.environ["SCRATCH"])
    atexit.register(shutil.rmtree, folder)
    return Path(folder)


def spawn(*command, stdout=subprocess.DEVNULL, **options):
    process = subprocess.Popen(command, stdout=stdout, **options)
    atexit.register(lambda: (process.kill(), process.wait()))
    return process


def await_service(port, host="127.0.0.1"):
    def serves():
        with contextlib.suppress(ConnectionError), Raw(port, host) as raw:
            return raw.pipeline([["DBSIZE"]])[0].startswith(b":")

    await_true(serves, f"a server at {host}:{port}")
    return port


class Cluster:
    """Nodes count from 0. Each has a loopback address of its own, and all have the same Redis port."""

    name = "redis"

    def __init__(self, nodes, shards):
        self.hosts = [f"127.0.0.{n + 1}" for n in range(nodes)]
        self.port, peer_port, self.admin_port = free_ports(3, self.hosts)
        self.addresses = [(host, self.port) for host in self.hosts]
        self.file, self.processes = scratch() / "cluster.toml", {}
        text = f'name = "{self.name}"\nshards = {shards}\n'
        for n, host in enumerate(self.hosts):
            text += f'[[node]]\nid = {n + 1}\ndata = "data/{n + 1}"\naddress = "{host}:{peer_port}"\n'
            text += f'redis = "{host}:{self.port}"\nadmin = "{host}:{self.admin_port}"\n'
        self.file.write_text(text)
        for n in range(nodes):
            self.run("init", "--node", str(n + 1), "--log", "error")
        self.start(*range(nodes))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)

    def run(self, command, *arguments):
        words = [os.environ["BATON"], command, "--config", self.file, *arguments]
        return subprocess.run(words, check=True, stdout=subprocess.PIPE, timeout=DEADLINE).stdout

    def start(self, *nodes):
        """Returns once all that run are ready, so that the cluster outlives the next kill."""
        for n in nodes:
            node = ["--config", self.file, "--node", str(n + 1), "--log", "error"]
            self.processes[n] = spawn(os.environ["BATON"], "serve", *node)
        for n in self.processes:
            await_true(lambda: self.is_ready(n), f"node {n + 1} to be ready")
            await_service(self.port, self.hosts[n])

    def is_ready(self, n):
        assert self.processes[n].poll() is None, f"node {n + 1} has ended"
        admin = http.client.HTTPConnection(self.hosts[n], self.admin_port, timeout=DEADLINE)
        with contextlib.suppress(ConnectionError), contextlib.closing(admin):
            admin.request("GET", "/readyz")
            with admin.getresponse() as response:
                return response.status == 200

    def kill(self, *nodes):
        for n in nodes:
            process = self.processes.pop(n)
            assert process.poll() is None, f"node {n + 1} had ended by itself"
            process.kill()
            process.wait()

    def transfer(self, n):
        """Makes a node the coordinator of every shard."""
        self.run("transfer", "--to", str(n + 1))

    def raw(self, n=0):
        return Raw(self.port, self.hosts[n])


@functools.cache
def baton(nodes, shards):
    """A cluster that tests share, and so do not harm."""
    return Cluster(nodes, shards)


@functools.cache
def real_redis():
    (port,) = free_ports(1)
    spawn("redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", scratch())
    return await_service(port)


def encode(command):
    words = [str(word).encode() for word in command]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)


class Raw:
    """Gives a reply as its bytes, type included, and an aggregate as a list after its header."""

    def __init__(self, port, host="127.0.0.1"):
        self.socket = socket.create_connection((host, port), DEADLINE)
        self.input = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.input.close()
        self.socket.close()

    def send(self, commands):
        self.socket.sendall(b"".join(map(encode, commands)))

    def pipeline(self, commands):
        self.send(commands)
        return [self.reply() for _ in commands]

    def reply(self):
        line = self.input.readline().removesuffix(b"\r\n")
        if not line:
            raise ConnectionResetError
        if line[:1] in b"*~%>" and line != b"*-1":
            count = int(line[1:]) * (2 if line[:1] == b"%" else 1)
            return [line] + [self.reply() for _ in range(count)]
        if line[:1] in b"$=" and line != b"$-1":
            return line[:1] + self.input.read(int(line[1:]) + 2)[:-2]
        return line
