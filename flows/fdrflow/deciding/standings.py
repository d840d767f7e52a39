"""Deriving standings from the ledger, and the step that has their changes told."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cache, partial
from typing import NamedTuple

from fdrflow.audiences import owe_events, owe_notes, raise_notices
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_in_force
from fdrflow.job import Job
from fdrflow.model.claims import Claims
from fdrflow.model.names import experiment_key
from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS, Kind, notice
from fdrflow.model.reasons import Code, Reason
from fdrflow.model.records import Decision, Experiment, Named, Notice, Stamp, Standing
from fdrflow.model.settings import Settings
from fdrflow.model.standing import Assessment, assess, second_thought
from fdrflow.model.summary import Findings
from fdrflow.model.verdicts import Evidence
from fdrflow.model.wording import quoted, row_name
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import evidence, families, notices, outbox, watches
from fdrstore.ledger.database import Connection

_PATIENCE = timedelta(days=7)
_OF_A_STANDING = "standing"
_KINDS = {
    **dict.fromkeys(
        (Code.CORRECTED, Code.RERUN_DISAGREES, Code.CLEARED, Code.NOW_OTHERWISE), Kind.REVERSAL
    ),
    **dict.fromkeys(
        (Code.DIRECTION_CHANGED, Code.DIRECTION_STATED, Code.UNSTATED_DIRECTION, Code.ROLE_CHANGED),
        Kind.POINTING,
    ),
}


class Assessor:
    """Holds what a standing depends on besides its experiment."""

    def __init__(self, connection: Connection, config: Config) -> None:
        self._config, self._metrics = config, config.metric_rules()
        self._frozen = families.frozen_settings(connection)
        self._latest = dict(sorted(self._frozen))
        self.settings_at = cache(self._settings)

    def assess(self, experiment: Experiment) -> Iterator[Assessment]:
        return assess(experiment, self._metrics, self.claims_of)

    def claims_of(self, evidence: Evidence, row: Named, epoch: int | None) -> Claims | None:
        settings = self.settings_at(row.family, epoch)
        if not (settings and settings.by_experiment):
            return None
        return Claims(evidence, row, settings, self._config.min_days(row.family))

    def _settings(self, family: str, epoch: int | None) -> Settings | None:
        stored = self._frozen.get((family, epoch or self._latest.get(family, 1)))
        return Settings(**stored) if stored else settings_in_force(self._config, family, None)


def assessed(connection: Connection, config: Config, keys: Iterable[str]) -> Iterator[Assessment]:
    """Yield these experiments' standings as of now, for whatever is to show them."""
    for some in pieces(sorted(set(keys)), ROWS_HELD):
        assessor = Assessor(connection, config)
        for experiment in evidence.experiments_of(connection, some).values():
            yield from assessor.assess(experiment)


class Sifted(NamedTuple):
    standing: list[Decision]
    withheld: list[Decision]


def sift(connection: Connection, config: Config, decisions: Collection[Decision]) -> Sifted:
    """Withhold each ship that has been put in doubt since, so that nobody is told it late."""
    keys = (one.experiment_key for one in decisions if one.verdict == "ship")
    doubted = {one.decision_id for a in assessed(connection, config, keys) for one, _ in a.doubted}
    found = Sifted([], [])
    for one in decisions:
        in_doubt = one.verdict == "ship" and one.decision_id in doubted
        (found.withheld if in_doubt else found.standing).append(one)
    return found


def assess_changes(job: Job) -> Findings:
    """Owe the warehouse the standings that have changed, and people what is to be reconsidered."""
    with job.ledger.write() as connection:
        stamp, assessor = job.stamp(), Assessor(connection, job.config)
        decided, thoughts = set[str](), list[Notice]()
        watches.mark_silent(connection, job.as_of)
        standing = notices.warnings(connection)
        told = [one for one in standing if one.kind in SECOND_THOUGHTS]
        subjects, is_asked = {one.subject for one in told}, evidence.has_actions(connection)
        for keys in evidence.take_stale(connection):
            experiments = evidence.experiments_of(connection, keys).values()
            found = [one for experiment in experiments for one in assessor.assess(experiment)]
            for one in filter(partial(_wants_reminding, stamp, is_asked), found):
                one.standing.remind_at = job.as_of + _PATIENCE
            answered = evidence.save_standings(connection, keys, [o.standing for o in found], stamp)
            old = {one.standing.standing_id for one in found if one.lead and not one.lead.announced}
            owe_notes(
                connection, job.config, stamp, [o for o in answered if o.standing_id not in old]
            )
            _advise(job, connection, stamp, standing, keys, [one.standing for one in found])
            decided |= subjects & {d.decision_id for one in experiments for d in one.decisions}
            doubted = (pair for one in found for pair in one.doubted)
            thoughts += (
                _told(one, why)
                for one, why in doubted
                if (one.discovery or one.claims or why[0].code == Code.RESTORED) and one.announced
            )
        _renew(connection, job.config, stamp, [n for n in told if n.subject in decided], thoughts)
        if job.emits_events and {one.notice_id for one in thoughts} - {n.notice_id for n in told}:
            owe_events(connection, stamp)
        withheld = notices.decisions_by_id(connection, outbox.withheld(connection)).values()
        cleared = sift(connection, job.config, withheld).standing
        outbox.release(connection, (one.decision_id for one in cleared))
        due = evidence.take_reminders(connection, job.as_of)
        raise_notices(connection, job.config, stamp, map(_reminder, due))
    return Findings()


def _wants_reminding(stamp: Stamp, is_asked: bool, one: Assessment) -> bool:
    """A family of rows is reminded only once somebody has begun to record what was done."""
    lead, standing = one.lead, one.standing
    if lead is None or not standing.is_open:
        return standing.is_open
    is_news = standing.reconsider or stamp.at - lead.decided_at < _PATIENCE
    return lead.announced and is_news and (is_asked or bool(lead.claims))


def _reminder(one: Standing) -> Notice:
    text = f"{quoted(one.experiment_id)}: {one.reason}"
    return notice(
        Kind.REMINDER, [one.standing_id, one.question], text, family=one.family, team=one.team
    )


def _advise(
    job: Job,
    connection: Connection,
    stamp: Stamp,
    warnings: list[Notice],
    keys: Sequence[str],
    standings: list[Standing],
) -> None:
    """Tell each piece of advice once, even if it ends and comes back."""
    current = {}
    for one in standings:
        if one.advice:
            text = f"{quoted(one.experiment_id)}: {one.reason}"
            made = notice(
                one.advice,
                [one.experiment_id, one.reason_code],
                text,
                family=one.family,
                team=one.team,
            )
            current[made.notice_id] = replace(made, subject=one.experiment_id)
    assessed = set(keys)
    over = (
        one for one in warnings if one.kind in ADVICE and experiment_key(one.subject) in assessed
    )
    notices.resolve(connection, (one for one in over if one.notice_id not in current), stamp.at)
    for heard in notices.by_id(connection, list(current)):
        del current[heard.notice_id]
    raise_notices(connection, job.config, stamp, current.values())
    if current and job.emits_events:
        owe_events(connection, stamp)


def _told(decision: Decision, reasons: tuple[Reason, ...]) -> Notice:
    name = decision.experiment_id if decision.claims else row_name(decision)
    text = f"Review {quoted(name)}: {second_thought(decision, reasons)}."
    kind, subject = _KINDS.get(reasons[0].code, Kind.LATE_GUARDRAIL), decision.decision_id
    found = notice(kind, [subject, reasons], text, family=decision.family, team=decision.team)
    return replace(found, subject=subject, cause=_OF_A_STANDING)


def _renew(
    connection: Connection, config: Config, stamp: Stamp, before: list[Notice], now: list[Notice]
) -> None:
    current = {one.notice_id for one in now}
    notices.resolve(connection, (one for one in before if one.notice_id not in current), stamp.at)
    # What an earlier release told people is only reworded, so it keeps its transaction.
    heard = {one.subject: one for one in before if one.cause != _OF_A_STANDING}
    reworded = (
        replace(one, seen_at=old.seen_at, run_id=old.run_id, commit_id=old.commit_id)
        for one in now
        if (old := heard.get(one.subject))
    )
    notices.add(connection, reworded)
    raise_notices(connection, config, stamp, now)
