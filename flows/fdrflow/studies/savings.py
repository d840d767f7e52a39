"""What following the daily advice would have done to a history's experiments."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from typing import NamedTuple

from fdrflow.model.experiment import Experiment
from fdrflow.model.looks import Look
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind
from fdrflow.model.records import Verdict
from fdrflow.model.standing import standing_of
from fdrflow.model.wording import counted

_ENDINGS = {
    Verdict.SHIP.value: "shipped early",
    Kind.STOP_HARM.value: "stopped for harm",
    Kind.STOP_FUTILE.value: "stopped as futile",
}


class Course(NamedTuple):
    """How one watched experiment would have run, as far as the history has its looks.

    Attributes:
        ending: `ship` or the advice that would have cut it short, if any.
        days: The days that it would have run.
        days_run: Those that it did run.
        days_at_alpha: Those of an uncorrected test, which ends with its plan.
        users_spared: Those who joined a harmful arm after its alarm.
        is_lost: Whether it shipped only because it ran on against the advice.
    """

    ending: str | None
    days: int
    days_run: int
    days_at_alpha: int
    users_spared: float
    is_lost: bool


def planned_look(experiment: Experiment) -> Look:
    """Return the look of its planned end, or else its last."""
    return next((look for look in experiment.looks if look.checkpoint), experiment.looks[-1])


def after(experiment: Experiment, looks: int) -> Experiment:
    """Return it as it stood after so many looks. No look depends on later ones."""
    then = copy(experiment)
    then.looks, then.decision = experiment.looks[:looks], None
    return then


def advised_end(experiment: Experiment) -> str | None:
    """Return the advice on which a team would end a running experiment, if there is any."""
    look = experiment.looks[-1]
    if look.untimely and not look.alarms:
        return None
    standing = standing_of(experiment, None, look.at)
    advice = standing.advice if standing else None
    if advice == Kind.STOP_HARM:
        # Its other arms run on, up to a checkpoint that does not extend them.
        harmed = {alarm.series[0] for alarm in look.alarms}
        is_whole = "" in harmed or harmed.issuperset(experiment.case(look).holds)
        return advice if is_whole or look.checkpoint else None
    return advice if advice == Kind.STOP_FUTILE else None


def courses_of(experiments: Iterable[Experiment]) -> list[Course]:
    return [_course(experiment) for experiment in experiments if experiment.is_watched]


def _course(experiment: Experiment) -> Course:
    looks, decision = experiment.looks, experiment.decision
    shipped_at = decision.completed_at if decision and decision.verdict == Verdict.SHIP else None
    ending, end = None, looks[-1]
    for count, look in enumerate(looks[:-1], 1):
        is_shipped = shipped_at is not None and look.at >= shipped_at
        if ending := Verdict.SHIP.value if is_shipped else advised_end(after(experiment, count)):
            end = look
            break
    days = (look.day or 0 for look in (end, looks[-1], planned_look(experiment)))
    is_lost = shipped_at is not None and end.at < shipped_at
    return Course(ending, next(days), next(days), next(days), _users_spared(looks), is_lost)


def traffic_of(courses: Sequence[Course]) -> float | None:
    """Return their days as a ratio to those of uncorrected tests."""
    planned = sum(course.days_at_alpha for course in courses)
    return sum(course.days for course in courses) / planned if planned else None


def lines(courses: Sequence[Course], procedure: str) -> Iterator[str]:
    if not courses:
        return
    endings = Counter(course.ending for course in courses)
    told = ", ".join(f"{endings[ending]:,} {words}" for ending, words in _ENDINGS.items())
    run = sum(course.days_run for course in courses)
    yield (
        f"Following {counted(len(courses), 'experiment')} as they ran, under {procedure}: {told}. "
        f"That would have saved {run - sum(course.days for course in courses):,} of their "
        f"{run:,} days."
    )
    if lost := sum(course.is_lost for course in courses):
        yield f"  It would also have stopped {counted(lost, 'experiment')} that went on to ship."
    if spared := sum(course.users_spared for course in courses):
        yield f"  {spared:,.0f} users would not have been exposed to an arm that did harm."


def _users_spared(looks: Sequence[Look]) -> float:
    at_alarm: dict[str, float] = {}
    latest: dict[str, float] = {}
    for look in looks:
        latest |= {name_key(r.variant): r.treatment_users for r in look.rows if r.treatment_users}
        for alarm in look.alarms:
            if (arm := alarm.series[0]) in latest:
                at_alarm.setdefault(arm, latest[arm])
    return sum(max(latest[arm] - users, 0) for arm, users in at_alarm.items())
