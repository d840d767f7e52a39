"""What identifies a hypothesis and orders it. Ledgers store these ids: never change a recipe."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from functools import lru_cache

from fdrstore.identifiers import derive_id
from fdrstore.records import Member, Result


class Direction(StrEnum):
    """The two budgets of a family with `directions = "separate"`."""

    BETTER = "better"
    WORSE = "worse"


@dataclass(slots=True)
class Hypothesis:
    """What spends budget once: a result, or an experiment's `members` combined into one."""

    id: str
    result: Result
    direction: Direction | None = None
    members: Sequence[Member] = ()
    place: int | None = None
    """Which started test it finishes, where its registration fixed a threshold."""


def hypothesis_id(family: str, experiment_id: str, variant: str, metric: str, role: str) -> str:
    # With no metric to tell them apart, a guardrail would pass for a copy of its primary row.
    marker = [role] if role != "primary" and not metric else []
    return derive_id(family, experiment_id, variant, metric, *marker)


def combined_id(family: str, experiment_id: str) -> str:
    """Identify the hypothesis that `combine` makes of an experiment's rows."""
    return derive_id(family, experiment_id)


def harm_id(family: str, experiment_id: str) -> str:
    """Identify a combined experiment's second hypothesis, that some row of it is worse."""
    return derive_id(family, experiment_id, Direction.WORSE.value)


def experiment_key(experiment_id: str) -> str:
    return derive_id(experiment_id)


def order_of_testing(result: Result) -> tuple[datetime, str, str, str]:
    """The order of testing, by code point. It must never depend on a result."""
    return result.completed_at, result.experiment_id, result.variant, result.metric


def rounded(number: float | None) -> str | None:
    """Spell a result without the last digits, which change when a file is saved again."""
    return None if number is None else f"{number + 0.0:.11e}"


@lru_cache(maxsize=10_000)
def name_key(name: str) -> str:
    """Return the form in which family and team names are compared, and families stored."""
    return unicodedata.normalize("NFC", name.strip().casefold())
