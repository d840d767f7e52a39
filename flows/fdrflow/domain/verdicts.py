"""What to do about a decision."""

from collections.abc import Sequence

from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.wording import hypothesis_name
from fdrstore.bulk import Record


def is_better(row: Record) -> bool | None:
    """Say whether the effect is in the good direction; None if it has no known direction."""
    return bool((row["effect"] > 0) == row["higher_is_better"]) if row["effect"] else None


def is_harmed(guardrail: Record, alpha: float) -> bool:
    """Guardrails are not corrected for multiplicity: missing a harm is the worse mistake."""
    return guardrail["p_value"] <= alpha and not is_better(guardrail)


def guards(guardrail: Record, row: Record) -> bool:
    """A guardrail with no variant guards every arm of its experiment."""
    variants = {name_key(guardrail["variant"]), name_key(row["variant"])}
    same = all(guardrail[key] == row[key] for key in ("family", "experiment_id"))
    return same and (len(variants) == 1 or "" in variants)


def caution(row: Record, companions: Sequence[Record], alpha: float) -> str | None:
    """Return what the experiment's other rows say against shipping this one.

    `companions` holds its guardrails, and its rows that are `quarantined`.
    """
    doubts = set()
    for other in companions:
        if other["role"] == "guardrail" and guards(other, row):
            name = f"the guardrail {other['metric']}".strip()
            if other["quarantined"]:
                doubts.add(f"{name} is in quarantine")
            elif is_harmed(other, alpha):
                doubts.add(f"{name} was harmed")
    for member in row.get("members", ()):
        if member["p_value"] <= alpha and is_better(member) is False and guards(member, row):
            doubts.add(f"{hypothesis_name(None, member['variant'], member['metric'])} got worse")
    return " and ".join(sorted(doubts)) or None


def verdict(decision: Record) -> str:
    if not decision["discovery"]:
        return "inconclusive"
    better = is_better(decision)
    if better is None or decision["p_value"] > decision["alpha"]:
        return "review"
    if not better:
        return "roll_back"
    return "review" if decision["caution"] else "ship"
