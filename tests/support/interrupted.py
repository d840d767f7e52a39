"""Runs a command of fdrflow, and interrupts it at one call of one function.

    python -P interrupted.py ACTION before|after MODULE:FUNCTION NTH ARGUMENT...

The action `kill` sends this process SIGKILL. Any other is a folder: a file named after this
process appears in it, and the command goes on once the folder holds a file `go`.
"""

import functools
import importlib
import itertools
import os
import signal
import sys
import time
from pathlib import Path


def interrupt(action):
    if action == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    Path(action, str(os.getpid())).touch()
    while not Path(action, "go").exists():
        time.sleep(0.002)


def wrap(action, when, target, nth):
    module_name, name = target.split(":")
    module = importlib.import_module(module_name)
    function, calls = getattr(module, name), itertools.count(1)

    @functools.wraps(function)
    def wrapped(*args, **kwargs):
        chosen = next(calls) == int(nth)
        if chosen and when == "before":
            interrupt(action)
        result = function(*args, **kwargs)
        if chosen and when == "after":
            interrupt(action)
        return result

    setattr(module, name, wrapped)


def run(arguments):
    from fdrflow.cli.main import main

    wrap(*arguments[:4])
    sys.argv[1:] = arguments[4:]
    main()


def run_in(folder, log, arguments):
    os.chdir(folder)
    with log.open("w") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    run(arguments)


if __name__ == "__main__":
    run(sys.argv[1:])
