"""What people did about an experiment."""

from collections.abc import Collection, Sequence

from fdrflow.model.errors import UsageError
from fdrflow.model.names import derive_id, name_key
from fdrflow.model.records import Action, Stamp, Standing
from fdrflow.model.wording import examples, moment, quoted

LAUNCHED, DECLINED = ACTIONS = "launched", "declined"


def arm_acted_on(
    standing: Standing, action: str, variant: str | None, arms: Collection[str]
) -> str:
    """Return the arm that an action is about, as the experiment's rows spell it."""
    spellings = {name_key(arm): arm for arm in arms}
    if variant:
        if spellings and name_key(variant) not in spellings:
            known = f"its arms are {examples(sorted(arms))}" if any(arms) else "it names none"
            raise UsageError(
                f"{quoted(standing.experiment_id)} has no arm {quoted(variant)}; {known}"
            )
        return spellings.get(name_key(variant), variant)
    if action != LAUNCHED:
        return ""
    if standing.variant and standing.verdict in ("ship", "review"):
        return standing.variant
    if len(spellings) > 1:
        raise UsageError(f"name the variant that was launched: {examples(sorted(arms))}")
    return next(iter(arms), "")


def new_action(
    standing: Standing, action: str, variant: str, reason: str, by: str, stamp: Stamp
) -> Action:
    return Action(
        derive_id(standing.standing_id, stamp.commit_id),
        standing.experiment_key,
        standing.family,
        standing.team,
        standing.experiment_id,
        variant,
        action,
        reason,
        by,
        stamp.at,
        standing.verdict,
        standing.question,
        stamp.run_id,
        stamp.commit_id,
    )


def take_action(standing: Standing, latest: Action | None) -> None:
    """Give a standing its latest action, which closes it unless it now asks something else."""
    standing.is_open = bool(standing.question)
    if latest:
        standing.action, standing.action_by = latest.action, latest.action_by
        standing.action_at = latest.action_at
        standing.is_open &= latest.question != standing.question


def launched_arm(standing: Standing, actions: Sequence[Action]) -> tuple[str, bool] | None:
    """Return the arm that counts as launched, if any, and whether that was advised at the time.

    With no action on it, a ship counts unless it is to be reconsidered.
    """
    last = actions[-1] if actions else None
    if last and last.action == LAUNCHED:
        # To confirm a launch after a correction is not to launch it again.
        first = last
        for action in reversed(actions):
            if (action.action, action.variant) != (LAUNCHED, last.variant):
                break
            first = action
        return last.variant, _was_advised(first)
    is_declined = last is not None and last.variant in ("", standing.variant)
    if standing.verdict != "ship" or standing.reconsider or is_declined:
        return None
    return standing.variant, True


def _was_advised(action: Action) -> bool:
    """Say whether the verdict at the time of an action was to ship its arm, with no doubt.

    An action's question holds that verdict, any doubt about it, and the arm to ship.
    """
    doubt, _, arm = action.question.removeprefix("ship ").partition(" ")
    return action.verdict == "ship" and not doubt and arm in ("", action.variant)


def action_text(action: Action) -> str:
    return (
        f"{action.action_by} {action.action} {action.variant or 'it'} on "
        f"{moment(action.action_at)}, when it was {action.verdict.replace('_', ' ')}: "
        f"{action.reason}"
    )
