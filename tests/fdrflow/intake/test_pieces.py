"""A large run works in pieces, and nothing may depend on where they are cut."""

import sys
from unittest import mock

import pytest

from fdrflow.intake.pull import portions, pull
from fdrflow.job import Job, parse_as_of
from fdrflow.model.errors import StorageError
from fdrflow.read import spool
from fdrstore import bulk
from fdrstore.ledger import facts
from fdrstore.ledger.database import scratch_ledger
from fdrstore.warehouse import statements
from tests.support.project import INBOX, Project, awkward_rows, comparable, row, synthetic_rows

pytestmark = pytest.mark.ledger_only


@pytest.fixture
def shrink(monkeypatch):
    def to(size):
        usual = bulk.ROWS_HELD
        for name, module in list(sys.modules.items()):
            if name.startswith(("fdrflow", "fdrstore")) and vars(module).get("ROWS_HELD") == usual:
                monkeypatch.setattr(module, "ROWS_HELD", size)
        monkeypatch.setattr(statements, "_BYTES_PER_OPENING", 2_000 * size)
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
        [
            (
                summary.rows,
                {check.check: check.unexpected for check in summary.checks},
                sorted(warning.text for warning in summary.warnings),
            )
            for summary in summaries
        ],
        comparable(project.decisions()),
        project.printed,
    )


def test_small_pieces_give_the_same_nights(tmp_path, shrink):
    whole = two_nights(tmp_path / "whole")
    shrink(4)
    assert two_nights(tmp_path / "pieces") == whole
    assert whole[0][1][0]["revision"] == 2  # A changed row, and a late arm.


def test_a_failure_in_a_late_piece_records_none_of_the_earlier(project, shrink, monkeypatch):
    add, added = facts.add, []

    def failing(*arguments):
        added.append(add(*arguments))
        if len(added) == 2:
            raise MemoryError

    shrink(4)
    monkeypatch.setattr(facts, "add", failing)
    project.write(synthetic_rows(20))
    project.night(fails=True)
    with project.ledger.read() as connection:
        assert facts.keys_by_family(connection) == {}
    assert project.night().decisions == len(project.published("results")) == 20


@pytest.mark.parametrize("earlier", [0, 5])
def test_a_large_publish_that_stops_after_a_commit_is_completed(project, shrink, earlier):
    project.is_quick = False
    project.write(synthetic_rows(earlier + 1, seed=1), "earlier.csv")
    if earlier:
        project.night("2024-03-20")
    shrink(4)
    project.write([one | {"family": "new"} for one in synthetic_rows(50)])

    def commit_and_stop(connection):
        connection.commit()
        raise StorageError("the disk is full")

    with mock.patch.object(statements, "_open_afresh", commit_and_stop):
        project.night(fails=True)
    project.night()
    assert comparable(project.published()) == comparable(project.decisions())
    assert len(project.decisions()) == earlier + 51
    assert project.command("verify").exit_code == 0


def fillers(**columns):
    return [row(f"filler-{n}", family=f"f{n % 5}", **columns) for n in range(12)]


def arm(name, variant, conversions):
    figures = {"variant": variant, "users": 10_000, "conversions": conversions}
    return {"experiment_id": name, "completed_at": "2024-03-01"} | figures


def pull_of(project):
    config = project.config
    job = Job(config, parse_as_of(None, config), rehearsal=scratch_ledger())
    return pull(job, config.sources[0])


def test_memory_holds_one_portion_of_a_large_pull(project, shrink):
    shrink(10)
    project.write(rows := synthetic_rows(200, families=60))
    pulled = pull_of(project)
    assert not pulled.units[0].read.rows
    parts = [list(portion) for portion in portions([pulled])]
    assert max(map(len, parts)) <= 20
    read = sorted(result.experiment_id for part in parts for result in part)
    assert read == sorted(result["experiment_id"] for result in rows)
    families = [family for part in parts for family in {result.family for result in part}]
    assert len(families) == len(set(families))


def test_a_sum_of_segments_keeps_its_cells_in_the_spool(project, shrink):
    shrink(4)
    project.configure(sources=f'{INBOX}\nadd_up = ["country"]')
    arms = [arm(name, variant, 1_000) for name in "ab" for variant in ("control", "B")]
    project.write([cells | {"country": country} for cells in arms for country in ("FR", "DE")])
    read = [found for portion in portions([pull_of(project)]) for found in portion]
    assert [found.cell("users") for found in read if found.is_result] == [20_000] * 2


# In each, what the first row means depends on the last.
FAR_APART = {
    "a one-sided p-value": [
        row("first", 1e-6, effect=0.3),
        *fillers(),
        row("last", 0.158655, effect=1.001, std_error=1.001),
    ],
    "an effect that is no ratio": [
        row("first", 1e-6, effect=1.1),
        *fillers(),
        row("last", effect=-1),
    ],
    "effects that may be ratios": [
        row("first", 1e-6, effect=3),
        *fillers(),
        *(row(f"last-{n}", effect=1.1) for n in range(2)),
    ],
    "a slice of a metric": [
        row("first", 1e-6, effect=0.3, metric="sales (country: FR)"),
        *fillers(metric="visits"),
        row("last", metric="sales"),
    ],
    "an arm that is no baseline": [
        arm("first", "A", 1_000),
        arm("first", "B", 1_500),
        *(arm(f"filler-{n}", name, 1_000) for n in range(6) for name in ("control", "B")),
        arm("last", "control", 1_000),
        arm("last", "A", 1_000),
    ],
    "its own baseline": [
        arm("first", "B", 1_500),
        *(arm(f"filler-{n}", name, 1_000) for n in range(6) for name in ("control", "B")),
        arm("first", "control", 1_000),
    ],
}


@pytest.mark.parametrize("rows", FAR_APART.values(), ids=FAR_APART)
def test_what_a_whole_table_shows_holds_in_every_portion(project, shrink, rows):
    def first_of(some):
        project.write(some)
        return [
            (found.variant, found.metric, found.role, found.is_context, found.p_value, found.doubt)
            for portion in portions([pull_of(project)])
            for found in portion
            if found.experiment_id == "first"
        ]

    whole = first_of(rows)
    assert first_of(rows[:-1]) != whole
    shrink(4)
    assert first_of(rows) == whole


@pytest.mark.parametrize("names", [("f0", "f1"), ("f1", "f0")])
def test_a_row_that_moves_to_a_family_of_another_portion_is_tested_once(project, shrink, names):
    shrink(2)
    for family in names:
        project.write([row("moved", 0.01, day=20, family=family), *fillers()])
        project.night("2024-03-10")
    project.night()
    moved = [one["family"] for one in project.decisions() if one["experiment_id"] == "moved"]
    assert moved == [names[1]]


def test_a_large_file_that_is_refused_at_its_end_leaves_no_row(project, shrink):
    shrink(4)
    project.write([*fillers(), row("unclear") | {"completed_at": "01/02/2024"}], "a.csv")
    project.write([row("good")], "b.csv")
    assert "a.csv" in project.night(fails=True).failures[0]
    assert list(project.decided()) == ["good"]
