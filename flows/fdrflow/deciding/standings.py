"""Storing the standings that were derived, and having people told of what has changed in them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

from fdrflow import audiences
from fdrflow.deciding import warnings
from fdrflow.deciding.nights import FamilyState
from fdrflow.deciding.side_records import quarantine_changes, revisions_of
from fdrflow.job import Job
from fdrflow.model.actions import take_action
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import is_news
from fdrflow.model.metrics import OF_DIRECTION
from fdrflow.model.notices import OF_STANDINGS, Kind, notice
from fdrflow.model.reasons import Code, because
from fdrflow.model.records import Notice, Revision, Stamp, Standing, Verdict
from fdrflow.model.standing import standing_of
from fdrflow.model.wording import quoted
from fdrstore.ledger import notices, outbox, standings
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Keys

_REMIND_AFTER = timedelta(days=7)
_REVERSALS = (Code.CORRECTED, Code.RERUN_DISAGREES, Code.CLEARED, Code.NOW_OTHERWISE)
_OF_MEANING = (Code.DIRECTION_CHANGED, *OF_DIRECTION, Code.ROLE_CHANGED)
_UNREAD = because(Code.SOURCE_UNREAD)


def save_standings(
    job: Job, connection: Connection, stamp: Stamp, states: Sequence[FamilyState], keys: Keys
) -> Counter[str]:
    """Replace all that is derived for these keys. Return how this run's rows have moved on."""
    every_key = {key for its_keys in keys.values() for key in its_keys}
    experiments = [experiment for state in states for experiment in state.experiments]
    found = [revision for e in experiments if e.decision for revision in revisions_of(e, stamp)]
    revisions = standings.add_revisions(connection, found)
    held = standings.quarantine_of(connection, every_key)
    held = [entry for entry in held if entry.experiment_key in keys.get(entry.family, ())]
    quarantine = list(quarantine_changes(experiments, held, stamp))
    standings.save_quarantine(connection, quarantine, stamp.at)
    opened = (entry for entry in quarantine if entry.commit_id == stamp.commit_id)
    audiences.announce(connection, job.config, stamp, [*revisions, *opened])

    stored = standings.by_names(connection, every_key)
    stored = {names: s for names, s in stored.items() if s.experiment_key in keys.get(s.family, ())}
    actions = {(a.family, a.experiment_id): a for a in standings.actions_on(connection, every_key)}
    changes: list[tuple[Experiment, Standing | None, Standing]] = []
    for experiment, standing in _derived(job, stamp, states):
        names = standing.family, standing.experiment_id
        before = stored.get(names)
        if before and _stays_as_migrated(experiment, standing):
            standing = replace(before)
        take_action(standing, actions.get(names))
        standing.run_id = before.run_id if before else stamp.run_id
        if before and before.adjusted_effect is not None and _lift(before) == _lift(standing):
            standing.adjusted_effect = before.adjusted_effect
        _set_reminder(job, experiment, standing, before)
        if standing == before:
            del stored[names]
        else:
            changes.append((experiment, before, standing))
    new = [standing for *_, standing in changes]
    standings.replace(connection, list(stored.values()), new, stamp.at)
    _tell(job, connection, stamp, changes, list(stored.values()))
    on_plans = {n.notice_id: n for e in experiments if e.entry for n in warnings.on_plan(e)}
    audiences.raise_once(connection, job.config, stamp, on_plans.values())
    return _fates(experiments, revisions, stamp)


def _derived(
    job: Job, stamp: Stamp, states: Sequence[FamilyState]
) -> Iterator[tuple[Experiment, Standing]]:
    for state in states:
        prior = state.prior
        for experiment in state.experiments:
            decision = experiment.decision
            standing = standing_of(
                experiment,
                state.threshold_of(experiment),
                job.as_of,
                is_just_decided=decision is not None and decision.commit_id == stamp.commit_id,
                delay=_UNREAD if experiment.decision_id in state.delayed else None,
                prior=prior,
                reported=state.epoch.metrics,
            )
            if standing:
                yield experiment, standing


def _stays_as_migrated(experiment: Experiment, derived: Standing) -> bool:
    """Say whether a migrated verdict stands: only a change since can speak against it."""
    decision, current = experiment.decision, experiment.current
    if decision is None or not decision.is_migrated:
        return False
    changed = (row for _, row in (*current.corrections, *current.reruns))
    later = (
        row
        for row in current.rows
        if experiment.is_watched and row.completed_at and row.completed_at > decision.completed_at
    )
    has_news = any(is_news(row, current.facts) for row in (*changed, *later))
    return not (has_news or (derived.reconsider and derived.reason_code in _OF_MEANING))


def _lift(standing: Standing) -> tuple[object, ...]:
    return standing.variant, standing.metric, standing.effect, standing.relative_effect


def _set_reminder(
    job: Job, experiment: Experiment, standing: Standing, before: Standing | None
) -> None:
    if not standing.is_open:
        standing.remind_at = None
    elif before and before.is_open and before.question == standing.question:
        standing.remind_at = before.remind_at
    elif _is_announced(experiment) and standing.advice != Kind.EXTEND:
        standing.remind_at = job.as_of + _REMIND_AFTER


def _is_announced(experiment: Experiment) -> bool:
    return experiment.decision is None or experiment.decision.announced


def _tell(
    job: Job,
    connection: Connection,
    stamp: Stamp,
    changes: Sequence[tuple[Experiment, Standing | None, Standing]],
    replaced: Sequence[Standing],
) -> None:
    """End the notices about what no longer stands, and raise those about what is new."""
    now = {(standing.family, standing.experiment_id): standing for *_, standing in changes}
    on_them = defaultdict(list)
    for told in notices.on_standings(connection, {standing.family for standing in replaced}):
        on_them[told.family, told.subject].append(told)
    ended: list[Notice] = []
    for old in replaced:
        after = now.get(names := (old.family, old.experiment_id))
        if after is None or after.question != old.question:
            ended += on_them[names]
        elif not after.is_open:
            ended += (told for told in on_them[names] if told.kind == Kind.REMINDER)
    notices.resolve(connection, ended, stamp.at)

    advice, thoughts, answered, cleared = [], [], [], []
    for experiment, before, standing in changes:
        if standing.answer == (before.answer if before else "") or not _is_announced(experiment):
            continue
        answered.append(standing)
        decision = experiment.decision
        if standing.advice:
            arm = standing.variant if standing.advice == Kind.STOP_HARM else ""
            until = (standing.day or 0) + standing.more_days if standing.more_days else None
            advice.append(about(standing, standing.advice, [standing.reason_code, arm, until]))
        elif standing.reason_code == Code.REPEATS:
            advice.append(about(standing, Kind.REPEATED, []))
        elif standing.reconsider or (
            decision and standing.verdict == Verdict.REVIEW != decision.verdict
        ):
            thoughts.append(about(standing, _kind_of(standing), [standing.reason_code]))
        elif decision and standing.verdict == Verdict.SHIP and before:
            cleared.append(decision.decision_id)
    raised = audiences.raise_once(connection, job.config, stamp, advice)
    raised += audiences.raise_notices(connection, job.config, stamp, thoughts)
    if job.emits_events and any(told.kind in OF_STANDINGS for told in raised):
        audiences.queue_events(connection, stamp)
    outbox.release(connection, cleared)
    audiences.queue_notes(connection, job.config, stamp, answered)


def about(standing: Standing, kind: str, particulars: list[object]) -> Notice:
    """Return a notice that gives a standing's reason. Its particulars say when it is news."""
    text = f"{quoted(standing.experiment_id)}: {standing.reason}"
    subject = [standing.experiment_id, *particulars]
    made = notice(kind, subject, text, family=standing.family, team=standing.team)
    return replace(made, subject=standing.experiment_id)


def _kind_of(standing: Standing) -> Kind:
    if standing.reason_code in _REVERSALS:
        return Kind.REVERSAL
    return Kind.POINTING if standing.reason_code in _OF_MEANING else Kind.LATE_GUARDRAIL


def _fates(
    experiments: Sequence[Experiment], revisions: Sequence[Revision], stamp: Stamp
) -> Counter[str]:
    """Count what became of this run's new results, which were all counted as waiting."""
    fates: Counter[str] = Counter()
    revised = {(revision.source, revision.position) for revision in revisions}
    counted = set()
    for experiment in experiments:
        current, decision = experiment.current, experiment.decision
        is_decided_now = decision is not None and decision.run_id == stamp.run_id
        for fact in current.facts:
            if fact.run_id != stamp.run_id:
                continue
            if not fact.result_id or fact.result_id in counted:
                # A change of direction alone makes no new result, so it was counted as a duplicate.
                if not fact.result_id and (fact.source, fact.position) in revised:
                    revised.remove((fact.source, fact.position))
                    fates.update(revision=1, duplicate=-1)
                continue
            counted.add(fact.result_id)
            place = fact.reading, fact.number
            if (fact.source, fact.position) in revised:
                fate = "revision"
            elif any((row.reading, row.number) == place for row in current.unusable):
                fate = "quarantined"
            elif fact.role != "primary":
                fate = "context"
            elif not any((row.reading, row.number) == place for row in current.rows):
                fate = "duplicate"
            elif is_decided_now or (decision and experiment.is_watched):
                fate = "decided"
            else:
                fate = "duplicate" if decision else "waiting"
            fates[fate] += 1
            fates["waiting"] -= 1
    return fates
