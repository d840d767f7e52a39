"""Playing one seed after another, on each kind of database."""

import gc
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from benchmarks.faults.trial import DAYS, DifferenceError, Trial
from fdrflow.deliver import channels
from tests.support import histories
from tests.support.listeners import Webhook
from tests.support.project import Project
from tests.support.servers import Postgres

KINDS = ("SQLite and DuckDB", "PostgreSQL")
_LOG_LINES = 12


def play(postgres: Postgres, seed: int, days: int = DAYS) -> dict[str, Any]:
    """Return a history's counts, and its first difference after the commands that led to it.

    Every third seed runs on the server, where a command costs more.
    """
    server, started, difference = postgres if seed % 3 == 1 else None, time.monotonic(), None
    with tempfile.TemporaryDirectory() as folder, closing(Webhook()) as listener:
        trial = Trial(seed, Path(folder), server, listener)
        try:
            trial.play(days)
        except DifferenceError as error:
            difference = "\n".join([*trial.log[-_LOG_LINES:], str(error)])
    seconds = round(time.monotonic() - started, 1)
    own = {"seed": seed, "kind": KINDS[bool(server)], "seconds": seconds, "difference": difference}
    return own | vars(trial.tally)


@contextmanager
def campaign() -> Iterator[Postgres]:
    server = Postgres()
    try:
        for url in (None, server.new_database()):
            _warm_up(url)
        gc.freeze()
        yield server
    finally:
        server.remove()


def _warm_up(url: str | None) -> None:
    """Import here all that a command would, since every command is a fork of this process."""
    # Nothing is sent: Apprise would keep a pool of threads, which are dead in a fork.
    channels.refuse_unusable("json://127.0.0.1")
    with tempfile.TemporaryDirectory() as folder:
        project = histories.configure(Project(Path(folder), url, url))
        project.write(histories.look("a", 9, {"b": 0.1}, ends=True, family="growth"))
        project.night()
