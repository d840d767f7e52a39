"""The ledger's decisions and its quarantine, in the warehouse's columns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import assessed
from fdrflow.deliver import events
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.reasons import Code
from fdrflow.model.records import Decision, Standing, Verdict
from fdrflow.model.standing import Stage
from fdrflow.model.wording import suggestion
from fdrstore.bulk import Record
from fdrstore.ledger import evidence, families, history, runs
from fdrstore.warehouse.exports import as_exported, listed_decisions
from fdrstore.warehouse.layout import COLUMNS

DECISION_COLUMNS = list(COLUMNS["decisions"])
EXPERIMENT_COLUMNS = [
    name for name in COLUMNS["experiments"] if name not in ("run_id", "standing_id")
]
_ACTED_ON = (Verdict.SHIP, Verdict.ROLL_BACK, Verdict.REVIEW)
QUARANTINE_COLUMNS = list(COLUMNS["quarantine"])


@dataclass(frozen=True)
class Listed:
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

    def refuse_unknown(
        self, config: Config, verdicts: Sequence[str], families: Iterable[str], teams: Iterable[str]
    ) -> None:
        """A misspelt name must not pass for one that has nothing."""
        if self.verdict is not None and self.verdict not in verdicts:
            choices = ", ".join(verdicts)
            raise UsageError(f"there is no verdict {self.verdict!r}; the choices are {choices}")
        if self.limit is not None and self.limit < 1:
            raise UsageError(f"the limit must be 1 or more, not {self.limit}")
        for kind, name, known in (
            ("family", self.family, {*families, *config.families}),
            ("team", self.team, {*teams, *config.teams}),
        ):
            if name is not None and stored_name(name) not in map(stored_name, known):
                raise UsageError(f"no {kind} {name!r} has decisions{suggestion(name, known)}")

    def keep(self, one: Standing) -> bool:
        return (
            (self.family is None or one.family == stored_name(self.family))
            and (self.team is None or stored_name(one.team) == stored_name(self.team))
            and self.verdict in (None, one.verdict)
            and (not self.discoveries or one.verdict in _ACTED_ON)
            and (not self.near_misses or one.reason_code == Code.NEAR_MISS)
        )


@contextmanager
def decisions(config: Config, wanted: Filters) -> Iterator[Listed]:
    """The rows stream from the ledger, for as long as the block lasts."""
    with open_ledger(config).read() as connection:
        decided, teams = families.current_epochs(connection), None
        spellings = history.team_spellings(connection) if wanted.team is not None else []
        wanted.refuse_unknown(config, list(Verdict), decided, spellings)
        if wanted.team is not None:
            teams = [one for one in spellings if stored_name(one) == stored_name(wanted.team)]
        matching, rows = listed_decisions(
            connection,
            family=wanted.family and stored_name(wanted.family),
            teams=teams,
            verdict=wanted.verdict and str(wanted.verdict),
            discoveries=wanted.discoveries,
            near_misses=wanted.near_misses,
            latest=wanted.limit,
        )
        yield Listed(rows, matching, bool(decided))


def experiments(config: Config, wanted: Filters, *, only_open: bool) -> Listed:
    """The latest are those with no evidence yet, and then those with the newest."""
    with open_ledger(config).read() as connection:
        every = [a.standing for a in assessed(connection, config, evidence.all_keys(connection))]
    names = {one.family for one in every}, {one.team for one in every}
    wanted.refuse_unknown(config, [*Stage, *Verdict], *names)
    found = [
        one
        for one in sorted(every, key=attrgetter("family", "experiment_id"))
        if wanted.keep(one) and (one.is_open or not only_open)
    ]
    by_age = sorted(
        found, key=lambda one: one.evidence_at.timestamp() if one.evidence_at else math.inf
    )
    latest = {one.standing_id for one in by_age[-(wanted.limit or 0) :]}
    rows = (as_exported("experiments", one) for one in found if one.standing_id in latest)
    return Listed(rows, len(found), bool(every))


def decisions_of_run(job: Job) -> list[Record]:
    with job.ledger.read() as connection:
        return list(listed_decisions(connection, run_id=job.run_id)[1])


def highlights_of_run(job: Job, most: int) -> list[Record]:
    """Return a run's latest ships, and then as many of its other verdicts as fit."""
    with job.ledger.read() as connection:
        latest = partial(listed_decisions, connection, run_id=job.run_id, latest=most)
        return [row for verdict in Verdict for row in latest(verdict=verdict)[1]][:most]


def verdicts_of_run(job: Job) -> list[Decision]:
    """Return the ships and roll-backs that a run has events for."""
    with job.ledger.read() as connection:
        commits = runs.commits_of(connection, job.run_id)
        return events.verdicts_of(connection, job.config, commits).standing


def quarantine(config: Config, *, resolved_too: bool = False) -> list[Record]:
    with open_ledger(config).read() as connection:
        entries = history.quarantined(connection, resolved_too=resolved_too)
    return [as_exported("quarantine", entry) for entry in entries]
