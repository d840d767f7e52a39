"""The watch step: warnings about whole families and sources, and the end of those that are over."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from fdrflow.audiences import raise_notices
from fdrflow.config.keys import Config, Source
from fdrflow.config.settings import overdue_after, setting, settings_in_force
from fdrflow.deciding.budget import SIGNIFICANT, Tally, trouble
from fdrflow.intake.evidence import metrics_seen, unused_sections
from fdrflow.intake.warnings import (
    misplaced_timezone,
    stated_direction,
    tests_rows_apart,
    unused_margins,
)
from fdrflow.job import Job
from fdrflow.model.names import experiment_key
from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS, Kind, notice
from fdrflow.model.reasons import Code
from fdrflow.model.records import Epoch, Fault, Notice, Registration, Stamp
from fdrflow.model.registration import overdue_notice, unreported
from fdrflow.model.summary import CheckResult, Findings
from fdrflow.model.wording import counted, examples, moment, quoted, row_name
from fdrstore.ledger import evidence, families, history, intake, notices, registrations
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
_PATIENCE = {
    Code.PRIMARY_UNSTATED: timedelta(0),
    **dict.fromkeys(
        (Code.GUARDRAIL_AWAITED, Code.GUARDRAIL_UNREAD, Code.ROW_MALFORMED), timedelta(days=3)
    ),
}


def watch(job: Job, waiting: Sequence[Notice]) -> Findings:
    with job.ledger.write() as connection:
        stamp = job.stamp()
        epochs = families.current_epochs(connection)
        units = intake.read_units(connection).values()
        # A later entry replaces an earlier one, which leaves each source's newest time.
        newest = dict(sorted((unit.source, unit.newest) for unit in units if unit.newest))
        sources = [source for source in job.config.sources if source.name in newest]
        raised = [
            *waiting,
            *filter(None, [unused_sections(job.config, metrics_seen(connection))]),
            *_not_back(connection, stamp),
            *_held_up(connection, job.as_of),
            *(found for one in sources if (found := _stale(one, newest[one.name], job.as_of))),
            *on_families(epochs.values()),
            *(
                overdue_notice(one, overdue_after(job.config, one.family))
                for one in _overdue(connection, job.config, epochs, job.as_of)
            ),
        ]
        causes = {cause for unit in units for cause in unit.marker.causes}
        stands = _standing(connection, job, epochs, raised, causes)
        notices.resolve(
            connection, [n for n in notices.warnings(connection) if not stands(n)], stamp.at
        )
        raise_notices(connection, job.config, stamp, raised)
    tested = sum(epoch.tests > 0 for epoch in epochs.values())
    checks = []
    for name, kind, rows in (
        ("source_is_fresh", Kind.STALE, len(sources)),
        ("p_values_are_precise", Kind.COARSE, tested),
        ("not_only_winners", Kind.WINNERS_ONLY, tested),
    ):
        failing = sum(one.kind == kind for one in raised)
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
    config, tonight = job.config, {one.notice_id for one in raised}
    metrics = config.metric_rules()
    lacking = {
        one.family for one in history.quarantined(connection) if one.fault == Fault.NO_P_VALUE
    }

    def stands(warning: Notice) -> bool:
        family, subject = warning.family, warning.subject
        stored = epochs[family].settings if family in epochs else None
        match warning.kind:
            case kind if kind in _RAISED_EVERY_NIGHT:
                return warning.notice_id in tonight
            case kind if kind in (*SECOND_THOUGHTS, *ADVICE):
                return True  # Until its standing changes.
            case Kind.LEFT_OUT:
                return family in lacking
            case (
                Kind.EXPIRED
                | Kind.REGISTERED_LATE
                | Kind.NOT_BACK
                | Kind.PLAN_CHANGED
                | Kind.REMINDER
            ):
                return warning.run_id == job.run_id  # News, with nothing left to mend.
            case Kind.NEW_FAMILY:
                return warning.run_id == job.run_id or not stored
            case Kind.SIMILAR_FAMILY:
                return not config.families or (
                    config.allow_new_families and family not in config.families
                )
            case Kind.TIMEZONE:
                return any(misplaced_timezone(config))
            case Kind.UNSTATED_DIRECTION:
                by_rows = stated_direction(family, subject) in causes
                return not by_rows and metrics.setting(subject, "higher_is_better") is None
            case Kind.DEPENDENCE:
                same = subject in (None, setting(config, family, "procedure", stored))
                return same and tests_rows_apart(config, family, stored)
            case Kind.UNSTATED_ROLE:
                return metrics.setting(subject, "role") is None
            case Kind.TIGHT_MARGIN:
                return bool(metrics.setting(subject[0], "margin") == tuple(subject[1:]))
            case Kind.UNUSED_MARGIN:
                return any(unused_margins(config, family, stored, [subject]))
            case Kind.SECOND_FAMILY if subject:
                seen = intake.sightings(connection, [experiment_key(name) for name in subject])
                ours = {row.experiment_id for row in seen if row.family == family}
                return any(row.family != family and row.experiment_id in ours for row in seen)
        return warning.cause is None or warning.cause in causes

    return stands


def _overdue(
    connection: Connection, config: Config, epochs: Mapping[str, Epoch], as_of: datetime
) -> Iterator[Registration]:
    late = defaultdict(list)
    for one in registrations.undecided(connection):
        if not one.withdrawn_at and one.registered_at + overdue_after(config, one.family) <= as_of:
            late[one.family].append(one)
    for family, theirs in late.items():
        if (
            settings := settings_in_force(config, family, epochs.get(family))
        ) and settings.register:
            yield from unreported(theirs, families.waiting_rows(connection, [family]), settings)


def _held_up(connection: Connection, as_of: datetime) -> Iterator[Notice]:
    """Tell a team of each experiment that has ended, and that only people can get tested."""
    for one in evidence.standings_with(connection, map(str, _PATIENCE)):
        if (one.evidence_at or as_of) + _PATIENCE[Code(one.reason_code)] <= as_of:
            text = f"{quoted(one.experiment_id)} has no verdict. {one.reason}"
            subject = [one.experiment_id, one.reason_code]
            yield notice(Kind.WAITING, subject, text, family=one.family, team=one.team)


def _not_back(connection: Connection, stamp: Stamp) -> list[Notice]:
    """Name, once, the rows that an undo took away and that the sources have not given again."""
    unnamed = defaultdict(list)
    for copy in evidence.awaited(connection):
        if not copy.withdrawn:
            unnamed[copy.family].append(replace(copy, withdrawn=True))
    evidence.save_awaited(connection, (copy for copies in unnamed.values() for copy in copies))
    return [
        notice(
            Kind.NOT_BACK,
            sorted(copy.copy_id for copy in copies),
            f"After the undo, {counted(len(copies), 'row')} did not come back: "
            f"{examples(sorted(map(row_name, copies)))}. Put back any that were not wrong. Until "
            "then, one that showed a harm still holds its experiment back.",
            family=family,
        )
        for family, copies in unnamed.items()
    ]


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
    if not 0 < (epoch.next_threshold or 0) < step:
        return None
    return notice(
        Kind.COARSE,
        [epoch.epoch, step],
        f"p-values are rounded to {step:g}, too coarsely for the threshold of "
        f"{epoch.next_threshold:.3g}, so rounding can make or cost a discovery. "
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
