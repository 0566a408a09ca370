"""What a reproduction borrows from the host: tools, a cgroup, a filesystem and certificates."""
import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from systems import Scratch, output


class Unavailable(Exception):
    """The host, or this user, lacks what a row needs."""


def require(*tools):
    for tool in tools:
        if not shutil.which(tool):
            raise Unavailable(f"it needs `{tool}` on PATH")


def require_tracing():
    require("strace")
    with subprocess.Popen(["sleep", "60"]) as child:
        # The signal ends the child as soon as strace has attached, and so ends strace.
        command = ["strace", "-o", os.devnull, "-e", "inject=all:signal=KILL", "-p", str(child.pid)]
        tried = subprocess.run(command, capture_output=True, text=True)
        child.kill()
    if tried.returncode:
        raise Unavailable(f"it needs the right to attach strace to a process: {tried.stderr.strip()}")


@contextlib.contextmanager
def quota_of_one_core():
    """A new cgroup. It gives the prefix that runs a command in there."""
    root = Path("/sys/fs/cgroup")
    is_v2 = (root / "cgroup.controllers").exists()
    with contextlib.ExitStack() as stack:
        try:
            group = Path(tempfile.mkdtemp(prefix="baton-hazards-", dir=root if is_v2 else root / "cpu"))
            stack.callback(group.rmdir)
            # The period is 100 ms by default.
            (group / ("cpu.max" if is_v2 else "cpu.cfs_quota_us")).write_text("100000")
        except OSError as error:
            raise Unavailable(f"it needs the right to make a cgroup with a CPU quota: {error}") from None
        yield "sh", "-c", 'echo $$ > "$0" && exec "$@"', group / "cgroup.procs"


@contextlib.contextmanager
def journalled_ext4(parent):
    """The folder of a new filesystem, on a loop device over a file."""
    require("mkfs.ext4", "mount", "umount")
    with Scratch(parent) as scratch:
        image, folder = scratch.dir / "image", scratch.dir / "mounted"
        folder.mkdir()
        output("mkfs.ext4", "-q", "-O", "has_journal", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "1G")
        try:
            output("mount", "-o", "loop", image, folder)
        except RuntimeError as error:
            raise Unavailable(f"it needs the right to mount a loop device: {str(error).strip()}") from None
        scratch.callback(output, "umount", folder)
        yield folder


@contextlib.contextmanager
def tls_files(parent):
    """The authority's file, and the settings that give all nodes a certificate for loopback."""
    require("openssl")
    with Scratch(parent) as scratch:
        authority, signer, certificate, key = (scratch.dir / it for it in ("ca.pem", "ca.key", "node.pem", "node.key"))
        make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1".split()
        output(*make, "-subj", "/CN=authority", "-addext", "keyUsage=keyCertSign", "-out", authority, "-keyout", signer)
        extensions = ("subjectAltName=IP:127.0.0.1,DNS:localhost", "basicConstraints=CA:FALSE")
        extensions = [word for it in extensions for word in ("-addext", it)]
        output(*make, "-subj", "/CN=node", *extensions, "-CA", authority, "-CAkey", signer, "-out", certificate, "-keyout", key)
        key.chmod(0o600)
        files = {"authority": authority, "certificate": certificate, "key": key}
        yield authority, [f'security.{use}_file = "{file}"' for use, file in files.items()]
