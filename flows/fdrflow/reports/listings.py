"""The ledger's decisions and its quarantine, in the warehouse's columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deliver import events
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import Decision, Stage, Verdict
from fdrflow.model.wording import suggestion
from fdrstore.bulk import Record
from fdrstore.ledger import families, runs, standings
from fdrstore.ledger.database import Connection
from fdrstore.warehouse.exports import as_exported
from fdrstore.warehouse.layout import COLUMNS
from fdrstore.warehouse.listings import Wanted, listed_decisions, listed_standings, names_in_use

DECISION_COLUMNS = list(COLUMNS["decisions"])
EXPERIMENT_COLUMNS = [
    name for name in COLUMNS["experiments"] if name not in ("run_id", "standing_id")
]
QUARANTINE_COLUMNS = list(COLUMNS["quarantine"])


@dataclass(frozen=True)
class ListedRows:
    rows: Iterator[Record]
    matching: int
    """How many there would be with no limit."""
    any_decided: bool


@dataclass(frozen=True)
class Filters:
    family: str | None = None
    team: str | None = None
    verdict: str | None = None
    discoveries: bool = False
    near_misses: bool = False
    limit: int | None = None

    def checked(self, connection: Connection, config: Config, verdicts: Sequence[str]) -> Wanted:
        """Return what the filters ask for, and refuse a name that is misspelt."""
        if self.verdict is not None and self.verdict not in verdicts:
            choices = ", ".join(verdicts)
            raise UsageError(f"there is no verdict {self.verdict!r}; the choices are {choices}")
        if self.limit is not None and self.limit < 1:
            raise UsageError(f"the limit must be 1 or more, not {self.limit}")
        spellings = {}
        for kind, name, declared in (
            ("family", self.family, config.families),
            ("team", self.team, config.teams),
        ):
            if name is not None:
                known = [*names_in_use(connection, kind), *declared]
                spellings[kind] = [
                    other for other in known if stored_name(other) == stored_name(name)
                ]
                if not spellings[kind]:
                    raise UsageError(f"no {kind} {name!r} has decisions{suggestion(name, known)}")
        return Wanted(
            self.family and stored_name(self.family),
            spellings.get("team"),
            self.verdict and str(self.verdict),
            self.discoveries,
            self.near_misses,
            self.limit,
        )


@contextmanager
def decisions(config: Config, filters: Filters) -> Iterator[ListedRows]:
    """Yield the decisions that match the filters, to be read while the ledger is open."""
    with open_ledger(config).read() as connection:
        wanted = filters.checked(connection, config, list(Verdict))
        matching, rows = listed_decisions(connection, wanted)
        yield ListedRows(rows, matching, bool(matching or families.current_epochs(connection)))


@contextmanager
def experiments(config: Config, filters: Filters, *, only_open: bool) -> Iterator[ListedRows]:
    """Yield the standings that match the filters, to be read while the ledger is open."""
    with open_ledger(config).read() as connection:
        wanted = filters.checked(connection, config, [*Stage, *Verdict])
        matching, rows = listed_standings(connection, wanted, only_open=only_open)
        yield ListedRows(rows, matching, bool(matching or names_in_use(connection, "family")))


def decisions_of_run(job: Job) -> list[Record]:
    with job.ledger.read() as connection:
        return list(listed_decisions(connection, Wanted(), job.run_id)[1])


def highlights_of_run(job: Job, most: int) -> list[Record]:
    """Return a run's latest ships, and then as many of its other verdicts as fit."""
    rows: list[Record] = []
    with job.ledger.read() as connection:
        for verdict in Verdict:
            wanted = Wanted(verdict=verdict.value, latest=most)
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
