"""The ledger's decisions and its quarantine, in the warehouse's columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deliver import events
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import Decision, Stage, Verdict
from fdrflow.model.wording import suggestion
from fdrstore.bulk import Record
from fdrstore.ledger import runs, standings
from fdrstore.ledger.database import Connection
from fdrstore.warehouse.exports import as_exported
from fdrstore.warehouse.layout import COLUMNS
from fdrstore.warehouse.listings import Filters, listed_decisions, listed_standings, names_in_use

DECISION_COLUMNS = list(COLUMNS["decisions"])
EXPERIMENT_COLUMNS = [
    name for name in COLUMNS["experiments"] if name not in ("run_id", "standing_id")
]
QUARANTINE_COLUMNS = list(COLUMNS["quarantine"])

ListedRows = tuple[int, Iterator[Record]]
"""How many rows match, and those within the limit, to be read while the ledger is open."""


@contextmanager
def decisions(config: Config, filters: Filters) -> Iterator[ListedRows]:
    with open_ledger(config).read() as connection:
        _refuse_mistakes(connection, config, filters, list(Verdict))
        yield listed_decisions(connection, filters)


@contextmanager
def experiments(config: Config, filters: Filters, *, only_open: bool) -> Iterator[ListedRows]:
    with open_ledger(config).read() as connection:
        _refuse_mistakes(connection, config, filters, [*Stage, *Verdict])
        yield listed_standings(connection, filters, only_open=only_open)


def _refuse_mistakes(
    connection: Connection, config: Config, filters: Filters, verdicts: Sequence[str]
) -> None:
    if filters.verdict is not None and filters.verdict not in verdicts:
        choices = ", ".join(verdicts)
        raise UsageError(f"there is no verdict {filters.verdict!r}; the choices are {choices}")
    if filters.limit is not None and filters.limit < 1:
        raise UsageError(f"the limit must be 1 or more, not {filters.limit}")
    names = ("family", filters.family, config.families), ("team", filters.team, config.teams)
    for kind, name, declared in names:
        if name is not None:
            known = [*names_in_use(connection, kind), *declared]
            if stored_name(name) not in map(stored_name, known):
                raise UsageError(f"no {kind} {name!r} has decisions{suggestion(name, known)}")


def decisions_of_run(job: Job) -> list[Record]:
    with job.ledger.read() as connection:
        return list(listed_decisions(connection, Filters(), job.run_id)[1])


def highlights_of_run(job: Job, most: int) -> list[Record]:
    """Return a run's latest ships, and then as many of its other verdicts as fit."""
    rows: list[Record] = []
    with job.ledger.read() as connection:
        for verdict in Verdict:
            wanted = Filters(verdict=verdict.value, limit=most)
            rows += listed_decisions(connection, wanted, job.run_id)[1]
    return rows[:most]


def verdicts_of_run(job: Job) -> list[Decision]:
    """Return the ships and roll-backs that a run has events for."""
    with job.ledger.read() as connection:
        commits = runs.commits_of(connection, job.run_id)
        return events.verdicts_of(connection, commits).standing


def quarantine(config: Config, *, resolved_too: bool = False) -> list[Record]:
    with open_ledger(config).read() as connection:
        entries = standings.quarantined(connection, resolved_too=resolved_too)
    return [as_exported("quarantine", entry) for entry in entries]
