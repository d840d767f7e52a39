"""Which results a registration answers for, and what stands in when none is reported."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Protocol

from fdrflow.model.names import derive_id, hypothesis_id
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Named,
    Notice,
    Progress,
    Registration,
    Said,
    Stamp,
    Watch,
    part_of,
)
from fdrflow.model.settings import Settings
from fdrflow.model.wording import moment, quoted, row_name, threshold_text

UNREPORTED = "its registration"
"""The source of a result that stands in, at p = 1, for one that was never reported."""


class Names(Protocol):
    @property
    def family(self) -> str: ...
    @property
    def experiment_id(self) -> str: ...
    @property
    def variant(self) -> str: ...
    @property
    def metric(self) -> str: ...


class Register:
    """Some of one family's registrations, by experiment."""

    def __init__(self, registrations: Iterable[Registration], settings: Settings) -> None:
        self._settings = settings
        self._by_experiment: dict[str, list[Registration]] = defaultdict(list)
        for one in registrations:
            self._by_experiment[one.experiment_id].append(one)

    def of_experiment(self, experiment_id: str) -> list[Registration]:
        return self._by_experiment.get(experiment_id, [])

    def covering(self, row: Names) -> list[Registration]:
        theirs = self.of_experiment(row.experiment_id)
        return [one for one in theirs if covers(one, row, self._settings)]


def covers(registration: Names, row: Names, settings: Settings) -> bool:
    """A name that was left out stands for any, unless a threshold was fixed for one hypothesis."""
    if (registration.family, registration.experiment_id) != (row.family, row.experiment_id):
        return False
    pairs = (registration.variant, row.variant), (registration.metric, row.metric)
    loose = not settings.fixes_thresholds
    return settings.combined or all(
        ours == theirs or (loose and not ours) for ours, theirs in pairs
    )


def new_registration(
    named: Named, settings: Settings, at: datetime, started_at: datetime | None, stamp: Stamp
) -> Registration:
    """A combined experiment is one hypothesis, so it is registered whole."""
    named = replace(named, variant="", metric="") if settings.combined else named
    key = derive_id("registration", named.family, named.experiment_id, named.variant, named.metric)
    return Registration(
        **part_of(named, Named),
        registration_id=key,
        registered_at=at,
        started_at=started_at,
        status=Progress.RUNNING,
        run_id=stamp.run_id,
        commit_id="",
    )


def unreported(
    undecided: Sequence[Registration], waiting: Iterable[Names], settings: Settings
) -> list[Registration]:
    """Return the registrations that no waiting row answers."""
    register = Register(undecided, settings)
    answered = {
        one.registration_id for row in waiting if undecided for one in register.covering(row)
    }
    return [one for one in undecided if one.registration_id not in answered]


def stand_ins(
    missing: Iterable[Registration], overdue: timedelta, as_of: datetime, stamp: Stamp
) -> Iterator[Copy]:
    """Yield p = 1 for each that was withdrawn, or has been overdue for as long again."""
    for one in missing:
        expires = one.registered_at + 2 * overdue
        if one.withdrawn_at is None and expires > as_of:
            continue
        # A window that ends just as the time runs out is the one that it belongs to.
        yield no_result(one, one.withdrawn_at or expires - timedelta(seconds=1), stamp)


def no_result(one: Registration | Watch, at: datetime, stamp: Stamp) -> Copy:
    names = one.family, one.experiment_id, one.variant, one.metric
    return Copy(
        **part_of(replace(one, source=UNREPORTED, position="(no result)"), Named),
        completed_at=at,
        p_value=1.0,
        p_is_bound=False,
        p_step=0.0,
        test=None,
        e_value=0.0,
        effect=None,
        relative_effect=None,
        std_error=None,
        relative_error=None,
        control_share=None,
        started_at=one.started_at,
        planned_end=None,
        is_look=False,
        is_sequential=False,
        said=Said(row_higher=True, row_role="primary"),
        higher_is_better=True,
        direction_stated=True,
        doubt=None,
        version=None,
        read_by="",
        copy_id="",
        hypothesis_id=hypothesis_id(*names, "primary"),
        unit_id="",
        role="primary",
        raw="",
        status=CopyStatus.WAITING,
        withdrawn=False,
        run_id=stamp.run_id,
    )


def threshold_told(one: Registration) -> str:
    if one.threshold is None:
        return "its threshold will be set by the next run"
    if one.fixed:
        return f"its threshold is fixed at {threshold_text(one.threshold)}"
    estimate = threshold_text(one.threshold)
    return f"its threshold is estimated at {estimate}, and moves with every decision"


def registered_text(one: Registration) -> str:
    when = f"Registered on {moment(one.registered_at)}"
    if one.withdrawn_at:
        return f"{when}, and withdrawn on {moment(one.withdrawn_at)}."
    if one.decision_id is None:
        return f"{when}: {threshold_told(one)}."
    if one.fixed:
        return f"{when}, which fixed its threshold."
    return f"{when}, when its threshold was estimated at {threshold_text(one.threshold or 0)}."


def awaiting_text(one: Registration, overdue: timedelta, now: datetime) -> str:
    """Say what will become of a registration that has no result."""
    if one.withdrawn_at:
        return "Once its window has closed, it will be decided at p = 1."
    due = one.registered_at + overdue
    return (
        f"Its result {'has been overdue since' if due <= now else 'is due by'} {moment(due)}. "
        f"With none by {moment(due + overdue)}, it will be decided at p = 1."
    )


def overdue_notice(one: Registration, overdue: timedelta) -> Notice:
    text = (
        f"{quoted(row_name(one))} was registered on {moment(one.registered_at)}, and its result is "
        "overdue. Report it, whatever it is. With none by "
        f"{moment(one.registered_at + 2 * overdue)}, it will be decided at p = 1."
    )
    return notice(Kind.OVERDUE, one.registration_id, text, family=one.family, team=one.team)


def closing_notices(one: Registration, completed_at: datetime) -> Iterator[Notice]:
    name = quoted(row_name(one))
    if one.status == Progress.EXPIRED:
        text = f"{name} was never reported, so it was decided at p = 1. A result now is a revision."
        yield notice(Kind.EXPIRED, one.registration_id, text, family=one.family, team=one.team)
    elif one.status == Progress.REPORTED and completed_at < one.registered_at:
        text = (
            f"{name} was registered after it had completed. The guarantee holds only if that would "
            "have been done whatever its result."
        )
        yield notice(
            Kind.REGISTERED_LATE, one.registration_id, text, family=one.family, team=one.team
        )
