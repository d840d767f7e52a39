"""A project of release 0.3.0 goes on as it would have. That release's own code is run here."""

import subprocess

import pytest

from benchmarks import same_decisions
from benchmarks.same_decisions import Version, compared, upgraded
from tests.support.processes import CHECKOUT


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    try:
        release = same_decisions.extracted(tmp_path_factory.mktemp("release"))
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this copy has no git history, and so not the release")
    both = Version(release), Version(CHECKOUT)
    yield both
    for version in both:
        version.process.communicate()


@pytest.mark.slow
def test_complete_results_get_the_same_tests_and_verdicts(versions, tmp_path):
    found = upgraded(*versions, tmp_path, same_decisions.complete_results(0, count=80))
    assert found.differences == []
    assert min(found.before, found.after) > 20


@pytest.mark.slow
def test_each_watched_experiment_is_decided_once_and_none_is_turned_around(versions, tmp_path):
    found = upgraded(*versions, tmp_path, same_decisions.watched_experiments(0, count=30))
    assert "an experiment was tested twice" not in found.differences
    for pair in found.verdicts:
        assert "undecided" not in pair and set(pair) != {"ship", "roll_back"}
    assert found.before and found.after > 10


def test_every_kind_of_difference_is_found():
    ship = {"experiment_id": "a", "verdict": "ship", "variant": "b", "epoch": 1, "sequence": 1}
    ship |= {"p_value": 0.001, "threshold": 0.01, "discovery": True}
    assert compared(0, [ship], [ship | {"run_id": "2"}]).differences == []
    assert compared(0, [ship], [ship | {"threshold": 0.02}]).differences == ["a: threshold"]
    assert compared(0, [ship], [ship, ship]).differences == ["an experiment was tested twice"]
    assert compared(0, [ship], []).verdicts == {("ship", "undecided"): 1}
