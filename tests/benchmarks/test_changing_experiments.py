from collections import Counter

import numpy as np
import pytest

from benchmarks import changes
from fdrflow.model.records import Standing
from tests.support.engine import Family


@pytest.fixture(scope="module")
def counts():
    runs = (changes.history("Two", 24, real=0.5, seed=seed) for seed in range(3))
    return sum(runs, Counter())


def test_changes_in_pairs_ship_only_real_wins_whose_guardrails_are_cleared(counts):
    assert counts["ships"] >= 5 and counts["flagged"] > counts["experiments"] / 2
    assert counts["false"] <= max(1, changes.ALPHA * counts["ships"])
    assert not counts["uncleared"]


def test_no_sentence_contradicts_its_figures(counts):
    assert counts["sentences"] > 200
    assert [key for key in counts if ":" in key] == []


@pytest.mark.parametrize(
    "reason",
    [
        "Ship b: orders -3%.",
        "Check its data: b looks harmful (+8%), but jumped.",
        "Promising: orders +6.1%, and it needed +5.8%.",
        "Running: orders +1% on day 15 of 14.",
    ],
)
def test_a_contradiction_would_be_seen(reason):
    assert changes.contradiction(Standing("", 0, "", "", "", "", reason, ""))


@pytest.mark.parametrize("change", changes.HARMLESS)
def test_traffic_at_a_fixed_split_raises_no_alarm(change):
    assert changes.flagged([change], 20, seed=0) == (0, 0)


@pytest.mark.parametrize("change", ["split ramps", "arm stalls", "reset", "totals read as days"])
def test_a_change_is_flagged(change):
    assert changes.flagged([change], 8, seed=0)[1] == 1


def test_totals_that_are_read_as_days_ship_nothing_before_they_are_flagged():
    random, family = np.random.default_rng(0), Family(changes.METRICS)
    for number in range(20):
        family.read(changes.story(f"e{number}", 0, ["totals read as days"], 1, random).facts)
    assert "ship" not in {standing.verdict for standing in family.night(13).values()}
