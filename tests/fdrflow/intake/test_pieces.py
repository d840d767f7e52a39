"""A large run works in pieces, and nothing may depend on where they are cut."""

import sys

import pytest

from fdrflow.intake import checks as suite
from fdrflow.intake import evidence as step
from fdrflow.read import spool
from fdrstore import bulk
from fdrstore.ledger import families
from tests.support.project import Project, awkward_rows, comparable, row, synthetic_rows


@pytest.fixture
def shrink(monkeypatch):
    def to(size):
        usual = bulk.ROWS_HELD
        for name, module in list(sys.modules.items()):
            if name.startswith(("fdrflow", "fdrstore")) and vars(module).get("ROWS_HELD") == usual:
                monkeypatch.setattr(module, "ROWS_HELD", size)
        monkeypatch.setattr(suite, "_MOST_VALIDATED", 40)
        monkeypatch.setattr(spool, "PORTION", size)

    return to


def two_nights(folder):
    project = Project(folder)
    project.configure("[runner]\nshards = 1")
    rows = awkward_rows()
    project.write([*rows, rows[5], row("weak", 7, family="family-1")])
    summaries = [project.night("2024-03-06")]
    early = min(rows[:40], key=lambda one: one["completed_at"])
    project.write([*rows, early | {"p_value": 0.77}, early | {"variant": "d", "p_value": 0.3}])
    summaries.append(project.night())
    assert project.command("verify").exit_code == 0
    return (
        [(one.rows, one.checks, sorted(n.text for n in one.warnings)) for one in summaries],
        comparable(project.decisions()),
        project.printed,
    )


def test_small_pieces_give_the_same_nights(tmp_path, shrink):
    whole = two_nights(tmp_path / "whole")
    shrink(4)
    assert two_nights(tmp_path / "pieces") == whole
    assert whole[0][1][0]["revision"] == 1


def test_a_failure_in_a_late_piece_records_none_of_the_earlier(project, shrink, monkeypatch):
    as_given, made = step._as_given, []

    def failing(*arguments):
        made.append(as_given(*arguments))
        if len(made) == 4:
            raise MemoryError
        return made[-1]

    shrink(4)
    monkeypatch.setattr(step, "_as_given", failing)
    project.write(synthetic_rows(20))
    project.night(fails=True)
    with project.ledger.read() as connection:
        assert families.count_waiting(connection) == {}
    assert project.night().decisions == len(project.published("results")) == 20
