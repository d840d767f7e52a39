"""The Python interface. It turns arguments into calls, and answers into frames."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from datetime import date, datetime
from os import PathLike
from typing import Any, get_args, get_type_hints

import pandas as pd

from fdrflow import night, preflight
from fdrflow.admin.register import Registered, Request, register
from fdrflow.admin.resolve import Resolution, resolve
from fdrflow.config.keys import Config
from fdrflow.config.loading import config_for, config_path, load_config
from fdrflow.job import Results, as_results
from fdrflow.model.errors import RunError
from fdrflow.model.notices import spelled
from fdrflow.model.records import Decision, Quarantined, Standing, Verdict, field_names, part_of
from fdrflow.reports import impact, listings, status
from fdrflow.reports.explain import explain
from fdrflow.studies import backtest as backtesting
from fdrflow.studies import one_file
from fdrflow.studies.comparison import BacktestRow
from fdrflow.studies.lineup import lineups_for
from fdrstore.bulk import Record
from fdrstore.warehouse.listings import Filters

_OF_A_HELD_ROW = ("source", "position", "experiment_id", "reason")

_DTYPES = {float: "float64", int: "int64", bool: "bool", datetime: "datetime64[us, UTC]"}
_WITH_GAPS = {int: "Int64", bool: "boolean"}


@dataclass(frozen=True, eq=False, repr=False)
class RunSummary:
    """What one run did.

    Attributes:
        run_id: As in the warehouse's tables.
        decisions: This run's, with the columns of `fdr_decisions`.
        rows: How many rows were `read`, and how many became `decided`, `waiting` and so on.
        warnings: Those that this run raised; `Project.status` has all that stand.
        failures: What went wrong. If anything did, this summary comes on a RunError.
        printed: The digests of families that name no destination, and a dry run's.
        text: The summary as the command line prints it.
    """

    run_id: str
    decisions: pd.DataFrame
    rows: dict[str, int]
    warnings: list[str]
    failures: list[str]
    printed: list[str]
    text: str

    def __repr__(self) -> str:
        return self.text


class Project:
    """A configuration with its ledger. The file is read again at each call, as a command would.

    Raises:
        UsageError: If there is no such file, or it has a mistake.
    """

    def __init__(self, config: str | PathLike[str] = "fdrflow.toml") -> None:
        self._path = config_path(config)
        self._config()

    def __repr__(self) -> str:
        return f"Project({str(self._path)!r})"

    def run(
        self,
        results: pd.DataFrame | str | PathLike[str] | None = None,
        *,
        as_of: str | date | None = None,
        dry_run: bool = False,
        reconcile: bool = False,
    ) -> RunSummary:
        """Run one night with no Prefect server, as `fdrflow run --direct` does.

        Args:
            results: A DataFrame or a path, read beside the configuration's sources.
            as_of: Decide the windows that closed by this time. The default is now.
            dry_run: Take the real steps, but store and send nothing.
            reconcile: Read every source in full.

        Raises:
            RunError: If any part failed. The rest was done, and is in the error's `summary`.
        """
        job = preflight.prepare(self._config(), as_of, reconcile=reconcile, results=results)
        printed: list[str] = []
        with night.rehearsed(job) if dry_run else nullcontext(job) as job:
            found = night.run_night(job, listener=night.RunListener(show=printed.append))
            decisions = listings.decisions_of_run(job) if found.decisions else []
        summary = RunSummary(
            run_id=found.run_id,
            decisions=frame_of(decisions, listings.DECISION_COLUMNS, Decision),
            rows=found.to_dict()["rows"],
            warnings=[spelled(warning.family, warning.text) for warning in found.warnings],
            failures=found.failures,
            printed=printed,
            text=found.as_text(),
        )
        if found.failures:
            raise RunError(found.failure_text(), summary)
        return summary

    def register(
        self,
        family: str,
        experiment_id: str | int,
        *,
        team: str | None = None,
        as_of: str | date | None = None,
        withdraw: bool = False,
        baseline: float | None = None,
        lift: float | None = None,
        planned_days: float | None = None,
        planned_end: str | date | None = None,
        aim: str | None = None,
        budget_weight: float | None = None,
    ) -> Registered:
        """Make an experiment known before its result, and return its threshold. A repeat is safe.

        With the control's rate as `baseline` and a relative `lift`, it is sized too. With
        `planned_days` or `planned_end`, it gets a deposit at once, and may ship early. With
        `aim="no_harm"`, it ships once it is within its margins. `budget_weight` multiplies its
        threshold.
        """
        design = planned_days, planned_end, aim, budget_weight
        request = Request(
            family, str(experiment_id), team, as_of, withdraw, baseline, lift, *design
        )
        return register(self._config(), request)

    def decisions(
        self,
        *,
        family: str | None = None,
        team: str | None = None,
        verdict: str | None = None,
        discoveries: bool = False,
        near_misses: bool = False,
        limit: int | None = None,
    ) -> pd.DataFrame:
        """Return the decisions that match, or the latest `limit` of them, in order of testing."""
        wanted = Filters(family, team, verdict, discoveries, near_misses, limit)
        with listings.decisions(self._config(), wanted) as (_, rows):
            return frame_of(rows, listings.DECISION_COLUMNS, Decision)

    def experiments(
        self,
        *,
        family: str | None = None,
        team: str | None = None,
        verdict: str | None = None,
        discoveries: bool = False,
        near_misses: bool = False,
        limit: int | None = None,
        open: bool = False,
    ) -> pd.DataFrame:
        """Return each experiment's standing; with `open`, only those that need a person."""
        wanted = Filters(family, team, verdict, discoveries, near_misses, limit)
        with listings.experiments(self._config(), wanted, only_open=open) as (_, rows):
            return frame_of(rows, listings.EXPERIMENT_COLUMNS, Standing)

    def quarantine(self, *, resolved: bool = False) -> pd.DataFrame:
        """Return the rows that are held back; with `resolved`, also those that once were."""
        rows = listings.quarantine(self._config(), resolved_too=resolved)
        return frame_of(rows, listings.QUARANTINE_COLUMNS, Quarantined)

    def status(self) -> pd.DataFrame:
        """Return a row for each family. Its `attrs` hold the rest of `fdrflow status`."""
        found = status.status(self._config())
        frame = frame_of_records(found.families, status.FamilyStatus)
        frame.attrs.update(
            (name, value) for name, value in asdict(found).items() if name != "families"
        )
        frame.attrs["warnings"] = [
            spelled(warning.family, warning.text) for warning in found.warnings
        ]
        return frame

    def explain(
        self, experiment_id: str | int, *, family: str | None = None, verbose: bool = False
    ) -> str:
        """Say what to do about an experiment and why; with `verbose`, for an auditor."""
        return explain(self._config(), str(experiment_id), family, verbose=verbose)

    def resolve(
        self,
        experiment_id: str | int,
        action: str,
        *,
        variant: str | int | None = None,
        reason: str,
        by: str | None = None,
        family: str | None = None,
    ) -> str:
        """Record that an experiment was `"launched"` or `"declined"`, and return that as text.

        Any verdict can be resolved either way, and again later. No budget changes.
        """
        arm = None if variant is None else str(variant)
        return resolve(
            self._config(), Resolution(str(experiment_id), action, reason, arm, by, family)
        )

    def impact(
        self,
        *,
        family: str | None = None,
        since: str | date | None = None,
        until: str | date | None = None,
        by: str | None = None,
    ) -> pd.DataFrame:
        """Estimate what the launches add up to, with a row for each family and metric.

        Args:
            family: Only this family's.
            since: Add up only the experiments that ended then or later.
            until: Add up only those that ended before then.
            by: With `"team"`, a row for each team too.
        """
        found = impact.impact(self._config(), family, since, until, by)
        return frame_of_records(found, impact.Impact)

    def backtest(self, procedures: str | Sequence[str] = (), **settings: Any) -> pd.DataFrame:
        """Run `fdrflow.backtest` on the project's sources, with its metrics."""
        return _backtest(None, procedures, settings, self._config())

    def _config(self) -> Config:
        return load_config(self._path)


def decide(results: pd.DataFrame | str | PathLike[str], **settings: Any) -> pd.DataFrame:
    """Decide these results as nightly runs would from a fresh budget. Nothing is stored.

    Args:
        results: A DataFrame, or the path of a file or folder.
        **settings: Keys of a family or a source, such as `procedure="saffron"`, `alpha=0.1` or
            `columns={"p_value": "pval"}`.

    Returns:
        A row for each experiment, with the columns of `Project.experiments` and of its decision.
        Its `attrs` hold the `warnings`, the `quarantine` of rows that were left out, and for each
        `review` the reason, by `decision_id`.

    Raises:
        UsageError: If a setting is wrong, the table is ambiguous, or no row can be tested.
    """
    decided = one_file.decide(as_results(results), config_for(settings))
    frame = frame_of(decided.rows(), one_file.DECIDED_COLUMNS, Decision, Standing)
    doubtful = frame[frame.verdict == Verdict.REVIEW]
    frame.attrs["review"] = dict(zip(doubtful.decision_id, doubtful.reason, strict=True))
    return _with(frame, decided.reading)


def backtest(
    results: pd.DataFrame | str | PathLike[str],
    procedures: str | Sequence[str] = (),
    **settings: Any,
) -> pd.DataFrame:
    """Compare procedures on past results, beside uncorrected tests and offline BH.

    Args:
        results: A DataFrame, or the path of a file or folder.
        procedures: Their names; a few common ones unless given.
        **settings: As for `decide`. A parameter goes to the procedures that take it, and
            `alpha` may be a list of values to compare.

    Returns:
        A row for each family, alpha and procedure. Its `attrs` hold the `warnings`, the
        `quarantine`, and as `estimates` the lines that the command prints.
    """
    return _backtest(as_results(results), procedures, settings, None)


def _backtest(
    results: "Results | None",
    procedures: str | Sequence[str],
    settings: dict[str, Any],
    project: Config | None,
) -> pd.DataFrame:
    names = [procedures] if isinstance(procedures, str) else procedures
    found = backtesting.backtest(results, lineups_for(names, settings, project))
    frame = frame_of_records(found.rows, BacktestRow)
    frame.attrs["estimates"] = found.estimates
    return _with(frame, found.reading)


def _with(frame: pd.DataFrame, reading: one_file.Sidenotes) -> pd.DataFrame:
    frame.attrs["warnings"] = [
        spelled(warning.family, warning.text) for warning in reading.warnings
    ]
    frame.attrs["notes"] = reading.remarks
    frame.attrs["quarantine"] = [
        {name: getattr(entry, name) for name in _OF_A_HELD_ROW} for entry in reading.quarantined
    ]
    return frame


def frame_of(rows: Iterable[Record], columns: Sequence[str], *kinds: type) -> pd.DataFrame:
    """Return rows whose `columns` are fields of these kinds of record, which give their types."""
    hints = {name: hint for kind in kinds for name, hint in get_type_hints(kind).items()}
    frame = pd.DataFrame(list(rows), columns=list(columns))
    types: dict[str, Any] = {}
    for name in columns:
        plain = (get_args(hints[name]) or [hints[name]])[0]
        if plain in _DTYPES:
            has_gaps = plain in _WITH_GAPS and frame[name].isna().any()
            types[name] = _WITH_GAPS[plain] if has_gaps else _DTYPES[plain]
    return frame.astype(types)


def frame_of_records(records: Iterable[object], kind: type) -> pd.DataFrame:
    return frame_of((part_of(record, kind) for record in records), field_names(kind), kind)
