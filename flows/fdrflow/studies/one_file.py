"""One file or frame through a night's own steps, from a fresh budget, on a ledger in memory."""

import glob
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path

import fdrcore
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding import watch
from fdrflow.deciding.advance import Occasion
from fdrflow.deciding.budget import Budget
from fdrflow.deciding.hypotheses import Window, closed_windows
from fdrflow.deciding.standings import assessed
from fdrflow.deciding.step import Planned, apply, plan
from fdrflow.intake.check_step import check
from fdrflow.intake.pull import read, tabled
from fdrflow.intake.record import record
from fdrflow.job import Job, Results
from fdrflow.model.errors import SettingNeededError, StorageError, UsageError
from fdrflow.model.records import (
    Decision,
    Hypothesis,
    Notice,
    Quarantined,
    Standing,
)
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.wording import counted
from fdrflow.read.cells import is_empty, parse_count, parse_number
from fdrflow.read.rows import Row
from fdrflow.read.units import Pull
from fdrstore.bulk import Record
from fdrstore.ledger import evidence, families, history, notices, watches
from fdrstore.ledger.database import scratch_ledger
from fdrstore.warehouse.exports import as_exported
from fdrstore.warehouse.layout import COLUMNS

UNDATED = datetime(1990, 1, 1, tzinfo=UTC)
"""Stands for the completion time of rows that have none, and for the start of their batches."""

_FRAME, _PROJECT = "the frame", "the project"
_END_OF_TIME = datetime(9999, 1, 1, tzinfo=UTC)

_LEFT_OUT = ("epoch", "late", "decided_at", "run_id", "claims")
DECIDED_COLUMNS = [name for name in COLUMNS["decisions"] if name not in _LEFT_OUT]


@dataclass(frozen=True)
class Intake:
    """What became of the rows. The valid ones wait in the job's ledger."""

    job: Job
    name: str
    columns: set[str]
    rows: Table[Row]
    numbers: dict[tuple[str, str], int]
    """Each row's place in that table, by its source and position."""
    experiments: set[tuple[str, str]]
    """Those that have a valid primary row or a look, each with its family."""
    untested: Counter[str]
    quarantined: list[Quarantined]
    warnings: list[Notice]
    remarks: list[str]

    @cached_property
    def families(self) -> list[str]:
        return sorted({family for family, _ in self.experiments})

    def follows_batch_column(self, config: Config) -> bool:
        by_calendar = "completed_at" in self.columns and config.defaults.batch
        return "batch" in self.columns and not by_calendar


@contextmanager
def taken_in(results: "Results | None", config: Config) -> Iterator[Intake]:
    """Pull, check and record. Raise UsageError unless some row can be tested.

    With no `results`, the configuration's own sources are read.
    """
    ledger = scratch_ledger()
    job = Job(config, _END_OF_TIME, results=results, one_file=True, rehearsal=ledger)
    name = str(results) if isinstance(results, Path) else _PROJECT if results is None else _FRAME
    with ledger.write() as connection:
        pulled = _pull(job, name)
        columns = _complete(job, [row for unit in pulled.units for row in unit.rows], pulled)
        checked = check(job, [tabled(pulled)])
        recorded = record(job, [pulled], checked)
        rows = checked.table()
        waiting = families.waiting_rows(connection, families.count_waiting(connection))
        followed = {(one.family, one.experiment_id) for one in watches.every(connection)}
        if followed:
            # Running experiments are taken as far as the last date that there is.
            dates = rows[rows.numbers("completed_at") <= job.latest_completion.timestamp()]
            job = replace(job, as_of=max(dates.column("completed_at")))
            columns.discard("batch")
        yield Intake(
            job,
            name,
            columns,
            rows,
            {place: n for n, place in enumerate(rows.each("source", "position"))},
            set(waiting.each("family", "experiment_id")) | followed,
            recorded.rows - Counter(waiting=recorded.rows["waiting"]),
            history.quarantined(connection),
            notices.warnings(connection),
            pulled.remarks,
        )


def decide_all(intake: Intake, config: Config) -> tuple[Planned, list[Notice]]:
    """Decide every family from a fresh budget under `config`, with the warnings that follow."""
    if not intake.families:
        first = "".join(
            f"\n{row.source} {row.position}: {row.reason}" for row in intake.quarantined[:5]
        )
        counts = ", ".join(f"{number:,} {kind}" for kind, number in intake.untested.items())
        notes = "".join(f"\nWarning: {one.text}" for one in intake.warnings)
        raise UsageError(f"{intake.name} has no row that can be tested ({counts}){first}{notes}")
    job = replace(intake.job, config=config)
    with job.ledger.read() as connection:
        cut = partial(_batches, intake, config)
        planned = plan(job, connection, intake.families, job.stamp(), cut)
    for reason in planned.failures.values():
        raise UsageError(f"{intake.name}: {reason}")
    raised = [notice for one in planned.advances for notice in one.notices]
    raised += watch.on_families(one.epoch for one in planned.advances)
    return planned, list({notice.notice_id: notice for notice in raised}.values())


def _pull(job: Job, name: str) -> Pull:
    if isinstance(job.results, Path) and not (job.results.exists() or glob.has_magic(name)):
        raise UsageError(f"{name} does not exist")
    pulled = Pull()
    for source in job.sources:
        try:
            found = read(job, source)
        except StorageError as error:
            place = source.name if name == _PROJECT else name
            found = Pull(failures=[f"{place}: {error}"], refusals=[error])
        pulled.add(found)
        pulled.units += found.units
        pulled.refusals += found.refusals
    if pulled.failures:
        text = "\n".join(pulled.failures)
        how = "as a keyword" if name == _FRAME else "with --set KEY=VALUE"
        mendable = any(isinstance(one, SettingNeededError) for one in pulled.refusals)
        raise UsageError(f"{text} (here, {how})" if mendable and name != _PROJECT else text)
    if not any(unit.rows for unit in pulled.units):
        raise UsageError(f"{name} has no rows")
    return pulled


def _complete(job: Job, rows: list[Row], pulled: Pull) -> set[str]:
    """Give an id and a time to the rows of a table that has neither. Return its columns."""
    columns = {name for origin in {row.origin for row in rows} for name in origin.columns}
    columns.update(*(source.constants for source in job.sources))
    if any(row.completed_at for row in rows):
        columns.add("completed_at")
    if "experiment_id" not in columns and not any(row.experiment_id for row in rows):
        # Padded where ids break ties between equal times, which keeps the file's order.
        width = len(str(len(rows))) if "completed_at" in columns else 0
        names = [(row.variant, row.metric) for row in rows]
        # Numbered apart, a guardrail would hold nothing back.
        is_guarded = any(row.role == "guardrail" for row in rows)
        is_whole = is_guarded or job.config.follows_experiments
        is_whole &= len(set(names)) == len(names) > 1
        if is_guarded and not is_whole:
            raise UsageError(
                "there is no column for experiment_id, so nothing shows which result each "
                "guardrail belongs to. Add one, or name yours with "
                '`columns = { experiment_id = "…" }`'
            )
        ids = "all its rows are one experiment, called 1" if is_whole else "the ids are row numbers"
        if is_whole or any(map(any, names)):
            pulled.remarks.append(f"There is no experiment_id column, so {ids}.")
        for number, row in enumerate(rows, 1):
            row.experiment_id = "1" if is_whole else str(number).zfill(width)
            row.derive_ids()
    if "completed_at" not in columns:
        for row in rows:
            row.completed_at = UNDATED
    return columns


def _batches(
    intake: Intake, config: Config, found: Table[Hypothesis], theirs: list[int], occasion: Occasion
) -> list[Window]:
    """Follow a file's own lags, decision times or batches, else the calendar, else its order."""
    if not theirs:
        return []
    places = zip(found.at("source", theirs), found.at("position", theirs), strict=True)
    numbers = dict(zip(theirs, map(intake.numbers.__getitem__, places), strict=True))
    in_file_order = sorted(theirs, key=numbers.__getitem__)

    def rows(positions: list[int]) -> Table[Row]:
        return intake.rows[[numbers[one] for one in positions]]

    trial = Budget.fresh(occasion.settings)
    if given := [name for name in trial.gains.conflict_keywords if name in intake.columns]:
        if intake.untested or len(intake.families) > 1:
            raise UsageError(
                f"{given[0]} counts positions, so every row must be a valid test of one family"
            )
        overlaps = {name: [_position(row, name) for row in rows(in_file_order)] for name in given}
        try:  # Only the procedure knows which positions it can take.
            trial.test(found, in_file_order, [None] * len(theirs), overlaps)
        except ValueError as error:
            raise UsageError(str(error)) from None
        return [Window(UNDATED, UNDATED, in_file_order, overlaps)]
    dated = "completed_at" in intake.columns
    if not intake.follows_batch_column(config):
        if dated:
            return closed_windows(found, theirs, occasion.settings, None, _END_OF_TIME)
        return [Window(UNDATED, UNDATED, in_file_order)]
    batches, ordered = defaultdict(list), theirs if dated else in_file_order
    for position, row in zip(ordered, rows(ordered), strict=True):
        if is_empty(name := row.cell("batch")):
            raise UsageError(f"{row.position}: batch is missing")
        batches[str(name).strip()].append(position)
    try:  # Numbered batches go in numerical order, and named ones in order of appearance.
        names = sorted(batches, key=lambda name: parse_number(name, "."))
    except ValueError:
        names = list(batches)
    return [Window(UNDATED, UNDATED, batches[name]) for name in names]


def _position(row: Row, name: str) -> int:
    try:
        return int(parse_count(row.cell(name), "."))
    except ValueError as error:
        raise UsageError(f"{row.position}: {name} {error}") from None


@dataclass(frozen=True)
class Sidenotes:
    """All that a one-file command has to say beside its table."""

    untested: Counter[str]
    quarantined: list[Quarantined]
    warnings: list[Notice]
    remarks: list[str]


@dataclass(frozen=True)
class Decided:
    settings: Settings
    decisions: list[Decision]
    standings: list[Standing]
    """Only where an experiment is the unit. They are then the answer."""
    reading: Sidenotes

    def rows(self) -> Iterator[Record]:
        table = "experiments" if self.settings.by_experiment else "decisions"
        for one in self.standings if self.settings.by_experiment else self.decisions:
            row = as_exported(table, one)
            yield {name: None if value == UNDATED else value for name, value in row.items()}


def decide(results: Results, config: Config) -> Decided:
    settings = settings_for(config, "", None)
    with taken_in(results, config) as intake:
        planned, warnings = decide_all(intake, config)
        standings = _standings(intake.job, planned) if settings.by_experiment else []
    decisions = list(planned.decisions)
    remarks = [*remarks_on(intake, config), *_on_procedure(intake, settings, decisions)]
    reading = Sidenotes(intake.untested, intake.quarantined, intake.warnings + warnings, remarks)
    return Decided(settings, decisions, standings, reading)


def _standings(job: Job, planned: Planned) -> list[Standing]:
    with job.ledger.write() as connection:
        apply(job, connection, planned, job.stamp())
        watches.mark_silent(connection, job.as_of)
        found = [
            one.standing for one in assessed(connection, job.config, evidence.all_keys(connection))
        ]
    return sorted(found, key=lambda s: (s.family, s.evidence_at or _END_OF_TIME, s.experiment_id))


def remarks_on(intake: Intake, config: Config) -> Iterator[str]:
    yield from intake.remarks
    if intake.follows_batch_column(config) and "completed_at" in intake.columns:
        yield "The batch column sets the batches. For a nightly run's, add --set batch=day."


def _on_procedure(intake: Intake, settings: Settings, decisions: list[Decision]) -> Iterator[str]:
    taken = fdrcore.lookup(settings.procedure).conflict_keywords
    for column in sorted(intake.columns.intersection(("lags", "decision_times")) - set(taken)):
        yield f"{settings.procedure} takes no account of the {column} column."
    if untested := sum(decision.threshold < 0 for decision in decisions):
        yield f"No p-value could pass in {counted(untested, 'row')}, as no budget was left."
    if len(decisions) < (reserve := settings.params.get("reserve", 0)):
        yield (
            f"{settings.procedure} spreads its first budget over {reserve:g} tests, to keep some "
            "for later ones. For a family that will stay smaller, set a lower `reserve`."
        )
