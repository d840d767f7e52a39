"""The ledger's decisions and its quarantine, in the warehouse's columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deliver import events
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import name_key
from fdrflow.model.records import Decision
from fdrflow.model.verdicts import Verdict
from fdrflow.model.wording import suggestion
from fdrstore.bulk import Record
from fdrstore.ledger import families, history, runs
from fdrstore.warehouse.exports import as_exported, listed_decisions
from fdrstore.warehouse.layout import COLUMNS

DECISION_COLUMNS = list(COLUMNS["decisions"])
QUARANTINE_COLUMNS = list(COLUMNS["quarantine"])


@dataclass(frozen=True)
class Listed:
    rows: Iterator[Record]
    matching: int
    """How many there would be with no limit."""
    any_decided: bool


@contextmanager
def decisions(
    config: Config,
    *,
    family: str | None = None,
    team: str | None = None,
    verdict: str | None = None,
    discoveries: bool = False,
    near_misses: bool = False,
    limit: int | None = None,
) -> Iterator[Listed]:
    """The rows stream from the ledger, for as long as the block lasts."""
    if verdict is not None and verdict not in tuple(Verdict):
        raise UsageError(f"there is no verdict {verdict!r}; the choices are {', '.join(Verdict)}")
    if limit is not None and limit < 1:
        raise UsageError(f"the limit must be 1 or more, not {limit}")
    with open_ledger(config).read() as connection:
        decided = families.current_epochs(connection)
        if family is not None and name_key(family) not in {*decided, *config.families}:
            hint = suggestion(family, {*decided, *config.families})
            raise UsageError(f"no family {family!r} has decisions{hint}")
        teams = None
        if team is not None:
            spellings = history.team_spellings(connection)
            teams = [one for one in spellings if name_key(one) == name_key(team)]
            if not teams and name_key(team) not in config.teams:
                raise UsageError(f"no team {team!r} has decisions{suggestion(team, spellings)}")
        matching, rows = listed_decisions(
            connection,
            family=family and name_key(family),
            teams=teams,
            verdict=verdict and str(verdict),
            discoveries=discoveries,
            near_misses=near_misses,
            latest=limit,
        )
        yield Listed(rows, matching, bool(decided))


def decisions_of_run(job: Job) -> list[Record]:
    with job.ledger.read() as connection:
        return list(listed_decisions(connection, run_id=job.run_id)[1])


def highlights_of_run(job: Job, most: int) -> list[Record]:
    """Return a run's latest discoveries, and then as many of its other decisions as fit."""
    with job.ledger.read() as connection:
        latest = partial(listed_decisions, connection, run_id=job.run_id, latest=most)
        found = list(latest(discoveries=True)[1])
        return (found + list(latest(verdict=Verdict.INCONCLUSIVE)[1]))[:most]


def verdicts_of_run(job: Job) -> list[Decision]:
    """Return the ships and roll-backs that a run has events for."""
    with job.ledger.read() as connection:
        return events.verdicts_of(connection, runs.commits_of(connection, job.run_id))


def quarantine(config: Config, *, resolved_too: bool = False) -> list[Record]:
    with open_ledger(config).read() as connection:
        entries = history.quarantined(connection, resolved_too=resolved_too)
    return [as_exported("quarantine", entry) for entry in entries]
