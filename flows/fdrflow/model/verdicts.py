"""What to do about a decision."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from fdrflow.model.metrics import is_better
from fdrflow.model.names import name_key
from fdrflow.model.records import Copy, Decision, Hypothesis, Named, Quarantined, Result
from fdrflow.model.wording import hypothesis_name, quoted


class Verdict(StrEnum):
    SHIP = "ship"
    ROLL_BACK = "roll_back"
    REVIEW = "review"
    INCONCLUSIVE = "inconclusive"


@dataclass(slots=True)
class Siblings:
    """The other rows of one experiment in one family."""

    guardrails: list[Copy] = field(default_factory=list)
    held: list[Quarantined] = field(default_factory=list)
    decided: list[Decision] = field(default_factory=list)
    variants: set[str] = field(default_factory=set)
    """Those of its primary rows, as `name_key` spells them."""


def verdict_of(decision: Decision) -> Verdict:
    if not decision.discovery:
        return Verdict.INCONCLUSIVE
    better = is_better(decision)
    if better is None or decision.doubt or decision.p_value > decision.alpha:
        return Verdict.REVIEW
    if not better:
        return Verdict.ROLL_BACK
    return Verdict.REVIEW if decision.caution else Verdict.SHIP


def is_harmed(guardrail: Result, alpha: float) -> bool:
    """Guardrails are not corrected for multiplicity: missing a harm is the worse mistake."""
    return guardrail.p_value <= alpha and (not is_better(guardrail) or bool(guardrail.doubt))


def is_worse(result: Result, alpha: float) -> bool:
    """Say whether a primary row speaks against its variant, or may do."""
    return result.p_value <= alpha and (is_better(result) is False or bool(result.doubt))


def same_variant(one: Named, other: Named) -> bool:
    """A row with no variant is about every arm of its experiment."""
    variants = {name_key(one.variant), name_key(other.variant)}
    same = (one.family, one.experiment_id) == (other.family, other.experiment_id)
    return same and (len(variants) == 1 or "" in variants)


def guards(guardrail: Named, row: Named, variants: set[str]) -> bool:
    """A guardrail whose variant is none of the experiment's `variants` could mean any of them."""
    orphan = name_key(guardrail.variant) not in variants and guardrail.family == row.family
    return orphan or same_variant(guardrail, row)


def caution_for(hypothesis: Hypothesis, siblings: Siblings, alpha: float) -> str | None:
    """Return what the experiment's other rows say against shipping this one."""
    row = hypothesis.result
    rivals: Sequence[Result] = hypothesis.members or [
        one for one in siblings.decided if one.discovery and one.decision_id != hypothesis.id
    ]
    cautions = set(_from_guardrails(row, siblings, alpha))
    for rival in rivals:
        if is_worse(rival, alpha) and same_variant(rival, row):
            name = hypothesis_name(None, rival.variant, rival.metric)
            cautions.add(f"{name} {'may have got' if rival.doubt else 'got'} worse")
    return " and ".join(sorted(cautions)) or None


def _from_guardrails(row: Result, siblings: Siblings, alpha: float) -> Iterator[str]:
    for entry in siblings.held:
        if entry.role == "guardrail" and guards(entry, row, siblings.variants):
            yield f"{_guardrail_name(entry, row)} is in quarantine"
    for copy in siblings.guardrails:
        if is_harmed(copy, alpha) and guards(copy, row, siblings.variants):
            harm = f"may have been harmed: {copy.doubt}" if copy.doubt else "was harmed"
            yield f"{_guardrail_name(copy, row)} {harm}"


def _guardrail_name(guardrail: Named, row: Named) -> str:
    name = f"the guardrail {guardrail.metric}".strip()
    if same_variant(guardrail, row):
        return name
    return f"{name} (whose variant {quoted(guardrail.variant)} matches none of the experiment's)"
