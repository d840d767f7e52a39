"""False ships, power and days saved where experiments are watched, measured through the product.

python -m benchmarks.running --out benchmarks/running.md
"""

import argparse
import math
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fdrflow
from benchmarks.experiments import mean
from benchmarks.papers.page import blocks, table
from fdrflow.config.loading import config_for
from fdrflow.studies import one_file, savings

ASOS = Path(__file__).parents[2] / "shared" / "data" / "asos_snapshots.csv.gz"
DAYS = 14
_FIRST_DAY = pd.Timestamp("2020-01-01", tz="UTC")
_WATCHED: dict[str, Any] = {"unit": "experiment", "snapshot": "ds", "effect_scale": "difference"}
_LOOKS_AT_ONCE = 20_000
_RAMP = np.array([0.05] * 3 + [0.25] * 4 + [1.0] * (DAYS - 7))


@dataclass(frozen=True)
class Setting:
    """An effect is in standard errors at the planned end. With none, effects are of all sizes."""

    trials: int = 60
    nights: int = 40
    good: float = 0.1
    harmful: float = 0.15
    effect: float | None = None
    habit: Literal["none", "stop at a win", "abandon", "withhold", "stop either way"] = "none"
    ramps: bool = False
    slots: int = 0
    """If given, so many run at a time, and each begins as another stops."""
    unwatched: float = 0.0
    """The share of experiments that arrive complete, with no plan."""


class Experiment(NamedTuple):
    start: int
    effect: float
    z: NDArray[np.float64]
    """On each planned day."""
    days: int
    """How many of those are reported."""
    says_it_ended: bool
    is_watched: bool


def draw(setting: Setting, trial: int) -> list[Experiment]:
    rng, found = np.random.default_rng(trial), list[Experiment]()
    traffic = _RAMP if setting.ramps else np.ones(DAYS)
    shares = np.cumsum(traffic) / traffic.sum()

    def begin(start: int) -> Experiment:
        sign = rng.choice((1, -1, 0), p=(g := setting.good, h := setting.harmful, 1 - g - h))
        effect = sign * (setting.effect or rng.uniform(0, 6))
        noise = np.cumsum(rng.standard_normal(DAYS) * np.sqrt(traffic / traffic.sum()))
        z = (effect * shares + noise) / np.sqrt(shares)
        is_watched = rng.random() >= setting.unwatched
        days, ended = _reported(z, setting.habit) if is_watched else (DAYS, True)
        found.append(Experiment(start, effect, z, days, ended, is_watched))
        return found[-1]

    for slot in range(setting.slots):
        start = slot % DAYS
        while start < setting.nights:
            start += begin(start).days
    for start in range(0 if setting.slots else setting.nights):
        for _ in range(rng.poisson(2)):
            begin(start)
    return found


def _reported(z: NDArray[np.float64], habit: str) -> tuple[int, bool]:
    wins, losses = z > 1.96, z < -1
    stops = {"stop at a win": wins, "abandon": losses, "stop either way": wins | losses}
    if habit in stops and stops[habit].any():
        return int(stops[habit].argmax()) + 1, habit != "abandon"
    return (1, False) if habit == "withhold" and not wins[-1] else (DAYS, True)


def looks(trial: int, experiments: list[Experiment], last_day: int) -> pd.DataFrame:
    """A first look on `last_day` makes the nights go on until every deposit is settled."""
    rows = [
        (
            number,
            one.start if one.is_watched else math.nan,
            one.start + day,
            one.start + day if day == one.days and one.says_it_ended else math.nan,
            one.z[day - 1],
        )
        for number, one in enumerate(experiments)
        for day in range(1 if one.is_watched else DAYS, one.days + 1)
    ]
    dates = ["started_at", "ds", "completed_at"]
    frame = pd.DataFrame(
        [*rows, (-1, math.nan, last_day, math.nan, 0)], columns=["experiment_id", *dates, "effect"]
    )
    for name in dates:
        frame[name] = _FIRST_DAY + pd.to_timedelta(frame[name], unit="D")
    return frame.assign(
        family=str(trial), std_error=1.0, planned_end=frame.started_at + _days(DAYS)
    )


def calls(rows: pd.DataFrame, **settings: Any) -> list[savings.Call]:
    """Return what `backtest` adds up: the first night on which each could have been ended."""
    config = config_for(settings)
    with one_file.taken_in(rows, config) as intake:
        return list(savings.calls(intake.job, one_file.decide_all(intake, config)[0]))


def outcomes(setting: Setting, way: Literal["as drawn", "advised", "waiting"]) -> NDArray[Any]:
    """Return each trial's false share of ships, power, days to a win and days in all."""
    found = []
    for trials in _in_pieces(setting):
        drawn = {trial: draw(setting, trial) for trial in trials}
        if way == "waiting":
            drawn = {k: [one._replace(is_watched=False) for one in v] for k, v in drawn.items()}
        for call in calls(_rows(drawn, setting), **_WATCHED) if way == "advised" else ():
            if call.kind in ("stop_harm", "stop_futile"):
                theirs, number = drawn[int(call.family)], int(call.experiment_id)
                theirs[number] = theirs[number]._replace(
                    days=round(call.days_run - call.days_saved)
                )
        decided = fdrflow.decide(_rows(drawn, setting), **_WATCHED)
        decided = decided[decided.experiment_id != "-1"]
        assert not decided.attrs["quarantine"] and not decided.verdict.isin(_UNDECIDED).any()
        for trial, theirs in drawn.items():
            ships = decided[(decided.family == str(trial)) & (decided.verdict == "ship")]
            numbers, days = ships.experiment_id.astype(int), ships.day.fillna(DAYS)
            is_good, lengths = np.array([[one.effect > 0, one.days] for one in theirs], float).T
            lengths[numbers] = days
            won = is_good[numbers] > 0
            found.append(
                (
                    (~won).sum() / max(len(ships), 1),
                    won.sum() / is_good.sum() if is_good.any() else np.nan,
                    days[won].mean(),
                    lengths.mean(),
                )
            )
    return np.array(found).T


_UNDECIDED = ("running", "waiting")


def _rows(drawn: dict[int, list[Experiment]], setting: Setting) -> pd.DataFrame:
    last_day = setting.nights + DAYS + 5
    return pd.concat([looks(*pair, last_day) for pair in drawn.items()], ignore_index=True)


def _in_pieces(setting: Setting) -> Iterator[range]:
    step = max(_LOOKS_AT_ONCE // (2 * setting.nights * DAYS), 1)
    return (range(setting.trials)[at : at + step] for at in range(0, setting.trials, step))


def _days(number: Any) -> Any:
    return pd.to_timedelta(number, unit="D")


ASOS_SETTINGS = _WATCHED | {
    "metrics": {"1": {"role": "primary"}} | {name: {"role": "guardrail"} for name in "234"}
}


def asos_looks() -> pd.DataFrame:
    """They have no dates or plans, so one starts each week, and ends at its last snapshot."""
    rows = pd.read_csv(ASOS, dtype={"experiment_id": str})
    by_id, days = rows.groupby("experiment_id"), rows.time_since_start.round(3)
    start = _FIRST_DAY + _days(7 * by_id.ngroup())
    end = start + _days(days.groupby(rows.experiment_id).transform("max"))
    dated = rows.assign(started_at=start, planned_end=end, ds=start + _days(days))
    return dated.drop(columns="time_since_start")


def asos_calls(rows: pd.DataFrame) -> pd.DataFrame:
    """Set each experiment's first call beside what its last snapshot shows."""
    final = rows[rows.ds == rows.planned_end]
    errors = np.sqrt(final.variance_c / final.count_c + final.variance_t / final.count_t)
    final = final.assign(z=(final.mean_t - final.mean_c) / errors)
    found = pd.DataFrame(calls(rows, **ASOS_SETTINGS)).set_index("experiment_id")
    found["day"] = found.days_run - found.days_saved
    found["best"] = final[final.metric_id == 1].groupby("experiment_id").z.max()
    found["worst"] = final.groupby("experiment_id").z.min()
    return found


def _asos_section() -> list[str]:
    found = asos_calls(asos_looks())
    agree = {
        "ship": (found.best > 1.96, found.best <= 0),
        "stop_harm": (found.worst < -1.96, found.worst >= 0),
        "stop_futile": (found.best <= 1.96, found.best > 1.96),
    }
    rows = []
    for kind, (confirmed, contradicted) in agree.items():
        theirs = found.kind == kind
        counts = (int((theirs & one).sum()) for one in (True, confirmed, contradicted))
        rows.append([f"`{kind}`", *map(str, counts), f"{found.day[theirs].median():.0f}"])
    harmful = found.loc["4509ec"]
    return [
        "## ASOS",
        f"These are the snapshots of {len(found)} experiments of the ASOS Digital Experiments "
        "Dataset (Liu, Cardoso, Couturier and McCoy, 2021; CC BY 4.0). They have no dates or "
        "plans, so one starts each week and is planned to end at its last snapshot. Metric 1 is "
        "the primary, the others are guardrails with no margin, and higher is better. The limit "
        "of the jump guard was chosen on these data.",
        table(["First call", "Experiments", "Confirmed", "Contradicted", "Median day"], rows),
        "The last snapshot confirms a ship or a harm if it is significant that way at a two-sided "
        "0.05, and contradicts it if no arm points that way. It contradicts `stop_futile` if an "
        "arm's primary metric is significantly better.",
        f"Experiment 4509ec gets `{harmful.kind}` on day {harmful.day:g} of {harmful.days_run:g}. "
        f"In all, the calls would have saved {found.days_saved.sum():,.0f} of "
        f"{found.days_run.sum():,.0f} days, and kept {found.users_spared.sum():,.0f} users out of "
        "arms that raised an alarm.",
    ]


def night_costs(experiments: int, nights: int) -> list[float]:
    """Return the CPU seconds of each night, where a table shows only every latest look."""
    rng, costs = np.random.default_rng(0), []
    walks = np.cumsum(rng.standard_normal((nights, experiments)), axis=0)
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "fdrflow.toml")
        config.write_text(
            '[defaults]\nunit = "experiment"\nplanned_days = 365\n'
            '[[sources]]\nname = "results"\nsnapshot = "ds"\nstale_after_days = 1e6\n'
        )
        for night, walk in enumerate(walks, 1):
            today = _FIRST_DAY + _days(night)
            rows = pd.DataFrame({"experiment_id": range(experiments), "effect": walk / night**0.5})
            rows = rows.assign(std_error=1.0, started_at=_FIRST_DAY, ds=today)
            began = time.process_time()
            fdrflow.Project(config).run(rows, as_of=today + _days(1))
            costs.append(time.process_time() - began)
    return costs


_RARE = Setting()
HABITS = {
    "Every experiment runs to its planned end": _RARE,
    "The same, and nothing is real": Setting(trials=300, nights=5, good=0, harmful=0),
    "Teams stop on the first day with z above 1.96": replace(_RARE, habit="stop at a win"),
    "They abandon one, with no word, once z is under −1": replace(_RARE, habit="abandon"),
    "They report only the first look of one that does not win": replace(_RARE, habit="withhold"),
    "Traffic ramps from 5% to 25% to 100%": replace(_RARE, ramps=True),
    "It ramps, and teams stop at a win": replace(_RARE, ramps=True, habit="stop at a win"),
    "They stop either way, and start the next at once": replace(
        _RARE, habit="stop either way", slots=14
    ),
    "Half arrive complete, and the rest stop at a win": replace(
        _RARE, habit="stop at a win", unwatched=0.5
    ),
}
_COMMON = Setting(trials=24, nights=100, good=0.2)
POWER = {"Effects of all sizes": _COMMON, "Every effect is 2.8": replace(_COMMON, effect=2.8)}


def page(workers: int) -> str:
    with ProcessPoolExecutor(workers) as pool:
        paired = {
            name: [pool.submit(outcomes, one, way) for way in ("waiting", "advised")]
            for name, one in POWER.items()
        }
        false = {name: pool.submit(outcomes, one, "as drawn") for name, one in HABITS.items()}
        asos = pool.submit(_asos_section)
    costs, power = night_costs(1000, 40), []
    for name, (waiting, advised) in ((k, [f.result() for f in v]) for k, v in paired.items()):
        days = (f"{np.nanmean(one):.1f}" for one in advised[2:])
        figures = mean(waiting[1]), mean(advised[1]), mean(advised[1] - waiting[1], "+")
        power.append([name, mean(advised[0]), *figures, *days])
    errors = (
        [name, str(one.trials), str(one.nights), *map(mean, false[name].result()[:2])]
        for name, one in HABITS.items()
    )
    return blocks(
        "# Running experiments",
        "This page measures [watching experiments while they run](../docs/running.md), at an "
        "alpha of "
        "0.05 and with `min_days = 7`. Every figure comes from daily looks that went through "
        "`fdrflow.decide`, with one family for each trial. `python -m benchmarks.running --out "
        "benchmarks/running.md` writes it. A number after ± is one standard error.",
        f"Two experiments start each night on average, each with one treatment and a plan of "
        f"{DAYS} days. *Effects of all sizes* are uniform from 0 to 6 standard errors at the "
        "planned end. A ship is false if its effect is not above 0.",
        "## False ships",
        "A tenth of the changes are good and 15% are harmful, of all sizes. A ramp, and starting "
        "one experiment because another has stopped, are outside the proof.",
        table(["What teams do", "Trials", "Nights", "False share of ships", "Power"], errors),
        "## Power and days",
        f"Here a fifth of the changes are good and 15% are harmful, in {_COMMON.trials} trials of "
        f"{_COMMON.nights} nights. *Waiting* tests each once, at its planned end. *Watching* ships "
        "early, and stops each experiment that gets `stop_harm` or `stop_futile`. Both see the "
        "same experiments.",
        table(
            [
                "Effects",
                "False share",
                "Power: waiting",
                "Power: watching",
                "Difference",
                "Days to a win",
                "Days in all",
            ],
            power,
        ),
        *asos.result(),
        "## The cost of a night",
        "With 1,000 running experiments and one new look at each, nights 36 to 40 took "
        f"{median(costs[35:]) / median(costs[2:7]):.2f} times the CPU time of nights 3 to 7, by "
        "their medians. Those are whole runs on SQLite and DuckDB, from a table that shows only "
        "the latest look. A file that keeps every old look is read in full whenever it changes.",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    options.out.write_text(page(options.workers) + "\n", "utf-8")
