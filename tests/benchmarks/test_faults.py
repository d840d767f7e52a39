"""A short fault campaign. It forks, so it runs in a process of its own."""

import json
import re
import sys

import pytest

from tests.support.processes import CHECKOUT, output_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.release,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"),
]


def test_a_few_histories_end_as_the_model_does(tmp_path):
    page = tmp_path / "faults.md"
    command = [sys.executable, "-m", "benchmarks.faults", "--nights", "6", "--out", page]
    assert "Seeds that differ: none" in output_of([*command, "--seeds", *"0123"], CHECKOUT)
    on_files, on_server = re.search(
        r"\| All faults \| (\d+) \| (\d+) \|", page.read_text()
    ).groups()
    assert min(int(on_files), int(on_server)) >= 10


def test_the_comparison_catches_bugs_that_are_planted():
    said = json.loads(output_of([sys.executable, "-m", "tests.benchmarks.planted_bugs"], CHECKOUT))
    assert len(said) == 2
    assert [bug for bug, difference in said.items() if not difference] == []
