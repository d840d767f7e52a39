"""False ships and power under `unit = "experiment"`, measured through `fdrflow.decide`.

python -m benchmarks.experiments --out benchmarks/experiments.md
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fdrflow
from benchmarks.papers.page import blocks, table

ASOS = Path(__file__).parents[2] / "shared" / "data" / "asos_final.csv"
BY_EXPERIMENT = {"unit": "experiment"}
_ROWS_AT_ONCE = 20_000
_OF_ROWS = {"procedure": "step-down-investing", "directions": "separate", "combine": "simes"}


@dataclass(frozen=True)
class Setting:
    """Effects and margins are in standard errors. Each arm is good or harmful by chance."""

    arms: int
    trials: int
    nights: int = 250
    good: float = 0.2
    harmful: float = 0.0
    effect: float = 2.8
    primaries: int = 1
    margin: float | None = None
    """If given, there is a guardrail, and a third of the good arms harm it by just this."""
    one_good_arm: bool = False


class History(NamedTuple):
    rows: pd.DataFrame
    good: NDArray[np.bool_]
    """By experiment and arm."""
    past_margin: NDArray[np.bool_]


def draw(setting: Setting, trial: int) -> History:
    rng = np.random.default_rng(trial)
    nights = np.arange(setting.nights).repeat(1 + rng.poisson(1, setting.nights))
    shape = len(nights), setting.arms
    chance = rng.random(shape)
    good, harmful = chance < setting.good, chance > 1 - setting.harmful
    if setting.one_good_arm:
        good = np.broadcast_to(np.arange(setting.arms) == 0, shape)
    past_margin = good & (rng.random(shape) < 1 / 3) & bool(setting.margin)

    def noise() -> NDArray[np.float64]:
        """A shared control correlates the arms at 0.5."""
        return (rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))) / np.sqrt(2)

    shared, truth = noise(), setting.effect * (good.astype(float) - harmful)
    z = {f"m{n}": truth + (shared + noise()) / np.sqrt(2) for n in range(setting.primaries)}
    if setting.margin:
        z["guardrail"] = noise() - setting.margin * past_margin
    names = {
        "family": str(trial),
        "experiment_id": np.arange(shape[0]).repeat(setting.arms),
        "variant": np.tile([f"t{arm}" for arm in range(setting.arms)], shape[0]),
        "completed_at": (np.datetime64("2020-01-01") + nights).repeat(setting.arms),
        "std_error": 1.0,
    }
    frames = (pd.DataFrame(names | {"metric": m, "effect": one.ravel()}) for m, one in z.items())
    return History(pd.concat(frames, ignore_index=True), good, past_margin)


def shares(setting: Setting, settings: dict[str, Any]) -> NDArray[np.float64]:
    """Return each trial's false share of ships, their share past the margin, and its power."""
    metrics: dict[str, Any] = {"m*": {"role": "primary"}}
    if setting.margin:
        margin = {"margin": setting.margin} if "unit" in settings else {}
        metrics["guardrail"] = {"role": "guardrail"} | margin
    found = []
    for trials in _in_pieces(setting):
        histories = {str(trial): draw(setting, trial) for trial in trials}
        rows = pd.concat([one.rows for one in histories.values()], ignore_index=True)
        decided = fdrflow.decide(rows, metrics=metrics, effect_scale="difference", **settings)
        assert not decided.attrs["quarantine"] and "waiting" not in set(decided.verdict)
        for family, history in histories.items():
            ships = decided[(decided.family == family) & (decided.verdict == "ship")]
            chosen = ships.experiment_id.astype(int), ships.variant.str[1:].astype(int)
            worthy, count = history.good & ~history.past_margin, max(len(ships), 1)
            possible = worthy.any(axis=1).sum()
            found.append(
                (
                    (~history.good[chosen]).sum() / count,
                    history.past_margin[chosen].sum() / count,
                    worthy[chosen].sum() / possible if possible else np.nan,
                )
            )
    return np.array(found).T


def _in_pieces(setting: Setting) -> Iterator[range]:
    rows = 2 * setting.nights * setting.arms * (setting.primaries + bool(setting.margin))
    step = max(_ROWS_AT_ONCE // rows, 1)
    return (range(setting.trials)[at : at + step] for at in range(0, setting.trials, step))


def mean(values: NDArray[np.float64], sign: str = "") -> str:
    if not len(values := values[~np.isnan(values)]):
        return ""
    return f"{values.mean():{sign}.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def asos() -> pd.DataFrame:
    """Its metrics are anonymous: the first is taken as the primary, and higher as better."""
    guardrails = {name: {"role": "guardrail", "margin": "1%"} for name in "234"}
    return fdrflow.decide(
        ASOS,
        unit="experiment",
        metrics={"1": {"role": "primary"}, **guardrails},
        reserve_batches=0,
    )


_MIXED = Setting(arms=1, trials=100, nights=40, good=0.1, harmful=0.2, primaries=2)
_ONE_GOOD = Setting(arms=5, trials=60, nights=40, one_good_arm=True)
FALSE_SHIPS = {
    **{f"{n} to an experiment": replace(_MIXED, arms=n) for n in range(1, 6)},
    "3 to an experiment, and none is real": Setting(arms=3, trials=600, nights=10, good=0),
    "One good arm of 2.8 among four null ones": _ONE_GOOD,
    "One good arm of 2 among four null ones": replace(_ONE_GOOD, effect=2),
    "One good arm of 1.4 among four null ones": replace(_ONE_GOOD, effect=1.4),
}
POWER = {
    "One treatment, no guardrail": Setting(arms=1, trials=100),
    "Three treatments, no guardrail": Setting(arms=3, trials=30),
    "Three, and a margin of 4": Setting(arms=3, trials=30, margin=4),
    "Three, and a margin of 2.5": Setting(arms=3, trials=30, margin=2.5),
}


def page(workers: int) -> str:
    with ProcessPoolExecutor(workers) as pool:
        false = {k: pool.submit(shares, s, BY_EXPERIMENT) for k, s in FALSE_SHIPS.items()}
        paired = {
            name: [pool.submit(shares, one, rules) for rules in (_OF_ROWS, BY_EXPERIMENT)]
            for name, one in POWER.items()
        }
    errors = (
        [name, str(2 * one.nights), str(one.trials), mean(false[name].result()[0])]
        for name, one in FALSE_SHIPS.items()
    )
    power = []
    for name, setting in POWER.items():
        rows, whole = (one.result() for one in paired[name])
        past = [mean(one[1]) if setting.margin else "" for one in (rows, whole)]
        gain = mean(whole[2] - rows[2], "+")
        power.append([name, str(setting.trials), mean(rows[2]), mean(whole[2]), gain, *past])
    standings = asos()
    reasons = Counter(zip(standings.verdict, standings.reason_code, strict=True))
    return blocks(
        "# One verdict for each experiment",
        'This page measures [`unit = "experiment"`](../docs/experiments.md) at an alpha of '
        "0.05. Every "
        "figure comes from rows that went through `fdrflow.decide`, with one family for each "
        "trial. `python -m benchmarks.experiments --out benchmarks/experiments.md` writes it. "
        "A number after ± is one standard error.",
        "Two experiments end each night on average. Their arms share a control, which correlates "
        "them at 0.5. Effects and margins are in standard errors, and a real effect is 2.8 unless "
        "a row says otherwise.",
        "## False ships",
        "A ship is false if the arm that it names does no good. In the first five rows, each "
        "experiment has two primary metrics that are correlated at 0.5; a tenth of the arms are "
        "good, and a fifth are harmful. The last three are the hardest case, since every "
        "experiment has a winner and can still ship the wrong arm.",
        table(["Treatments", "Experiments in a trial", "Trials", "False share of ships"], errors),
        "## Power",
        "Here a fifth of the arms are good, over 250 nights. Where there is a guardrail, a third "
        "of the good arms harm it by just its margin. Power is the share of the experiments with "
        "a good and harmless arm that ship such an arm. *Rows* is `step-down-investing` with "
        '`directions = "separate"` and `combine = "simes"`, on the same results. It knows no '
        "margin, and holds a ship only if the guardrail is significantly worse.",
        table(
            [
                "Setting",
                "Trials",
                "Power: rows",
                "Power: experiments",
                "Difference",
                "Ships past the margin: rows",
                "Ships past the margin: experiments",
            ],
            power,
        ),
        "A tight margin costs power, since a harmless arm must also be shown to be harmless. At "
        "2.5 standard errors, one in five is not.",
        "## ASOS",
        f"These are the standings of the {len(standings)} experiments of the ASOS Digital "
        "Experiments Dataset (Liu, Cardoso, Couturier and McCoy, 2021; CC BY 4.0), decided as one "
        "batch with `reserve_batches = 0`. Its metrics are anonymous. We take the first as the "
        "primary, the other three as guardrails with a margin of 1%, and higher as better. The "
        "ones that wait have a guardrail with no variance, which their reason names.",
        table(
            ["Verdict", "Reason", "Experiments"],
            ([f"`{v}`", f"`{code}`", str(n)] for (v, code), n in sorted(reasons.items())),
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    options.out.write_text(page(options.workers) + "\n", "utf-8")
