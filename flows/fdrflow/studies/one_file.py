"""One file or frame through a night's own steps, from a fresh budget, on a ledger in memory."""

import glob
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import fdrcore
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding import watch
from fdrflow.deciding.budget import Budget, Test
from fdrflow.deciding.history import adjust_standings
from fdrflow.deciding.nights import Batcher, FamilyState
from fdrflow.deciding.step import TurnTaker
from fdrflow.deciding.windows import Window, window_of
from fdrflow.intake.check_step import check
from fdrflow.intake.pull import pull
from fdrflow.intake.record import record
from fdrflow.job import Job, Results
from fdrflow.model.errors import SettingNeededError, StorageError, UsageError
from fdrflow.model.experiment import Experiment
from fdrflow.model.notices import OF_STANDINGS
from fdrflow.model.records import Decision, Notice, Quarantined, Standing, TurnKind
from fdrflow.model.rules import Settings
from fdrflow.model.wording import counted
from fdrflow.read.cells import is_empty, parse_count, parse_number
from fdrflow.read.rows import Row
from fdrflow.read.units import Pull
from fdrflow.reports.listings import EXPERIMENT_COLUMNS
from fdrstore.bulk import Record
from fdrstore.ledger import facts, notices, standings
from fdrstore.ledger.database import scratch_ledger
from fdrstore.warehouse.exports import as_exported
from fdrstore.warehouse.layout import COLUMNS

UNDATED = datetime(1990, 1, 1, tzinfo=UTC)
"""Stands for the completion time of rows that have none, and for the start of their batches."""

_FRAME, _PROJECT = "the frame", "the project"
_END_OF_TIME = datetime(9000, 1, 1, tzinfo=UTC)
_UNDATED_WINDOW = Window(UNDATED, UNDATED, UNDATED, _END_OF_TIME)

_LEFT_OUT = ("epoch", "late", "decided_at", "run_id", "direction")
DECIDED_COLUMNS = list(
    dict.fromkeys(
        name for name in (*EXPERIMENT_COLUMNS, *COLUMNS["decisions"]) if name not in _LEFT_OUT
    )
)


@dataclass(frozen=True)
class Intake:
    """What was read. Its facts are in the job's ledger, with nothing decided."""

    job: Job
    name: str
    columns: set[str]
    rows: list[Row]
    counts: Counter[str]
    remarks: list[str]

    def follows_batch_column(self, config: Config) -> bool:
        by_calendar = "completed_at" in self.columns and config.defaults.batch
        return "batch" in self.columns and not by_calendar


@dataclass(frozen=True)
class Sidenotes:
    """All that a one-file command has to say beside its table."""

    untested: Counter[str]
    quarantined: list[Quarantined]
    warnings: list[Notice]
    remarks: list[str]


@dataclass(frozen=True)
class DecidedFile:
    settings: Settings
    states: list[FamilyState]
    """Each family, with its experiments as they were left."""
    standings: list[Standing]
    reading: Sidenotes

    @property
    def decisions(self) -> list[Decision]:
        """Return the decisions in order of family, and then of testing."""
        made = (e.decision for state in self.states for e in state.experiments if e.decision)
        return sorted(made, key=lambda decision: (decision.family, decision.sequence))

    def rows(self) -> Iterator[Record]:
        """Yield a row for each experiment: the decided ones in order, and then the others."""
        known = {(standing.family, standing.experiment_id): standing for standing in self.standings}
        pairs = [(d, known.pop((d.family, d.experiment_id))) for d in self.decisions]
        for decision, standing in (*pairs, *((None, known[names]) for names in sorted(known))):
            row = as_exported("decisions", decision) if decision else dict.fromkeys(DECIDED_COLUMNS)
            row |= as_exported("experiments", standing)
            yield {name: None if value == UNDATED else value for name, value in row.items()}


def decide(results: Results, config: Config) -> DecidedFile:
    with taken_in(results, config) as intake:
        return decide_all(intake, config, adjust=True)


@contextmanager
def taken_in(results: "Results | None", config: Config) -> Iterator[Intake]:
    """Pull, check and record. With no `results`, the configuration's own sources are read."""
    ledger = scratch_ledger()
    job = Job(config, _END_OF_TIME, results=results, one_file=True, rehearsal=ledger)
    name = str(results) if isinstance(results, Path) else _PROJECT if results is None else _FRAME
    with ledger.write():
        pulled = _pull(job, name)
        rows = pulled.take()
        columns = _complete(job, rows, pulled)
        recorded = record(job, [pulled], check(job, [pulled]))
        if any(row.is_look for row in rows):
            # A file has no today, so its running experiments are taken as far as its last date.
            dates = (row.completed_at for row in rows if row.completed_at)
            last = max((at for at in dates if at <= job.latest_completion), default=job.started_at)
            job = replace(
                job, as_of=window_of(last, settings_for(config, "", None), None, last).end
            )
            columns.discard("batch")
        yield Intake(job, name, columns, rows, recorded.rows, pulled.remarks)


def decide_all(
    intake: Intake, config: Config, *, adjust: bool = False, stores: bool = True
) -> DecidedFile:
    """Decide every family from a fresh budget under `config`, and leave the ledger as it was.

    With `adjust`, ships get their `adjusted_effect`. Without `stores`, there are no standings, and
    no warnings about single experiments.

    Raises:
        UsageError: Unless some row can be tested.
    """
    job, settings = replace(intake.job, config=config), settings_for(config, "", None)
    states, counts, stamp = list[FamilyState](), Counter(intake.counts), job.stamp()
    with job.ledger.read() as connection, connection.begin_nested() as trial:
        turns = TurnTaker(job, connection, stamp, TurnKind.NIGHT, _batcher(intake, config), stores)
        for taken in turns.take(sorted(facts.count_stale(connection))):
            for failure in taken.findings.failures:
                raise UsageError(f"{intake.name}: {failure}")
            states += taken.states
            counts.update(taken.findings.rows)
        if adjust:
            adjust_standings(job, connection)
        found = standings.of_keys(
            connection, {e.key for state in states for e in state.experiments}
        )
        held, warnings = standings.quarantined(connection), notices.warnings(connection)
        trial.rollback()
    warnings = [told for told in warnings if told.kind not in OF_STANDINGS]
    warnings += watch.on_families(state.epoch for state in states)
    untested = +Counter(
        {kind: n for kind, n in counts.items() if kind not in ("decided", "waiting")}
    )
    if not any(
        e.looks or e.setting.unstated
        for state in states
        for e in state.experiments
        if e.current.rows
    ):
        first = "".join(f"\n{row.source} {row.position}: {row.reason}" for row in held[:5])
        fates = ", ".join(f"{number:,} {kind}" for kind, number in untested.items())
        notes = "".join(f"\nWarning: {warning.text}" for warning in warnings)
        raise UsageError(f"{intake.name} has no row that can be tested ({fates}){first}{notes}")
    decided = DecidedFile(settings, states, found, Sidenotes(untested, held, warnings, []))
    decided.reading.remarks.extend([*remarks_on(intake, config), *_on_procedure(intake, decided)])
    return decided


def _pull(job: Job, name: str) -> Pull:
    if isinstance(job.results, Path) and not (job.results.exists() or glob.has_magic(name)):
        raise UsageError(f"{name} does not exist")
    pulled = Pull()
    for source in job.sources:
        try:
            found = pull(job, source)
        except StorageError as error:
            place = source.name if name == _PROJECT else name
            found = Pull(failures=[f"{place}: {error}"], refusals=[error])
        pulled.add(found)
        pulled.units += found.units
        pulled.refusals += found.refusals
    if pulled.failures:
        text = "\n".join(pulled.failures)
        how = "as a keyword" if name == _FRAME else "with --set KEY=VALUE"
        mendable = any(isinstance(error, SettingNeededError) for error in pulled.refusals)
        raise UsageError(f"{text} (here, {how})" if mendable and name != _PROJECT else text)
    if not any(unit.read and unit.read.count for unit in pulled.units):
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
        is_whole = len(set(names)) == len(names) > 1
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
    if "completed_at" not in columns:
        for row in rows:
            row.completed_at = UNDATED
    return columns


def _batcher(intake: Intake, config: Config) -> Batcher | None:
    """Follow a file's own lags, decision times or batches, else the calendar, else its order."""
    settings = settings_for(config, "", None)
    keywords = fdrcore.lookup(settings.procedure).conflict_keywords
    overlaps = [name for name in keywords if name in intake.columns]
    if "completed_at" in intake.columns and not (overlaps or intake.follows_batch_column(config)):
        return None
    places = {(row.source, row.position): place for place, row in enumerate(intake.rows)}

    def place_of(experiment: Experiment) -> int:
        return min(places[row.source, row.position] for row in experiment.current.rows)

    def cut(experiments: list[Experiment]) -> Iterator[tuple[Window, list[Experiment]]]:
        if overlaps or "completed_at" not in intake.columns:
            experiments = sorted(experiments, key=place_of)
        rows = [intake.rows[place_of(experiment)] for experiment in experiments]
        if overlaps:
            yield _with_overlaps(intake, settings, overlaps, rows), experiments
        elif intake.follows_batch_column(config):
            yield from ((_UNDATED_WINDOW, batch) for batch in _by_batch_column(experiments, rows))
        else:
            yield _UNDATED_WINDOW, experiments

    return cut


def _with_overlaps(intake: Intake, settings: Settings, names: list[str], rows: list[Row]) -> Window:
    if len(rows) != len(intake.rows):
        raise UsageError(
            f"{names[0]} counts positions, so every row must be a valid test of one family"
        )
    overlaps = {name: [_position(row, name) for row in rows] for name in names}
    try:  # Only the procedure knows which positions it can take.
        Budget(settings).test([Test(1.0)] * len(rows), overlaps=overlaps)
    except ValueError as error:
        raise UsageError(f"{intake.name}: {error}") from None
    return _UNDATED_WINDOW._replace(overlaps=overlaps)


def _by_batch_column(experiments: list[Experiment], rows: list[Row]) -> list[list[Experiment]]:
    batches = defaultdict(list)
    for experiment, row in zip(experiments, rows, strict=True):
        if is_empty(name := row.cell("batch")):
            raise UsageError(f"{row.position}: batch is missing")
        batches[str(name).strip()].append(experiment)
    try:  # Numbered batches go in numerical order, and named ones in order of appearance.
        names = sorted(batches, key=lambda name: parse_number(name, "."))
    except ValueError:
        names = list(batches)
    return [batches[name] for name in names]


def _position(row: Row, name: str) -> int:
    try:
        return int(parse_count(row.cell(name), "."))
    except ValueError as error:
        raise UsageError(f"{row.position}: {name} {error}") from None


def remarks_on(intake: Intake, config: Config) -> Iterator[str]:
    yield from intake.remarks
    if intake.follows_batch_column(config) and "completed_at" in intake.columns:
        yield "The batch column sets the batches. For a nightly run's, add --set batch=day."


def _on_procedure(intake: Intake, decided: DecidedFile) -> Iterator[str]:
    settings, decisions = decided.settings, decided.decisions
    taken = fdrcore.lookup(settings.procedure).conflict_keywords
    for column in sorted(intake.columns.intersection(("lags", "decision_times")) - set(taken)):
        yield f"{settings.procedure} takes no account of the {column} column."
    if untested := sum(made.threshold < 0 and made.aim == "win" for made in decisions):
        yield f"No p-value could pass in {counted(untested, 'experiment')}, as no budget was left."
    if len(decisions) < (reserve := settings.params.get("reserve", 0)):
        yield (
            f"{settings.procedure} spreads its first budget over {reserve:g} tests, to keep some "
            "for later ones. For a family that will stay smaller, set a lower `reserve`."
        )
