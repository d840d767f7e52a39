"""What identifies a hypothesis and orders it. Ledgers store these ids: never change a recipe."""

import unicodedata
from datetime import datetime
from functools import lru_cache

from fdrstore.bulk import Record
from fdrstore.identifiers import derive_id


def hypothesis_id(family: str, experiment_id: str, variant: str, metric: str, role: str) -> str:
    # With no metric to tell them apart, a guardrail would pass for a copy of its primary row.
    marker = [role] if role != "primary" and not metric else []
    return derive_id(family, experiment_id, variant, metric, *marker)


def combined_id(family: str, experiment_id: str) -> str:
    """Identify the one hypothesis that `combine` makes of an experiment's rows."""
    return derive_id(family, experiment_id)


def experiment_key(experiment_id: str) -> str:
    return derive_id(experiment_id)


def order_of_testing(row: Record) -> tuple[datetime, str, str, str]:
    """The order of testing, by code point. It must never depend on a result."""
    return row["completed_at"], row["experiment_id"], row["variant"], row["metric"]


def rounded(number: float | None) -> str | None:
    """Spell a result without the last digits, which change when a file is saved again."""
    return None if number is None else f"{number + 0.0:.11e}"


@lru_cache(maxsize=10_000)
def name_key(name: str) -> str:
    """Return the form in which family and team names are compared, and families stored."""
    return unicodedata.normalize("NFC", name.strip().casefold())
