"""How close `impact` comes to the truth about what was launched, through the product.

Run it as `python -m benchmarks.launches`. Each family is one history of 200 experiments on a
metric whose control mean is 100, with standard errors that are log-normal around 1.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fdrflow
from benchmarks.impact import SETTINGS, mean_of, ratio_of
from benchmarks.papers.page import table

_EXPERIMENTS = 200


def measure(setting: str, histories: int) -> list[str]:
    chance, size = np.random.default_rng(2024), histories * _EXPERIMENTS
    truths, errors = SETTINGS[setting](chance, size), chance.lognormal(0, 0.3, size)
    place = np.arange(size)
    rows = pd.DataFrame(
        {
            "family": place // _EXPERIMENTS,
            "experiment_id": place,
            "completed_at": np.datetime64("2020-01-01") + place % _EXPERIMENTS // 5,
            "effect": chance.normal(truths, errors),
            "std_error": errors,
            "control_mean": 100,
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fdrflow.toml")).touch()
        project = fdrflow.Project(path)
        project.run(results=rows)
        ships, impact = project.experiments().query("verdict == 'ship'"), project.impact()
    shipped = ships.experiment_id.astype(int).to_numpy()
    truth = pd.Series(truths[shipped]).groupby(ships.family.to_numpy())
    impact = impact.set_index("family").loc[truth.sum().index]
    lift, false = truth.sum().to_numpy() / 100, truth.apply(lambda values: (values <= 0).sum())
    covered = (impact.relative_low <= lift) & (lift <= impact.relative_high)
    return [
        setting,
        mean_of(impact.shipped.to_numpy(float)),
        *(
            ratio_of(total.to_numpy(float), lift)
            for total in (impact.effect_sum / 100, impact.relative_sum)
        ),
        f"{covered.sum()} of {len(covered)}",
        *(mean_of(count.to_numpy(float)) for count in (false, impact.likely_false)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=20)
    histories = parser.parse_args().histories
    header = ["True effects", "Launches", "Measured lift / true", "`relative_sum` / true"]
    header += ["Range holds the truth", "False launches", "`likely_false`"]
    print(table(header, (measure(setting, histories) for setting in list(SETTINGS)[:-1])))


if __name__ == "__main__":
    main()
