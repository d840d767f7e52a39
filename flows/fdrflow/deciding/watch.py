"""The watch step: warnings about whole families and sources, and the end of those that are over."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from fdrflow.audiences import raise_notices
from fdrflow.config.keys import Source
from fdrflow.config.settings import rules_in_force
from fdrflow.deciding.guarantee import trouble
from fdrflow.deciding.standings import about
from fdrflow.deciding.tally import SIGNIFICANT, Tally
from fdrflow.intake.warnings import (
    families_with_claims,
    metrics_seen,
    misplaced_timezone,
    stated_direction,
    unused_sections,
)
from fdrflow.job import Job
from fdrflow.model.names import experiment_key
from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS, Kind, notice
from fdrflow.model.reasons import Code
from fdrflow.model.records import Epoch, Fault, Notice
from fdrflow.model.summary import CheckResult, Findings
from fdrflow.model.thresholds import p_needed
from fdrflow.model.wording import examples, moment, quoted, shortened
from fdrstore.ledger import facts, families, notices, standings, turns, units
from fdrstore.ledger.database import Connection

_ENOUGH_FOR_A_SHARE = 20
_ENOUGH_FOR_ROUNDING = 5
_WINNERS_ONLY = 0.9
_RAISED_EVERY_NIGHT = (
    Kind.STALE,
    Kind.COARSE,
    Kind.WINNERS_ONLY,
    Kind.STARVED,
    Kind.STOPPED,
    Kind.OVERDUE,
    Kind.UNREAD_GUARDRAILS,
    Kind.UNUSED_METRIC,
    Kind.WAITING,
)
_ONLY_NEWS = (
    Kind.NEW_EPOCH,
    Kind.EXPIRED,
    Kind.REGISTERED_LATE,
    Kind.PLAN_CHANGED,
    Kind.REMINDER,
    Kind.REPEATED,
)
"""These leave nothing to mend, so they end after their own run."""
_WARN_AFTER = {
    **dict.fromkeys((Code.PRIMARY_UNSTATED, Code.MARGIN_UNSTATED), timedelta(0)),
    **dict.fromkeys(
        (Code.GUARDRAIL_AWAITED, Code.GUARDRAIL_RUNNING, Code.GUARDRAIL_UNREAD, Code.ROW_MALFORMED),
        timedelta(days=3),
    ),
}


def watch(job: Job, failures: Sequence[str]) -> Findings:
    """Raise the notices that the passing of time calls for. `failures` are the run's so far."""
    with job.ledger.write() as connection:
        stamp = job.stamp()
        epochs = families.current_epochs(connection)
        read = units.read_units(connection).values()
        # A later entry replaces an earlier one, which leaves each source's newest time.
        newest = dict(sorted((unit.source, unit.newest) for unit in read if unit.newest))
        sources = [source for source in job.config.sources if source.name in newest]
        due = standings.take_reminders(connection, job.as_of)
        raised = [
            *notices.raised_by(connection, ""),  # A migration leaves these for the next run.
            *_unread_guardrails(connection, failures),
            *unused_sections(job.config, metrics_seen(connection)),
            *_held_up(connection, job.as_of),
            *filter(None, (_stale(source, newest[source.name], job.as_of) for source in sources)),
            *on_families(epochs.values()),
            *_overdue(connection, job, epochs),
            *(about(standing, Kind.REMINDER, [standing.question]) for standing in due),
        ]
        causes = {cause for unit in read for cause in unit.marker.causes}
        stands = _standing(connection, job, epochs, raised, causes)
        ended = [warning for warning in notices.warnings(connection) if not stands(warning)]
        notices.resolve(connection, ended, stamp.at)
        raise_notices(connection, job.config, stamp, raised)
    tested = sum(epoch.tests > 0 for epoch in epochs.values())
    checks = []
    for name, kind, rows in (
        ("source_is_fresh", Kind.STALE, len(sources)),
        ("p_values_are_precise", Kind.COARSE, tested),
        ("not_only_winners", Kind.WINNERS_ONLY, tested),
    ):
        failing = sum(warning.kind == kind for warning in raised)
        checks += [CheckResult(name, not failing, rows, failing)] if rows else []
    return Findings(checks=checks)


def on_families(epochs: Iterable[Epoch]) -> Iterator[Notice]:
    for epoch in epochs:
        if epoch.tests:
            yield from filter(None, (_coarse(epoch), _winners_only(epoch), trouble(epoch)))


def _standing(
    connection: Connection,
    job: Job,
    epochs: Mapping[str, Epoch],
    raised: Sequence[Notice],
    causes: set[str],
) -> Callable[[Notice], bool]:
    """Return a test of whether a warning's cause is still there."""
    config, tonight = job.config, {warning.notice_id for warning in raised}
    held = standings.quarantined(connection)
    lacking = {entry.family for entry in held if entry.fault == Fault.NO_P_VALUE}

    def stands(warning: Notice) -> bool:
        family, subject = warning.family, warning.subject
        stored = epochs[family].settings if family in epochs else None
        setting = config.metric_rules(family).setting
        match warning.kind:
            case kind if kind in _RAISED_EVERY_NIGHT:
                return warning.notice_id in tonight
            case kind if kind in (*SECOND_THOUGHTS, *ADVICE):
                return True  # Until its standing changes.
            case kind if kind in _ONLY_NEWS:
                return warning.run_id == job.run_id
            case Kind.LEFT_OUT:
                return family in lacking
            case Kind.NEW_FAMILY:
                return warning.run_id == job.run_id or not stored
            case Kind.SIMILAR_FAMILY:
                is_undeclared = config.allow_new_families and family not in config.families
                return is_undeclared or not config.families
            case Kind.TIMEZONE:
                return any(misplaced_timezone(config))
            case Kind.UNSTATED_DIRECTION:
                by_rows = stated_direction(family, subject) in causes
                return not by_rows and setting(subject, "higher_is_better") is None
            case Kind.UNSTATED_ROLE:
                return setting(subject, "role") is None
            case Kind.TIGHT_MARGIN:
                return bool(setting(subject[0], "margin") == tuple(subject[1:]))
            case Kind.SECOND_FAMILY if subject:
                known = facts.known(connection, set(map(experiment_key, subject)))
                homes = families_with_claims(known)
                return any((name, family) in homes for name, other in homes if other != family)
        return warning.cause is None or warning.cause in causes

    return stands


def _overdue(connection: Connection, job: Job, epochs: Mapping[str, Epoch]) -> Iterator[Notice]:
    """Tell a team of each registration that has no result in time, and no plan to wait for."""
    registered = [entry for entry in turns.open_registrations(connection) if not entry.planned_end]
    known = standings.by_names(connection, (entry.experiment_key for entry in registered))
    for entry in registered:
        standing, since = known.get((entry.family, entry.experiment_id)), entry.registered_at
        if not (since and standing and standing.reason_code == Code.RUNNING):
            continue
        rules = rules_in_force(job.config, entry.family, epochs.get(entry.family))
        allowed = timedelta(days=rules.overdue_days)
        if since + allowed <= job.as_of:
            text = (
                f"{quoted(entry.experiment_id)} was registered on {moment(since)}, and its result "
                f"is overdue. Report it, whatever it is. With none by "
                f"{moment(since + 2 * allowed)}, it counts as a miss."
            )
            yield notice(
                Kind.OVERDUE, entry.registration_id, text, family=entry.family, team=entry.team
            )


def _held_up(connection: Connection, as_of: datetime) -> Iterator[Notice]:
    """Tell a team of each experiment that only people can get tested."""
    for standing in standings.pending_with(connection, map(str, _WARN_AFTER)):
        if (standing.evidence_at or as_of) + _WARN_AFTER[Code(standing.reason_code)] <= as_of:
            text = f"{quoted(standing.experiment_id)} has no verdict. {standing.reason}"
            subject = [standing.experiment_id, standing.reason_code]
            yield notice(Kind.WAITING, subject, text, family=standing.family, team=standing.team)


def _unread_guardrails(connection: Connection, failures: Sequence[str]) -> Iterator[Notice]:
    waiting = defaultdict(list)
    for standing in standings.pending_with(
        connection, [Code.SOURCE_UNREAD.value] if failures else []
    ):
        waiting[standing.family].append(standing.experiment_id)
    for family, names in waiting.items():
        text = (
            f"Experiments wait, because {examples(sorted(names))} may have guardrails in what "
            f"could not be read ({shortened(failures[0], 150)}). Mend or remove that."
        )
        yield notice(Kind.UNREAD_GUARDRAILS, "", text, family=family)


def _stale(source: Source, newest: datetime, as_of: datetime) -> Notice | None:
    if (as_of - newest).total_seconds() / 86_400 <= source.stale_after_days:
        return None
    return notice(
        Kind.STALE,
        [source.name, newest.timestamp()],
        f"The source {source.name} looks stale: its newest experiment completed at "
        f"{moment(newest)}. Check the export that feeds it, or raise its `stale_after_days`.",
    )


def _coarse(epoch: Epoch) -> Notice | None:
    step = Tally(**epoch.tally).rounding_step(trust_finest=epoch.tests >= _ENOUGH_FOR_ROUNDING)
    threshold = p_needed(epoch.next_threshold or 0, epoch)
    if not 0 < threshold < step:
        return None
    return notice(
        Kind.COARSE,
        [epoch.epoch, step],
        f"p-values are rounded to {step:g}, too coarsely for the threshold of "
        f"{threshold:.3g}, so rounding can make or cost a discovery. "
        "Export them in full.",
        family=epoch.family,
    )


def _winners_only(epoch: Epoch) -> Notice | None:
    if epoch.tests < _ENOUGH_FOR_A_SHARE:
        return None
    if (share := Tally(**epoch.tally).recent_share_significant) <= _WINNERS_ONLY:
        return None
    return notice(
        Kind.WINNERS_ONLY,
        epoch.epoch,
        f"{share:.0%} of recent p-values are at or under {SIGNIFICANT}, which suggests that only "
        "winners are being reported. The guarantee needs every completed experiment, whatever its "
        "result.",
        family=epoch.family,
    )
