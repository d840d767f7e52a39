"""Showing how a source was understood, so that a misreading is seen before a night freezes it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from fdrflow.config.keys import Config
from fdrflow.deciding.advance import Occasion
from fdrflow.deciding.hypotheses import Window, closed_windows
from fdrflow.deciding.standings import assessed
from fdrflow.deciding.step import apply, plan
from fdrflow.intake.check_step import check
from fdrflow.intake.pull import portions
from fdrflow.intake.record import record
from fdrflow.job import Job
from fdrflow.model.records import Hypothesis, Standing
from fdrflow.model.table import Table
from fdrflow.model.wording import counted, examples, quoted, shortened
from fdrflow.read.headers import listed
from fdrflow.read.rows import Row
from fdrflow.read.spool import Spool
from fdrflow.read.units import Pull
from fdrstore.ledger import evidence
from fdrstore.ledger.database import scratch_ledger

_MOST_DECIDED = 5_000
_SHOWN = 3
_MOST_TELLING_FIRST = ("ship", "review", "roll_back", "waiting", "running", "inconclusive")
_END_OF_TIME = datetime(9999, 1, 1, tzinfo=UTC)


def understanding(config: Config, pulls: Sequence[Pull]) -> Iterator[str]:
    """Yield a few experiments as they were read, a bad row, and the columns that were ignored."""
    pulls = [_abridged(one) for one in pulls]
    rows = Table.joined(Row, (one.table for one in pulls))
    by_verdict = defaultdict(list)
    standings, bad = _rehearsed(config, pulls)
    for one in standings:
        by_verdict[one.verdict].append(one)
    ranked = sorted(
        (place, _MOST_TELLING_FIRST.index(verdict), one.family, one.experiment_id, one.reason)
        for verdict, theirs in by_verdict.items()
        for place, one in enumerate(theirs)
    )
    for _, _, family, name, reason in ranked[:_SHOWN]:
        theirs = list(rows[rows.among("experiment_id", [name]) & rows.among("family", [family])])
        read = [row for row in theirs if not (row.is_baseline or row.is_context)] or theirs
        parts = _arms(read), _metrics(read), _end(config, read)
        yield f"{quoted(name)} {'; '.join(filter(None, parts))}. From a fresh budget: {reason}"
    for row in bad[:1]:
        yield (
            f"At least {counted(len(bad), 'row')} would go to the quarantine. "
            f"In {quoted(row.experiment_id)}, {row.reasons[0].rstrip('.')}."
        )
    ignored = {
        name: None
        for origin in dict.fromkeys(rows.column("origin"))
        for index, name in enumerate(origin.table.header)
        if name and index not in origin.columns.values() and name not in origin.reading.filter
    }
    if ignored:
        yield f"No result is read from the columns {listed(list(ignored))}."


def _abridged(pulled: Pull) -> Pull:
    rows = portions([pulled])[-1].rows()
    names = list(dict.fromkeys(rows[-_MOST_DECIDED:].column("experiment_key")))
    return replace(pulled, table=rows[rows.among("experiment_key", names)], spool=Spool())


def _rehearsed(config: Config, pulls: Sequence[Pull]) -> tuple[list[Standing], list[Row]]:
    """Return the standings from a fresh budget, and the rows that failed a check."""

    def every_window(found: Table[Hypothesis], theirs: list[int], at: Occasion) -> list[Window]:
        return closed_windows(found, theirs, at.settings, None, _END_OF_TIME)

    job = Job(config, datetime.now(UTC), one_file=True, rehearsal=scratch_ledger())
    with job.ledger.write() as connection:
        checked = check(job, pulls)
        record(job, pulls, checked)
        rows = checked.table()
        families, stamp = sorted(rows.distinct("family")), job.stamp()
        apply(job, connection, plan(job, connection, families, stamp, every_window), stamp)
        found = assessed(connection, config, evidence.all_keys(connection))
        return [one.standing for one in found], [row for row in rows if row.reasons]


def _arms(rows: Sequence[Row]) -> str:
    treatments = sorted({row.variant for row in rows if row.role == "primary"} - {""})
    controls = sorted({row.baseline for row in rows} - {""})
    return f"compares {examples(treatments) or 'one treatment'} with " + (
        f"the control {examples(controls)}" if controls else "its control"
    )


def _metrics(rows: Sequence[Row]) -> str:
    parts = []
    for role, verb in (("primary", "is judged on"), ("guardrail", "is guarded by")):
        named = {
            f"{quoted(row.metric) if row.metric else 'its result'} "
            f"({'higher' if row.higher_is_better else 'lower'} is better"
            f"{'' if row.direction_stated else ', as nobody has said'})"
            for row in rows
            if row.role == role
        }
        parts += [f"{verb} {shortened(', '.join(sorted(named)), 200)}"] * bool(named)
    return "; ".join(parts)


def _end(config: Config, rows: Sequence[Row]) -> str:
    """A time is shown as it was written and as it was read, which gives a wrong zone away."""
    dated = [(row.completed_at, row) for row in rows if row.completed_at and not row.running]
    if not dated:
        return "is still running"
    end, row = max(dated, key=lambda pair: pair[0])
    if row.first_seen:
        return "counts as ended when a run first reads it"
    zone, cell = config.timezone or "UTC", row.cell("completed_at")
    written = f", written {quoted(cell)}" if cell else ""
    return f"ended on {end.astimezone(ZoneInfo(zone)):%Y-%m-%d at %H:%M} {zone}{written}"
