"""The program's side of programs.py: a request and its answer are each a line of JSON."""

import json
import os
import sys
import threading


def start(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def answer(*handlers):
    # A test must not pass with a worker missing.
    threading.excepthook = lambda failure: (threading.__excepthook__(failure), os._exit(1))
    by_name = {handler.__name__: handler for handler in handlers}
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(by_name[name](*arguments)), flush=True)
