"""`fdrflow.decide` and `fdrflow.backtest`"""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import pandas as pd

from fdrflow.api.frames import frame_of, frame_of_records
from fdrflow.config.options import config_for
from fdrflow.domain.notices import spelled
from fdrflow.domain.reasons import why_review
from fdrflow.domain.verdicts import Verdict
from fdrflow.services import backtest as backtesting
from fdrflow.services import decide as deciding
from fdrflow.services.comparison import Comparison
from fdrflow.services.lineup import lineups_for
from fdrflow.steps.job import as_results
from fdrstore.records import Decision

_OF_A_HELD_ROW = ("source", "position", "experiment_id", "reason")


def decide(results: pd.DataFrame | str | PathLike[str], **settings: Any) -> pd.DataFrame:
    """Decide these results as nightly runs would from a fresh budget. Nothing is stored.

    Args:
        results: A DataFrame, or the path of a file or folder.
        **settings: Keys of a family or a source, such as `procedure="saffron"`, `alpha=0.1` or
            `columns={"p_value": "pval"}`.

    Returns:
        A row for each hypothesis. Its `attrs` hold the `warnings`, the `quarantine` of rows that
        were left out, and for each `review` the reason, by `decision_id`.

    Raises:
        UsageError: If a setting is wrong, the table is ambiguous, or no row can be tested.
    """
    decided = deciding.decide(as_results(results), config_for(settings))
    frame = frame_of(decided.rows(), deciding.DECIDED_COLUMNS, Decision)
    doubtful = (one for one in decided.decisions if one.verdict == Verdict.REVIEW)
    frame.attrs["review"] = {one.decision_id: why_review(one) for one in doubtful}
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
    names = [procedures] if isinstance(procedures, str) else procedures
    found = backtesting.backtest(as_results(results), lineups_for(names, settings))
    frame = frame_of_records(found.rows, Comparison)
    frame.attrs["estimates"] = found.estimates
    return _with(frame, found.reading)


def _with(frame: pd.DataFrame, reading: deciding.Reading) -> pd.DataFrame:
    frame.attrs["warnings"] = [spelled(one.family, one.text) for one in reading.warnings]
    frame.attrs["notes"] = reading.remarks
    frame.attrs["quarantine"] = [
        {name: getattr(entry, name) for name in _OF_A_HELD_ROW} for entry in reading.quarantined
    ]
    return frame
