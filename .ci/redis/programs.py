"""Runs the programs that use the clients: python/NAME.py and node/NAME.js, which take the same requests."""

import json
import select
import subprocess
import sys

from servers import DEADLINE, spawn


class Programs:
    def __init__(self, name):
        commands = [sys.executable, f"python/{name}.py"], ["node", f"node/{name}.js"]
        self.processes = [spawn(*it, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) for it in commands]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.communicate()

    def ask(self, *request):
        """Each program answers with a dictionary by client or library, or with nothing. This merges them."""
        for process in self.processes:
            print(json.dumps(request), file=process.stdin, flush=True)
        answers = {}
        for process in self.processes:
            line = select.select([process.stdout], [], [], DEADLINE)[0] and process.stdout.readline()
            assert line, f"{process.args[1]} did not answer {request}"
            answers |= json.loads(line) or {}
        return answers
