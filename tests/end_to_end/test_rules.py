"""The rules that keep the guarantee true, on every state store."""

import random

import pytest

import fdrcore
from tests.support.project import comparable, row, synthetic_rows


def test_decisions_are_the_procedures_on_each_day_in_code_point_order(any_project):
    rows = [row("b", 0.03), row("a", 1e-300), row("B", 0.2), row("é", 0.0), row("10", 0.004, day=3)]
    any_project.configure('[defaults]\nprocedure = "lord++"')
    any_project.write(rows)
    any_project.night()

    found = any_project.decisions()
    expected = fdrcore.create("lord++").test([0.2, 1e-300, 0.03, 0.0, 0.004])
    assert [one["experiment_id"] for one in found] == ["B", "a", "b", "é", "10"]
    assert [one["threshold"] for one in found] == pytest.approx(expected.thresholds, rel=1e-12)
    assert [one["discovery"] for one in found] == expected.rejected.tolist()
    assert [(one["sequence"], one["batch"]) for one in found] == [
        (1, 1),
        (2, 1),
        (3, 1),
        (4, 1),
        (5, 2),
    ]
    assert comparable(any_project.published()) == comparable(found)


@pytest.mark.ledger_only
def test_nightly_runs_a_catch_up_and_a_shuffled_file_agree(new_project):
    rows = synthetic_rows(60, days=3)
    settings = (
        '[families.family-0]\nprocedure = "saffron"\n'
        '[families.family-1]\nbatch = "week"\n[families.family-2]'
    )
    nightly, catch_up, shuffled = projects = [new_project() for _ in range(3)]
    for project in projects:
        project.configure(settings)
    for day in range(1, 4):
        nightly.write(
            [r for r in rows if r["completed_at"].startswith(f"2024-03-0{day}")], f"{day}.csv"
        )
        nightly.night(f"2024-03-0{day + 1}T02:00")
    catch_up.write(rows)
    shuffled.write(random.Random(1).sample(rows, len(rows)))
    for project in projects:
        project.night()

    assert len(catch_up.decisions()) == 60
    assert comparable(nightly.decisions()) == comparable(catch_up.decisions())
    assert comparable(shuffled.decisions()) == comparable(catch_up.decisions())
    assert comparable(nightly.published()) == comparable(catch_up.decisions())
    assert len(catch_up.printed) == 1


@pytest.mark.ledger_only
def test_a_second_run_changes_nothing_and_says_nothing(any_project):
    any_project.write([*synthetic_rows(20), row("bad", "oops")])
    any_project.night()
    before = any_project.decisions(), any_project.quarantine(), any_project.published()

    assert any_project.night().read == 0
    assert any_project.printed == []
    assert +any_project.night(reconcile=True).rows == {"duplicate": 20, "quarantined": 1}
    assert any_project.printed == []
    assert (any_project.decisions(), any_project.quarantine(), any_project.published()) == before


@pytest.mark.ledger_only
def test_a_changed_result_is_a_revision_and_is_not_tested_again(any_project):
    any_project.write([row("a", 0.4)])
    any_project.night()
    before = any_project.decisions()
    any_project.write([row("a", 1e-9, day=2)])

    assert +any_project.night().rows == {"revision": 1}
    assert "1 to reconsider" in any_project.printed[0]
    assert +any_project.night(reconcile=True).rows == {"duplicate": 1}
    assert any_project.decisions() == before
    [revision] = any_project.published("revisions")
    assert (revision["decision_id"], revision["p_value"]) == (before[0]["decision_id"], 1e-9)


@pytest.mark.ledger_only
def test_only_closed_windows_are_decided_and_a_late_row_joins_the_next(any_project):
    any_project.write([row("a", day=5), row("b", day=6)])
    assert +any_project.night("2024-03-06T23:59").rows == {"decided": 1, "waiting": 1}
    any_project.write([row("late", day=2)], "late.csv")
    assert any_project.night("2024-03-06T23:59").decisions == 0
    any_project.night("2024-03-07")

    found = [
        (d["experiment_id"], d["batch"], d["window_start"][:10], d["late"])
        for d in any_project.decisions()
    ]
    assert found == [
        ("a", 1, "2024-03-05", False),
        ("late", 2, "2024-03-06", True),
        ("b", 2, "2024-03-06", False),
    ]


@pytest.mark.ledger_only
def test_windows_follow_the_time_zone_through_a_clock_change(project):
    project.configure('timezone = "America/New_York"')
    times = {
        "a": "2024-03-10T04:59Z",
        "b": "2024-03-10 00:00",
        "c": "2024-03-11T03:59Z",
        "d": "2024-03-11T04:00Z",
    }
    project.write([row(name, completed_at=time) for name, time in times.items()])
    project.night()

    starts = {name: start[:13] for name, start in project.decided("window_start").items()}
    assert starts == {
        "a": "2024-03-09T05",
        "b": "2024-03-10T05",
        "c": "2024-03-10T05",
        "d": "2024-03-11T04",
    }


@pytest.mark.ledger_only
def test_batch_run_makes_one_batch_of_all_that_has_completed(project):
    project.configure('[defaults]\nbatch = "run"')
    project.write([row("a", day=1), row("b", day=4), row("c", day=9)])
    project.night("2024-03-04T12:00")
    project.night()
    assert project.decided("batch") == {"a": 1, "b": 1, "c": 2}


@pytest.mark.ledger_only
def test_an_as_of_far_in_the_future_is_refused_and_decides_nothing(project):
    project.write([row("a")])
    [failure] = project.night("2062-12-21", fails=True).failures
    assert "over two days ahead" in failure
    assert project.night().decisions == 1


@pytest.mark.ledger_only
def test_a_parameter_that_the_stored_procedure_lacks_is_not_called_a_change(project):
    project.write([row("a")])
    project.night()
    project.configure("[defaults]\nlam = 0.4")
    [failure] = project.night(fails=True).failures
    assert failure.endswith("has no `lam`; remove it")


@pytest.mark.ledger_only
def test_changed_settings_stop_one_family_until_it_is_restarted(any_project):
    any_project.configure('[families.x]\nprocedure = "saffron"\nlam = 0.4\n[families.y]')
    any_project.write([row("a", 1e-6, family="x"), row("b", family="y")])
    any_project.night()
    any_project.configure('[families.x]\nprocedure = "saffron"\nlam = 0.3\n[families.y]')
    any_project.write([row("c", day=2, family="x"), row("d", day=2, family="y")], "next.csv")

    result = any_project.command("run", "--direct")
    assert result.exit_code == 1
    assert "lam was 0.4 and is now 0.3" in result.stdout
    assert set(any_project.decided()) == {"a", "b", "d"}
    assert any_project.listed("status")["families"][0]["state"] == "blocked"

    assert any_project.command("restart", " X", "--reason", "a new lambda").exit_code == 0
    any_project.night(reconcile=True)
    _, fresh = (one for one in any_project.decisions() if one["family"] == "x")
    assert (fresh["experiment_id"], fresh["epoch"], fresh["sequence"], fresh["batch"]) == (
        "c",
        2,
        1,
        1,
    )
    assert fresh["threshold"] == fdrcore.create("saffron", lam=0.3).next_threshold()


@pytest.mark.ledger_only
def test_a_setting_left_out_keeps_its_stored_value(project):
    project.configure('[defaults]\nprocedure = "addis"\nalpha = 0.1\nbatch = "week"')
    project.write([row("a", day=1)])
    project.night()
    project.configure()
    project.write([row("b", day=4), row("c", day=5)])
    project.night()

    found = [(one["procedure"], one["alpha"], one["batch"]) for one in project.decisions()]
    assert found == [("addis", 0.1, 1), ("addis", 0.1, 2), ("addis", 0.1, 2)]


@pytest.mark.ledger_only
def test_a_typo_opens_no_new_budget(project):
    project.configure("[families.Checkout]")
    project.write(
        [row("a", family=" CHECKOUT "), row("b", family="checkout"), row("c", family="chekout")]
    )
    project.night()
    assert project.decided("family") == {"a": "checkout", "b": "checkout"}
    assert "did you mean 'checkout'" in project.quarantine()[0]["reason"]

    project.configure("allow_new_families = true\n[families.Checkout]")
    project.night()
    assert project.decided("family")["c"] == "chekout"
    assert project.quarantine() == []


@pytest.mark.ledger_only
def test_every_row_is_accounted_for(any_project):
    any_project.write([row("old", 0.2)], "old.csv")
    any_project.night("2024-03-02")
    any_project.write(
        [
            row("decided", day=2),
            row("decided", day=2),
            row("decided", day=2, metric="latency", role="guardrail"),
            row("decided", "", day=2, variant="control"),
            row("waiting", day=3),
            row("running", "", completed_at=""),
            row("old", 0.3),
            row("bad", 1.5),
        ]
    )
    summary = any_project.night("2024-03-03")

    expected = {
        "decided": 1,
        "duplicate": 1,
        "context": 2,
        "waiting": 1,
        "running": 1,
        "revision": 1,
        "quarantined": 1,
    }
    assert summary.rows == expected
    [run] = [one for one in any_project.published("runs") if one["run_id"] == summary.run_id]
    assert {name: run[f"rows_{name}"] for name in expected} == expected
    assert (run["rows_read"], run["status"]) == (8, "completed")


def test_a_dry_run_predicts_the_real_run_and_leaves_no_trace(any_project, webhook):
    any_project.configure(f'[teams.red]\nnotify = ["{webhook.url()}"]')
    for seed in (0, 1):  # On no ledger at all, then on one with history.
        any_project.write([*synthetic_rows(40, seed=seed), row(f"bad{seed}", 7)], f"{seed}.csv")
        before = any_project.listed("status"), any_project.published(), len(webhook.attempts)
        dry = any_project.command("run", "--dry-run", "--as-of", "2024-03-20")

        assert dry.exit_code == 0
        assert (
            any_project.listed("status"),
            any_project.published(),
            len(webhook.attempts),
        ) == before
        if seed == 0:
            assert sorted(path.name for path in any_project.folder.iterdir()) == [
                "fdrflow.toml",
                "inbox",
            ]
        real = any_project.command("run", "--direct", "--as-of", "2024-03-20").stdout.splitlines()
        said = dry.stdout.replace("see the digest above", "see `fdrflow quarantine`")
        predicted = [line for line in said.splitlines() if not line.startswith("Dry run")]
        assert predicted == [
            line for line in real if not line.startswith(("Run as", "  Published", "  Sent"))
        ]
        assert any("Ship" in line for line in predicted)
