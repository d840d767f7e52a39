"""Runs a command of fdrflow, and interrupts it at one of the POINTS.

    python -P interrupted.py ACTION POINT ARGUMENT...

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

# Before or after which call of a function. The module is the one in which its caller looks it up.
POINTS = {
    "before the night": "before fdrflow.night:run_night 1",
    "while the ledger is created": "after fdrstore.ledger.schema:migrate 1",
    "in the pull": "after fdrstore.sources.files:parse 2",
    "before the intake": "before fdrflow.night:record 1",
    "in the intake transaction": "after fdrstore.ledger.units:save_units 1",
    "before deciding": "after fdrflow.night:find_shards 1",
    # One shard has committed, and the second has written its decisions.
    "in the deciding transaction": "after fdrstore.ledger.turns:add 2",
    "between commit and publish": "before fdrflow.night:publish 1",
    "as the publish begins": "before fdrflow.deliver.publish:delivering 1",
    "in the publish": "after fdrstore.warehouse.publication:insert_columns 2",
    "between publish and its receipt": "before fdrstore.ledger.outbox:remove 1",
    "before the events": "before fdrflow.orchestration.outputs:send_events 1",
    "before the digests": "after fdrflow.night:recipients 1",
    "as a digest arrives": "after fdrflow.deliver.channels:send 1",
    "between two families of an undo": "after fdrstore.ledger.turns:remove 1",
    "in an undo's publish": "after fdrstore.warehouse.publication:delete_among 1",
    "before an undo's report": "after fdrflow.admin.undo:publish 2",
}


def interrupt(action):
    if action == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    Path(action, str(os.getpid())).touch()
    while not Path(action, "go").exists():
        time.sleep(0.002)


def located(point):
    when, target, nth = POINTS[point].split()
    module, name = target.split(":")
    return when, importlib.import_module(module), name, int(nth)


def wrap(action, point):
    when, module, name, nth = located(point)
    function, calls = getattr(module, name), itertools.count(1)

    @functools.wraps(function)
    def wrapped(*args, **kwargs):
        chosen = next(calls) == nth
        if chosen and when == "before":
            interrupt(action)
        result = function(*args, **kwargs)
        if chosen and when == "after":
            interrupt(action)
        return result

    setattr(module, name, wrapped)


def run(arguments):
    from fdrflow.cli.main import main

    wrap(*arguments[:2])
    sys.argv[1:] = arguments[2:]
    main()


def run_in(folder, log, arguments):
    os.chdir(folder)
    with log.open("w") as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
    run(arguments)


if __name__ == "__main__":
    run(sys.argv[1:])
