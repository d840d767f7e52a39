"""What several procedures, and the two baselines, would have found in one file or frame."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import fdrcore
from fdrcore.shrinkage import FEWEST_RESULTS
from fdrcore.simulation import BASELINES
from fdrflow.config.keys import Config
from fdrflow.job import Results
from fdrflow.model.errors import UsageError
from fdrflow.model.notices import Kind
from fdrflow.model.records import Notice, Stage
from fdrflow.model.sentences import is_near_miss
from fdrflow.model.wording import counted, hypothesis_name
from fdrflow.studies import savings
from fdrflow.studies.comparison import BacktestRow, Yardstick, compared
from fdrflow.studies.one_file import (
    DecidedFile,
    Intake,
    Sidenotes,
    decide_all,
    remarks_on,
    taken_in,
)

_MOST_METRICS = 3
_WHY_THEY_WAIT = "`fdrflow decide` says what each lacks"


@dataclass(frozen=True)
class Backtest:
    rows: list[BacktestRow]
    reading: Sidenotes
    estimates: list[str]
    """The case that the rows make, in a few lines."""


def backtest(
    results: "Results | None",
    lineups: Sequence[Mapping[str, Config]],
    progress: Callable[[str], None] = lambda _: None,
) -> Backtest:
    """Decide the results under each procedure. There is a line-up for each value of alpha."""
    intakes: dict[bool, Intake] = {}
    warnings: dict[str, Notice] = {}
    rows: list[BacktestRow] = []
    first: DecidedFile | None = None
    with ExitStack() as stack:
        for configs in lineups:
            yardsticks: dict[str, Yardstick] = {}
            for name, config in configs.items():
                progress(f"Backtesting {name}")
                # The rows are read once for p-values, and once more if e-values are needed.
                e_values = fdrcore.lookup(name).takes_e_values
                if is_new := e_values not in intakes:
                    intakes[e_values] = stack.enter_context(taken_in(results, config))
                decided = decide_all(intakes[e_values], config, stores=is_new)
                first = first or decided
                at_alpha = f" at alpha {decided.settings.alpha:g}" if len(lineups) > 1 else ""
                for warning in decided.reading.warnings:
                    is_own = warning.kind in (Kind.STARVED, Kind.STOPPED)
                    under = f"Under {name}{at_alpha}: " if is_own else ""
                    told = replace(warning, text=under + warning.text)
                    warnings.setdefault(under + warning.notice_id, told)
                for state in filter(compared, decided.states):
                    if (family := state.epoch.family) not in yardsticks:
                        yardsticks[family] = Yardstick(state)
                    rows.append(yardsticks[family].beside(name, state))
            rows += [row for yardstick in yardsticks.values() for row in yardstick.baselines()]
    if not (first and rows):
        raise UsageError(f"no experiment that aims at a win can be decided; {_WHY_THEY_WAIT}")
    remarks = list(_remarks(next(iter(intakes.values())), next(iter(lineups[0].values())), first))
    reading = replace(first.reading, warnings=list(warnings.values()), remarks=remarks)
    estimates = [*_case_for(rows), *_on_following(first)]
    return Backtest(sorted(rows, key=lambda row: row.family), reading, estimates)


def _remarks(intake: Intake, config: Config, decided: DecidedFile) -> Iterator[str]:
    yield from remarks_on(intake, config)
    if not intake.columns & {"completed_at", "batch"}:
        yield (
            "There is no completed_at or batch column, so each family was one batch. "
            "A batch rule would do otherwise night by night."
        )
    if waiting := sum(standing.verdict in tuple(Stage) for standing in decided.standings):
        undecided = counted(waiting, "experiment runs or waits", "experiments run or wait")
        yield f"Not decided: {undecided}; {_WHY_THEY_WAIT}."


def _on_following(decided: DecidedFile) -> Iterator[str]:
    courses = savings.courses_of(e for state in decided.states for e in compared(state))
    yield from savings.lines(courses, decided.settings.procedure)
    near = sum(map(is_near_miss, decided.decisions))
    if near and decided.settings.takes_deposits:
        yield (
            f"{counted(near, 'near miss', 'near misses')} could have run on, for more wins and "
            "more traffic. A history cannot show how that ends, but `fdrflow simulate` can."
        )


def _case_for(rows: Sequence[BacktestRow]) -> Iterator[str]:
    """Set each procedure's real wins, false ships and traffic beside those of p <= alpha."""
    alphas: dict[float, dict[str, list[BacktestRow]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        alphas[row.alpha][row.procedure].append(row)
    for alpha, procedures in alphas.items():
        uncorrected = procedures["uncorrected"]
        yield f"Shipping at p ≤ {alpha:g} gives {_wins(uncorrected)}."
        lifts = _lifts(uncorrected)
        shown = dict(list(lifts.items())[:_MOST_METRICS])
        for name, own in procedures.items():
            if name not in BASELINES and any(row.wins for row in (*own, *uncorrected)):
                yield f"  {name} gives {_wins(own)}{_traffic(own)}{_given_up(own, shown)}."
        if len(lifts) > len(shown):
            more = counted(len(lifts) - len(shown), "more metric")
            yield f"  The column lift_given_up, in CSV and JSON, has {more}."
    if all(row.false_wins is None for row in rows if row.wins) and any(row.wins for row in rows):
        yield "This history is too short to show how many are false."
    if not any(row.adjusted_lift for row in rows):
        yield f"No lift is estimated, as no metric has {FEWEST_RESULTS} p-values with an effect."


def _wins(rows: Sequence[BacktestRow]) -> str:
    wins = sum(row.wins for row in rows)
    judged = sum(row.wins for row in rows if row.false_wins is not None)
    if not judged:
        return counted(wins, "win")
    false = sum(row.false_wins or 0 for row in rows)
    among = f" of the {judged:,} in families with enough results," if judged < wins else ""
    decimals = 1 if false < 10 else 0
    return (
        f"{counted(wins, 'win')}:{among} about {judged - false:,.{decimals}f} real and "
        f"{false:,.{decimals}f} false"
    )


def _traffic(rows: Sequence[BacktestRow]) -> str:
    watched = [(row.traffic, row.hypotheses) for row in rows if row.traffic is not None]
    if not watched:
        return ""
    mean = sum(ratio * count for ratio, count in watched) / sum(count for _, count in watched)
    return f", on {mean:.0%} of the traffic"


def _lifts(uncorrected: Sequence[BacktestRow]) -> dict[tuple[str, str], float]:
    """Return the lifts that there are to give up, from the families with the most wins down."""
    return {
        (row.family, metric): lift
        for row in sorted(uncorrected, key=lambda row: -row.wins)
        for metric, lift in row.adjusted_lift.items()
        if lift > 0
    }


def _given_up(rows: Sequence[BacktestRow], lifts: dict[tuple[str, str], float]) -> str:
    lost = {(row.family, metric): x for row in rows for metric, x in row.lift_given_up.items()}
    parts = []
    for (family, metric), lift in lifts.items():
        if (family, metric) in lost:
            place = hypothesis_name(family if len(rows) > 1 else None, None, metric)
            where = f" in {place}" if len(rows) > 1 or metric else ""
            parts.append(f"{1 - lost[family, metric] / lift:.0%} of the lift{where}")
    return f", with about {', '.join(parts)}" if parts else ""
