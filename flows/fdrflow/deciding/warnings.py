"""Warnings that one experiment's decision or plan gives cause for."""

from collections.abc import Iterator

from fdrflow.deciding.nights import FamilyState
from fdrflow.model.comparisons import is_too_tight
from fdrflow.model.design import DAY
from fdrflow.model.experiment import Experiment
from fdrflow.model.metrics import as_key, is_unstated
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import Decision, Notice, Progress, Stamp
from fdrflow.model.wording import moment, quoted


def on_decisions(state: FamilyState, stamp: Stamp) -> Iterator[Notice]:
    """Yield the warnings about the decisions that this transaction made."""
    for experiment in state.experiments:
        if (decision := experiment.decision) and decision.commit_id == stamp.commit_id:
            if experiment.entry:
                yield from _on_registration(experiment, decision)
            if experiment.looks and (decision.cautions or len(experiment.looks[-1].rows) > 1):
                yield from _on_metrics(experiment, decision)


def on_plan(experiment: Experiment) -> Iterator[Notice]:
    """Yield a warning if its source now gives another end than the plan that was frozen."""
    entry, rows = experiment.entry, experiment.current.rows
    given = rows[-1].planned_end if rows else None
    if entry and entry.planned_end and given and abs(given - entry.planned_end) >= DAY:
        text = (
            f"The planned end of {quoted(experiment.experiment_id)} has changed to "
            f"{moment(given)}. Its plan was fixed when it was first seen, so it stays "
            f"{moment(entry.planned_end)}"
        )
        text += ", and the experiment may run on as an extension." if entry.extend else "."
        yield _about(
            experiment, Kind.PLAN_CHANGED, [experiment.decision_id, given.timestamp()], text
        )


def _on_registration(experiment: Experiment, decision: Decision) -> Iterator[Notice]:
    entry, name = experiment.entry, quoted(experiment.experiment_id)
    assert entry is not None
    if entry.status == Progress.EXPIRED:
        text = f"{name} was never reported, so it counts as a miss. A result now is a revision."
        yield _about(experiment, Kind.EXPIRED, entry.registration_id, text)
    elif entry.status == Progress.REPORTED and decision.completed_at < (
        entry.registered_at or decision.completed_at
    ):
        text = (
            f"{name} was registered after it had completed. The guarantee holds only if that would "
            "have been done whatever its result."
        )
        yield _about(experiment, Kind.REGISTERED_LATE, entry.registration_id, text)


def _on_metrics(experiment: Experiment, decision: Decision) -> Iterator[Notice]:
    family, setting, look = experiment.family, experiment.setting, experiment.looks[-1]
    for metric in setting.unstated:
        if name_key(metric) not in setting.primary:
            text = (
                f"Nobody has given {quoted(metric)} a role, so it is secondary and holds no ship "
                f'back. Add a section `[metrics.{as_key(metric)}]` with `role = "guardrail"` or '
                '`role = "secondary"`.'
            )
            yield notice(Kind.UNSTATED_ROLE, metric, text, family=family)
    for row in look.rows:
        if decision.is_conclusive and is_unstated(row.doubt) and row.metric == decision.metric:
            text = f"Discoveries need review, because {row.doubt}."
            yield notice(Kind.UNSTATED_DIRECTION, row.metric, text, family=family)
        margin = experiment.rules.metrics.setting(row.metric, "margin")
        is_full_size = look.day is None or look.checkpoint
        if margin and row.role == "guardrail" and is_full_size and is_too_tight(row, margin):
            text = (
                f"The margin of {margin.spelled(margin.size)} on {quoted(row.metric)} is so tight "
                f"for the size of {quoted(row.experiment_id)} that an arm which did no harm would "
                "often fail it, and be held for review. Test longer, or widen it for later "
                "experiments."
            )
            yield notice(Kind.TIGHT_MARGIN, [row.metric, *margin], text, family=family)


def _about(experiment: Experiment, kind: Kind, subject: object, text: str) -> Notice:
    return notice(kind, subject, text, family=experiment.family, team=experiment.team)
