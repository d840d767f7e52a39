"""Rows that are added to the end of a long file."""

import pytest

from fdrflow.read import interpreter
from tests.support.project import row

OLD = [row(f"old-{n}", 0.5, day=1, effect=-1.0) for n in range(40)]


@pytest.fixture(autouse=True)
def little_context(project, monkeypatch):
    monkeypatch.setattr(interpreter, "_CONTEXT_ROWS", 5)
    project.write(OLD)
    project.night()


def test_only_the_end_is_measured_and_nothing_is_lost_or_doubled(project):
    project.write([*OLD, row("new", 1e-9, day=2, effect=3.0)])
    summary = project.night()
    assert (summary.read, summary.rows["decided"]) == (6, 1)
    assert len(project.decisions()) == 41 and project.night().read == 0


def test_an_added_row_meets_its_experiments_earlier_ones(project):
    project.write([*OLD, row("old-0", 0.2, day=1, effect=-1.0)])
    summary = project.night()
    assert (summary.read, summary.rows["revision"], summary.rows["decided"]) == (7, 1, 0)


def test_an_edit_higher_up_has_the_whole_file_read(project):
    project.write([OLD[0] | {"p_value": 0.2}, *OLD[1:], row("new", 0.5, day=2, effect=1.0)])
    summary = project.night()
    assert (summary.read, summary.rows["revision"], summary.rows["decided"]) == (41, 1, 1)


def test_a_row_that_waits_higher_up_is_still_decided(project):
    rows = [row("waits", 0.5, day=9, effect=1.0), *OLD]
    for more in (rows, [*rows, row("new", 0.5, day=2, effect=1.0)]):
        project.write(more)
        summary = project.night("2024-03-05")
    assert summary.read == 6
    project.night()
    assert len(project.decisions()) == 42
