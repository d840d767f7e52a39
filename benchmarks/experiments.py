"""False ships among experiments with several arms and metrics, measured through `fdrflow.decide`.

python -m benchmarks.experiments --out benchmarks/experiments.md
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fdrflow
from benchmarks.papers.page import blocks, table

ASOS = Path(__file__).parents[2] / "shared" / "data" / "asos_final.csv"
_ROWS_AT_ONCE = 20_000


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
    frames = (
        pd.DataFrame(names | {"metric": m, "effect": scores.ravel()}) for m, scores in z.items()
    )
    return History(pd.concat(frames, ignore_index=True), good, past_margin)


def shares(setting: Setting) -> NDArray[np.float64]:
    """Return each trial's false share of ships, their share past the margin, and its power."""
    metrics: dict[str, Any] = {"m*": {"role": "primary"}}
    if setting.margin:
        metrics["guardrail"] = {"role": "guardrail", "margin": setting.margin}
    found = []
    for trials in _in_pieces(setting):
        histories = {str(trial): draw(setting, trial) for trial in trials}
        rows = pd.concat([history.rows for history in histories.values()], ignore_index=True)
        decided = fdrflow.decide(rows, metrics=metrics, effect_scale="difference")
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


def mean(values: NDArray[np.float64]) -> str:
    if not len(values := values[~np.isnan(values)]):
        return ""
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def asos() -> pd.DataFrame:
    """Its metrics are anonymous: the first is taken as the primary, and higher as better."""
    guardrails = {name: {"role": "guardrail", "margin": "1%"} for name in "234"}
    return fdrflow.decide(
        ASOS,
        metrics={"1": {"role": "primary"}, **guardrails},
        reserve_batches=0,
    )


_MIXED = Setting(arms=1, trials=40, nights=40, good=0.1, harmful=0.2, primaries=2)
_ONE_GOOD = Setting(arms=5, trials=30, nights=40, one_good_arm=True)
_GUARDED = Setting(arms=3, trials=20, nights=40)
SETTINGS = {
    **{f"{n} to an experiment": replace(_MIXED, arms=n) for n in (1, 3)},
    "3 to an experiment, and none is real": Setting(arms=3, trials=300, nights=5, good=0),
    "One good arm of 2.8 among four null ones": _ONE_GOOD,
    "One good arm of 1.4 among four null ones": replace(_ONE_GOOD, effect=1.4),
    "3, with a guardrail margin of 4": replace(_GUARDED, margin=4),
    "3, with a guardrail margin of 2.5": replace(_GUARDED, margin=2.5),
}


def page() -> str:
    rows = []
    for name, setting in SETTINGS.items():
        false, past_margin, power = map(mean, shares(setting))
        sizes = str(2 * setting.nights), str(setting.trials)
        rows.append([name, *sizes, false, past_margin if setting.margin else "", power])
    standings = asos()
    reasons = Counter(zip(standings.verdict, standings.reason_code, strict=True))
    return blocks(
        "# One verdict for each experiment",
        "This page measures [verdicts](../docs/experiments.md) on complete results, at an alpha of "
        "0.05. Every "
        "figure comes from rows that went through `fdrflow.decide`, with one family for each "
        "trial. `python -m benchmarks.experiments --out benchmarks/experiments.md` writes it. "
        "A number after ± is one standard error.",
        "Two experiments end each night on average. Their arms share a control, which correlates "
        "them at 0.5. Effects and margins are in standard errors, and a real effect is 2.8 unless "
        "a row says otherwise.",
        "## False ships and power",
        "A ship is false if the arm that it names does no good. Power is the share of the "
        "experiments with a good and harmless arm that ship such an arm. In the first two rows, "
        "each experiment has two primary metrics that are correlated at 0.5; a tenth of the arms "
        "are good, and a fifth are harmful. One good arm among null ones is the hardest case, "
        "since every experiment has a winner and can still ship the wrong arm. With a guardrail, "
        "a fifth of the arms are good, and a third of those harm it by just its margin.",
        table(
            ["Treatments", "Experiments", "Trials", "False ships", "Past the margin", "Power"], rows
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
    options = parser.parse_args()
    options.out.write_text(page() + "\n", "utf-8")
