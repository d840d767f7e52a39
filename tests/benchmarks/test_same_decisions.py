"""The checkout decides as release 0.2.0 does. That release's own code is run here."""

import subprocess

import pytest

from benchmarks import same_decisions
from benchmarks.nights import ROOT
from benchmarks.same_decisions import Version, compared


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    try:
        release = same_decisions.extracted(tmp_path_factory.mktemp("release"))
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this copy has no git history, and so not the release")
    both = Version(release), Version(ROOT)
    yield both
    for one in both:
        one.process.communicate()


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(("seed", "upgrade"), [(0, False), (1, True)])
def test_a_random_history_ends_in_the_same_decisions(versions, tmp_path, seed, upgrade):
    found = same_decisions.on_history(versions, tmp_path, seed, upgrade=upgrade)
    assert (found.held, found.differences) == (0, [])
    assert found.decisions > 20


@pytest.mark.slow
@pytest.mark.release
def test_upworthy_is_decided_alike(versions, tmp_path, public_data):
    found = same_decisions.on_file(versions, tmp_path, public_data / "upworthy_tests.csv", "")
    assert found == (4_872, 0, [])


def test_only_a_ship_that_is_held_is_no_difference():
    ship = {"experiment_id": "a", "threshold": 0.01, "verdict": "ship", "run_id": "1"}
    review = ship | {"verdict": "review", "run_id": "2"}
    assert compared([ship], [review]) == (1, 1, [])
    assert compared([review], [ship]).differences == ["a: verdict"]
    assert compared([ship], [ship | {"threshold": 0.02}]).differences == ["a: threshold"]
    assert compared([ship], []).differences == ["1 decisions are now 0"]
