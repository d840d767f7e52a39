"""The benchmark of day shares runs, and its made-up noise and teams are what it says."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.extending import __main__ as page
from benchmarks.extending import families
from benchmarks.extending.families import Family, Fixed
from fdrcore.runs import advised_stops


@pytest.mark.slow
def test_a_quick_run_writes_the_published_sections(tmp_path):
    def headings(path):
        return [line for line in path.read_text("utf-8").splitlines() if line.startswith("#")]

    page.main(["--quick", "--out", str(tmp_path / "page.md")])
    assert headings(tmp_path / "page.md") == headings(Path(page.__file__).with_name("README.md"))


@pytest.mark.parametrize("traffic", ["steady", "ramp", "returning"])
def test_each_look_of_a_null_is_standard_normal(traffic):
    z = Family(Fixed(0), nights=4000, traffic=traffic)(np.random.default_rng(0)).z
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.05)


def test_resampling_takes_a_steady_effect_out_and_leaves_brownian_noise_as_it_is(tmp_path):
    rng, users = np.random.default_rng(0), np.tile(np.arange(1, 43), 500)
    sums = rng.normal(0.5, np.sqrt(2), (500, 42)).cumsum(axis=1).ravel()
    pd.DataFrame(
        {"experiment_id": np.arange(500).repeat(42), "time_since_start": users}
        | {"count_c": users, "count_t": users, "mean_c": 0, "mean_t": sums / users}
        | dict.fromkeys(["variant_id", "metric_id", "variance_c", "variance_t"], 1)
    ).to_csv(tmp_path / "snapshots.csv")
    bridges = families.asos_bridges(tmp_path / "snapshots.csv", 42, np.inf, [1])
    z = Family(Fixed(0), nights=4000, bridges=bridges)(rng).z
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.1)


def test_a_limit_on_the_hope_is_the_advice_away_from_the_checkpoints():
    runs = Family(Fixed(0.3, 1.5), nights=2000)(np.random.default_rng(0))
    advised = advised_stops(runs, runs.plan)
    stops = families.stops_under_a_hope_of(0.1, None, runs).stops
    np.testing.assert_array_equal(stops[advised % 14 != 0], advised[advised % 14 != 0])
