"""Running figures on a family's p-values, so that warnings need not load its history."""

from collections.abc import Iterable, Mapping

from fdrstore.bulk import Record

SIGNIFICANT = 0.05
_MEMORY = 50


def tallied(tally: Mapping[str, float], decisions: Iterable[Record]) -> dict[str, float]:
    """Return the tally after `decisions`. It does not depend on how they were cut into runs."""
    weight, significant, finest, zero = (
        tally.get(key, 0.0) for key in ("weight", "significant", "finest_step", "zero_step")
    )
    kept = 1 - 1 / _MEMORY
    for decision in decisions:
        weight = weight * kept + 1
        significant = significant * kept + (decision["p_value"] <= SIGNIFICANT)
        if step := decision["p_step"]:
            finest = min(finest or step, step)
            zero = max(zero, step) if decision["p_value"] == 0 else zero
    return {"weight": weight, "significant": significant, "finest_step": finest, "zero_step": zero}


def recent_share_significant(tally: Mapping[str, float]) -> float:
    return tally["significant"] / tally["weight"]


def rounding_step(tally: Mapping[str, float], *, trust_finest: bool) -> float:
    """Return the unit that p-values are rounded to.

    One short p-value proves nothing, since trailing zeros get dropped; a 0.000 does.
    """
    return max(tally["finest_step"] if trust_finest else 0.0, tally["zero_step"])
