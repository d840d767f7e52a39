"""Playing one seed after another, on each kind of database."""

import gc
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path

from benchmarks.faults.history import NIGHTS, History
from benchmarks.faults.ordeal import DifferenceError, Tally
from benchmarks.faults.running import RunningHistory
from fdrflow.deliver import channels
from tests.support.listeners import Webhook
from tests.support.project import Project, synthetic_rows
from tests.support.servers import Postgres

KINDS = ("SQLite and DuckDB", "PostgreSQL")
_LOG_LINES = 12


class Campaign:
    """Every third seed runs on the server, where a command costs more. Odd ones have looks."""

    def __init__(self, server: Postgres) -> None:
        self._server = server
        self.tallies = {kind: Tally() for kind in KINDS}

    @property
    def faults(self) -> int:
        return sum(tally.faults.total() for tally in self.tallies.values())

    def play(self, seed: int, nights: int = NIGHTS) -> str | None:
        """Return the first difference from the model, after the commands that led to it."""
        server = self._server if seed % 3 == 1 else None
        tally = self.tallies[KINDS[bool(server)]]
        with tempfile.TemporaryDirectory() as folder, closing(Webhook()) as listener:
            history = (RunningHistory if seed % 2 else History)(
                seed, Path(folder), server, listener, tally
            )
            try:
                history.play(nights)
            except DifferenceError as difference:
                return "\n".join([*history.log[-_LOG_LINES:], str(difference)])
        return None


@contextmanager
def campaign() -> Iterator[Campaign]:
    server = Postgres()
    try:
        for url in (None, server.new_database()):
            _warm_up(url)
        gc.freeze()
        yield Campaign(server)
    finally:
        server.remove()


def _warm_up(url: str | None) -> None:
    """Import here all that a command would, since every command is a fork of this process."""
    # Nothing is sent: Apprise would keep a pool of threads, which are dead in a fork.
    channels.refuse_unusable("json://127.0.0.1")
    import_module("fdrflow.read.platforms.source")
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder), url, url)
        project.write(synthetic_rows(20))
        project.night()
