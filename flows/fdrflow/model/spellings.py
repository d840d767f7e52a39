"""Following a running experiment whose source has begun to spell its id otherwise."""

from collections.abc import Collection
from datetime import datetime
from itertools import combinations
from operator import attrgetter

from fdrflow.model.facts import date_of
from fdrflow.model.names import name_key
from fdrflow.model.records import Fact, FactKind

_Names = tuple[str, str]
"""A family, and one spelling of an experiment's id."""


def join_respelt(groups: dict[_Names, list[Fact]], known: Collection[_Names]) -> None:
    """Move the facts of each later spelling to the first, so that no look is tested twice.

    Spellings that one file gives side by side for one date stay two experiments, and so do two that
    the family has `known` apart.
    """
    claims = {names: list(filter(_is_claim, facts)) for names, facts in groups.items()}
    in_order = sorted(
        (names for names in groups if claims[names]),
        key=lambda names: (names not in known, min(map(date_of, claims[names])), names),
    )
    for first, later in combinations(in_order, 2):
        is_alike = first[0] == later[0] and name_key(first[1]) == name_key(later[1])
        if not is_alike or later in known or first not in groups or later not in groups:
            continue
        was_running = any(fact.kind == FactKind.LOOK for fact in claims[first])
        if was_running and _places(claims[first]).isdisjoint(_places(claims[later])):
            facts = groups[first] + groups.pop(later)
            groups[first] = sorted(facts, key=attrgetter("reading", "number"))


def _is_claim(fact: Fact) -> bool:
    has_figures = fact.p_value is not None or fact.is_daily
    return has_figures and fact.role == "primary" and not fact.problem


def _places(facts: list[Fact]) -> set[tuple[int, datetime]]:
    return {(fact.reading, date_of(fact)) for fact in facts}
