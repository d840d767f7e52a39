"""The same facts give the same answers, however they come. Each seed is a history of its own."""

import shutil
import tomllib
from dataclasses import replace
from random import Random

import pandas as pd
import pytest

import fdrflow
from fdrflow.admin.verify import audit
from fdrstore import bulk
from tests.support import histories
from tests.support.histories import FAMILIES, differences, history, play, snapshot
from tests.support.project import Project

pytestmark = [
    pytest.mark.ledger_only,
    pytest.mark.parametrize(
        "seed",
        [
            0,
            pytest.param(1, marks=pytest.mark.slow),
            *(pytest.param(n, marks=[pytest.mark.slow, pytest.mark.release]) for n in range(2, 20)),
        ],
    ),
]
DAYS = 8


@pytest.fixture
def new(tmp_path_factory):
    return lambda: histories.configure(Project(tmp_path_factory.mktemp("history")))


@pytest.fixture(scope="module")
def undisturbed():
    """Each seed's snapshots after each night, which the tests of that seed share."""
    return {}


@pytest.fixture
def expected(undisturbed, new, seed):
    if seed not in undisturbed:
        project, snapshots = new(), []
        for today in history(seed, DAYS):
            play(project, today)
            snapshots.append(snapshot(project))
            project.night(today.as_of)
            assert_same(project, snapshots[-1])  # A night that runs again changes nothing.
        undisturbed[seed] = snapshots
    return undisturbed[seed]


def assert_replays(project):
    found = audit(project.config)
    assert found.ledger + found.state == []


def assert_same(project, expected):
    found = differences(snapshot(project), expected)
    assert not found, "\n".join(found[:12])
    assert_replays(project)


def dealt(files, chance):
    """Deal each file's rows over two files in any order. An arm stays with its control."""
    parts = {}
    for name, rows in files.items():
        parts |= {f"{part}-{name}": [] for part in "ab"}
        for row in chance.sample(rows, len(rows)):
            part = Random(f"{row['experiment_id']} {row['metric']} {row['ds']}").choice("ab")
            parts[f"{part}-{name}"].append(row)
    return {name: rows for name, rows in parts.items() if rows}


def test_no_order_or_split_of_a_nights_rows_matters(new, seed, expected, monkeypatch):
    monkeypatch.setattr(bulk, "ROWS_HELD", 16)  # Nor do the pieces in which a large run works.
    project, chance = new(), Random(seed)
    for today in history(seed, DAYS):
        play(project, replace(today, files=dealt(today.files, chance)))
    assert_same(project, expected[-1])


def test_nightly_runs_equal_one_catch_up_and_decide(new, seed):
    nightly, caught_up = new(), new()
    days = history(seed, DAYS, is_tidy=True, registers=False)
    for today in days:
        play(nightly, today)
        today.write(caught_up)
    caught_up.night(days[-1].as_of)
    assert_same(caught_up, snapshot(nightly))

    rows = pd.DataFrame(row for today in days for rows in today.files.values() for row in rows)
    decided = fdrflow.decide(
        rows[rows["family"] == "growth"],
        procedure=FAMILIES["growth"]["procedure"],
        snapshot="ds",
        min_days=histories.MIN_DAYS,
        metrics=tomllib.loads(histories.METRICS)["metrics"],
    )
    columns = ["experiment_id", "verdict", "threshold"]
    stored = fdrflow.Project(nightly.path).experiments(family="growth")
    found, wanted = (t[columns].fillna(-1).to_numpy().tolist() for t in (decided, stored))
    assert sorted(found) == sorted(wanted) != []


def test_an_undo_equals_never_having_seen_the_run(new, seed, expected):
    project, chance, days = new(), Random(seed), history(seed, DAYS)
    wrong = chance.choice([today for today in days[2:-1] if today.files])
    for today in days:
        if today is wrong:
            run = play(project, today.spoilt())
            assert differences(snapshot(project), expected[today.number])
            undone = project.command("undo", run.run_id, "--reason", "Wrong data")
            assert undone.exit_code == 0, undone.output
            assert_replays(project)
            today = replace(today, commands=[])
        play(project, today)
        assert_same(project, expected[today.number])


@pytest.mark.parametrize("fault", ["a wrong file too", "wrong rows"])
def test_an_undo_days_later_equals_never_having_seen_the_run(new, seed, fault):
    """The catch-up that follows knows nothing of when each row came, so none may be late."""
    clean, project = new(), new()
    days = history(seed, DAYS, is_tidy=True)
    wrong = Random(seed).choice([today for today in days[1:-2] if today.files])
    for today in days:
        play(clean, today)
        if today is not wrong:
            play(project, today)
        elif fault == "wrong rows":
            run_id = play(project, today.spoilt()).run_id
        else:
            play(project, today)
            project.write(*today.spoilt().files.values(), "wrong.csv")
            run_id = project.night(today.as_of).run_id
    assert differences(snapshot(project), snapshot(clean))
    assert project.command("undo", run_id, "--reason", "Wrong data").exit_code == 0
    assert_replays(project)
    (project.folder / "inbox" / "wrong.csv").unlink(missing_ok=True)
    wrong.write(project)
    project.night(days[-1].as_of)
    assert_same(project, snapshot(clean))


def test_a_restore_and_a_recovery_equal_no_loss(new, seed, expected, tmp_path):
    project, chance, days = new(), Random(seed), history(seed, DAYS)
    backed_up, lost = sorted(chance.sample(days[1:-1], 2), key=days.index)
    for today in days:
        play(project, today)
        if today is backed_up:
            project.published()
            project.ledger.back_up(tmp_path / "backup.db")
        if today is lost:
            project.published()
            for stored in project.folder.glob("state.db-*"):
                stored.unlink()
            shutil.copy(tmp_path / "backup.db", project.folder / "state.db")
            project.night(today.as_of, reconcile=True)
            assert_same(project, expected[today.number])
    assert_same(project, expected[-1])
    verified = project.command("verify")
    assert verified.exit_code == 0, verified.output
