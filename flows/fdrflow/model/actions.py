"""What people did about an experiment, and so which of its results were launched."""

from collections.abc import Iterator
from typing import NamedTuple

from fdrflow.model.errors import UsageError
from fdrflow.model.names import derive_id, name_key
from fdrflow.model.reasons import Code
from fdrflow.model.records import Action, Result, Stamp, Verdict
from fdrflow.model.standing import Assessment
from fdrflow.model.wording import examples, moment, quoted

LAUNCHED, DECLINED = ACTIONS = "launched", "declined"

_CORRECTED_AWAY = (
    Code.CORRECTED,
    Code.DIRECTION_CHANGED,
    Code.ROLE_CHANGED,
    Code.GAIN_GONE,
    Code.RERUN_DISAGREES,
)


def action_on(
    found: Assessment, action: str, variant: str | None, reason: str, by: str, stamp: Stamp
) -> Action | None:
    """Return None if it only repeats the last one."""
    standing, arms = found.standing, {name_key(row.variant): row.variant for row in _claims(found)}
    if variant and arms and name_key(variant) not in arms:
        known = f"its arms are {examples(sorted(arms.values()))}" if any(arms) else "it names none"
        raise UsageError(f"{quoted(standing.experiment_id)} has no arm {quoted(variant)}; {known}")
    if variant:
        variant = arms.get(name_key(variant), variant)
    elif action == LAUNCHED and standing.variant and standing.verdict in ("ship", "review"):
        variant = standing.variant
    elif action == LAUNCHED and len(arms) > 1:
        raise UsageError(f"name the variant that was launched: {examples(sorted(arms.values()))}")
    elif action == LAUNCHED:
        variant = next(iter(arms.values()), "")
    said = variant or "", action, reason, by
    for last in found.actions[-1:]:
        if (
            last.variant,
            last.action,
            last.reason,
            last.action_by,
        ) == said and not standing.is_open:
            return None
    return Action(
        derive_id(standing.standing_id, stamp.commit_id),
        standing.experiment_key,
        standing.family,
        standing.team,
        standing.experiment_id,
        *said,
        stamp.at,
        standing.verdict,
        standing.question,
        stamp.run_id,
        stamp.commit_id,
    )


def action_text(one: Action) -> str:
    arm = f" {one.variant}" if one.variant else " it"
    return (
        f"{one.action_by} {one.action}{arm} on {moment(one.action_at)}, when it was "
        f"{one.verdict.replace('_', ' ')}: {one.reason}"
    )


class Launch(NamedTuple):
    """One arm's result on one metric."""

    variant: str
    metric: str
    is_advised: bool
    latest: Result | None = None
    """Where it stands as something other than a ship, its result as it is now."""


def launches(found: Assessment) -> Iterator[Launch]:
    """A ship counts unless it was declined or corrected away, and so does all that was launched."""
    last = found.actions[-1] if found.actions else None
    away = corrected_away(found)
    ships = [
        Launch(one.variant, one.metric, is_advised=True)
        for one in found.decisions
        if one.verdict == Verdict.SHIP and one.decision_id not in away
    ]
    if last is None:
        yield from ships
    elif last.action == DECLINED:
        yield from (one for one in ships if last.variant and one.variant != last.variant)
    elif theirs := [one for one in ships if one.variant == last.variant]:
        yield from theirs
    else:
        rows = {row.metric: row for row in _claims(found) if row.variant == last.variant}
        yield from (Launch(row.variant, row.metric, False, row) for row in rows.values())


def corrected_away(found: Assessment) -> set[str]:
    return {
        one.decision_id
        for one, why in found.doubted
        if one.verdict == Verdict.SHIP and any(reason.code in _CORRECTED_AWAY for reason in why)
    }


def _claims(found: Assessment) -> list[Result]:
    names = found.standing.family, found.standing.experiment_id, "primary"
    results = found.evidence.results if found.evidence else ()
    return [row for row in results if (row.family, row.experiment_id, row.role) == names]
