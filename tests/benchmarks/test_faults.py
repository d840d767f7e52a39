"""A short fault campaign. It forks, so it runs in a process of its own."""

import json
import sys

import pytest

from tests.support.processes import CHECKOUT, output_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.release,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"),
]


def test_a_few_histories_end_as_they_would_with_no_fault_and_the_log_resumes(tmp_path):
    log = tmp_path / "faults.jsonl"
    command = [sys.executable, "-m", "benchmarks.faults", log, "--days", "5"]
    assert "Seeds that differ: none" in output_of([*command, "--seeds", "0"], CHECKOUT)
    so_far = sum(json.loads(log.read_text())["faults"].values())
    assert "Seeds that differ: none" in output_of([*command, "--faults", so_far + 1], CHECKOUT)

    played = [json.loads(line) for line in log.read_text().splitlines()]
    assert [line["kind"] for line in played] == ["SQLite and DuckDB", "PostgreSQL"]
    assert min(sum(line["faults"].values()) for line in played) >= 10


def test_the_comparison_catches_bugs_that_are_planted():
    said = json.loads(output_of([sys.executable, "-m", "tests.benchmarks.planted_bugs"], CHECKOUT))
    assert len(said) == 2
    assert [bug for bug, difference in said.items() if not difference] == []
