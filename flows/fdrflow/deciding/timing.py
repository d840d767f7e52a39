"""Where one experiment stands on one night: whether it may be tested, and on which look."""

from datetime import datetime

from fdrflow.deciding.windows import Window
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import date_of
from fdrflow.model.looks import Look

_BEYOND_LUCK = 1e-9


def first_test(experiment: Experiment, look: Look) -> datetime:
    """Return the date from which one that holds no deposit may be tested on a look.

    One that ended early waits for its planned end, or it would be tested before the losers that ran
    on had paid. Only a result that luck could not give need not.
    """
    plan = experiment.design.plan
    if plan is None or look.at >= plan.end or experiment.aims_at_no_harm:
        return look.at
    is_beyond_luck = look.is_final and experiment.case(look).p_value <= _BEYOND_LUCK
    return look.at if is_beyond_luck else plan.end


def is_unanswered(experiment: Experiment, window: Window) -> bool:
    fact, entry = experiment.registration, experiment.entry
    return bool(fact and date_of(fact) < window.until and not (entry and entry.registered_at))


def order_of_registration(experiment: Experiment) -> tuple[object, ...]:
    """Put commands first and as they were given, as a catch-up must answer them in their order."""
    given = experiment.registration.reading if experiment.registration else 0
    return not given, given, experiment.registered_at, experiment.experiment_id


def has_ended(experiment: Experiment, look: Look) -> bool:
    """Say whether an experiment is over at this look.

    One that a change has spoilt gets its verdict at a checkpoint, in place of an extension.
    """
    is_spoilt = look.checkpoint and look.changes and experiment.case(look).is_spoilt
    return experiment.is_over(look) or bool(is_spoilt)


def is_given_up(experiment: Experiment, window: Window) -> bool:
    return (at := experiment.given_up_at) is not None and at < window.until


def is_replaced(experiment: Experiment, window: Window) -> bool:
    return experiment.replaced_at is not None and experiment.replaced_at < window.until


def is_signed(experiment: Experiment, look: Look) -> bool:
    return not experiment.aims_at_no_harm and any(row.effect is not None for row in look.rows)


def look_to_test(experiment: Experiment, latest: Look | None, window: Window) -> Look | None:
    """Return the look for an experiment's only test: a timely final one, or its planned end's."""
    if latest and latest.is_final and not latest.untimely:
        return latest
    return experiment.checkpoint_before(window.until) or latest


def may_pass(experiment: Experiment, look: Look, threshold: float) -> bool:
    """Say cheaply whether a look could pass the threshold, and so is worth weighing.

    No experiment's p-value is under half of its best row's.
    """
    if look.untimely or look.problems:
        return False
    return experiment.aims_at_no_harm or any((r.p_value or 0) <= 2 * threshold for r in look.rows)
