"""Results that come again under another id."""

from collections.abc import Mapping, Sequence

from fdrflow.intake.facts import has_counts, likeness, measurement
from fdrflow.model.facts import is_valid_result
from fdrflow.model.names import decision_id, experiment_key, name_key, unrotated
from fdrflow.model.records import Fact, FactKind
from fdrflow.read.rows import Row
from fdrstore.ledger import facts, turns
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Known
from fdrstore.ledger.tables import Decisions

_MANY_USERS = 1_000

Alike = Mapping[int, set[str]]
"""By likeness, the ids of the stored experiments that have it."""


def find_alike(connection: Connection, new: list[Row]) -> Alike:
    """Give a likeness to each result that can be known again, and look those up.

    A p-value alone cannot be: many experiments share one such as <0.001.
    """
    for fact in new:
        is_known_again = is_valid_result(fact) and (has_counts(fact) or fact.origin.named_by_file)
        if is_known_again or _is_large_look(fact):
            fact.likeness = likeness(fact)
    return facts.alike(connection, {fact.likeness for fact in new if fact.likeness})


def without_respelt(new: list[Row], known: Mapping[int, list[Known]], alike: Alike) -> list[Row]:
    """Drop each result that the ledger, or another file, has under another spelling of its id.

    Two spellings that stand side by side in one file are two experiments.
    """
    has_several_units = len({fact.unit_id for fact in new}) > 1
    if not (known or alike or has_several_units):
        return new
    kept, firsts = [], dict[tuple[object, ...], Fact]()
    for fact in new:
        stored, name = known.get(fact.experiment_key, ()), fact.experiment_id
        if is_valid_result(fact) and not any(old.series == fact.series for old in stored):
            key_of = _stem if fact.origin.named_by_file else name_key
            first = firsts.setdefault((key_of(name), *_unspelt(fact)), fact)
            spellings = {old.experiment_id for old in stored if _is_same_result(fact, old)}
            spellings |= alike.get(fact.likeness or 0, set())
            if first.unit_id != fact.unit_id:
                spellings.add(first.experiment_id)
            if any(other != name and key_of(other) == key_of(name) for other in spellings):
                continue
        kept.append(fact)
    return kept


def mark_repeats(connection: Connection, new: Sequence[Fact], alike: Alike) -> None:
    """Mark each result that has the date and counts of a decided experiment with another id."""
    twins = [
        (fact, other)
        for fact in (new if alike else ())
        for other in sorted(alike.get(fact.likeness or 0, ()))
        if other != fact.experiment_id and has_counts(fact)
    ]
    keys = {experiment_key(other) for _, other in twins}
    decisions = turns.decisions_in(connection, Decisions.experiment_key, keys)
    decided = {decision.decision_id for decision in decisions}
    for fact, other in twins:
        if decision_id(fact.family, other) in decided:
            fact.repeats = fact.repeats or other


def _is_large_look(fact: Fact) -> bool:
    """Say whether it is a claim's look with so many users that no other's is alike by chance."""
    is_claim = fact.kind == FactKind.LOOK and fact.role == "primary" and fact.effect
    return bool(is_claim) and has_counts(fact) and (fact.control_users or 0) >= _MANY_USERS


def _is_same_result(fact: Fact, old: Known) -> bool:
    return old.kind == FactKind.RESULT and _unspelt(fact) == _unspelt(old)


def _unspelt(fact: Fact | Known) -> tuple[object, ...]:
    """Return all that a result says, but for its id and how it spells its other names."""
    return fact.family, name_key(fact.variant), name_key(fact.metric), *measurement(fact)


def _stem(file_name: str) -> str:
    return name_key(unrotated(file_name))
