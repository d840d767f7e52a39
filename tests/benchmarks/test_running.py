"""The benchmark of running experiments decides as nightly runs do."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import running
from benchmarks.extending import engine
from benchmarks.extending.families import Family, Fixed, pauses_when_close
from benchmarks.extending.settings import MIXED
from fdrflow.model.records import FactKind
from tests.support import engine as nightly


def test_teams_that_read_their_standings_each_night_have_the_same_fates():
    runs = replace(MIXED, nights=20, margin=3)(np.random.default_rng(0))
    fates, extensions = engine.follow(runs, margin=3)

    family, ended, chances, last = nightly.Family(engine.metrics_for(3)), {}, [], {}
    for night in range(1, 64):
        facts = []
        for index, start in enumerate(runs.starts.tolist()):
            if start < night and index not in ended:
                facts += engine.facts_of(runs, index, night - start, night - start, 3)
        standings = family.night(night, facts)
        for index in {int(fact.experiment_id) for fact in facts}:
            standing = last[index] = standings[f"{index:04}"]
            if standing.advice == "extend":
                chances.append((index, standing.chance_to_ship))
            elif standing.verdict != "running" or standing.advice in ("stop_futile", "stop_harm"):
                ended[index] = night - runs.starts[index]
                final = [
                    replace(f, kind=FactKind.RESULT) for f in facts if int(f.experiment_id) == index
                ]
                family.read(final if standing.verdict == "running" else [])

    assert [last[index].verdict == "ship" for index in range(20)] == fates.shipped.tolist()
    assert [max(ended[index], 2) for index in range(20)] == fates.days.tolist()
    assert sorted(chances) == sorted(extensions)
    assert fates.shipped.any() and extensions


def test_an_overwhelming_effect_ships_on_the_first_day_that_is_allowed():
    measured = running.measure(Family(Fixed(1, 50), nights=3), histories=2)
    assert measured.cells() == [
        *("2", "0.000 ± 0.000", "0.00", "1.00 ± 0.00", "0.50 ± 0.00", "0.000, 1.00, 0.50", "0 of 6")
    ]


@pytest.mark.parametrize("team", [None, pauses_when_close])
def test_the_engine_ships_what_the_fast_simulation_does(team):
    measured = running.measure(replace(MIXED, nights=40, team=team), histories=2)
    assert measured.differing == 0 < measured.engine[:, 1].sum()
