"""`fdrflow undo`: afterwards, the ledger is as if it had never seen the wrong data."""

import pytest

from fdrflow import night
from fdrflow.model.errors import StorageError
from fdrstore.ledger import tables
from tests.support.histories import METRICS, SNAPSHOTS, look, morning_after, snapshot
from tests.support.project import INBOX, Project, comparable, row, synthetic_rows

pytestmark = pytest.mark.ledger_only


SETTINGS = """allow_new_families = true
[families.family-0]
procedure = "saffron"
[families.family-1]
procedure = "step-down-investing"
"""


def nights():
    rows = synthetic_rows(90, days=9)
    rows += [one | {"variant": "c", "p_value": 0.02, "effect": -1} for one in rows[:15]]
    ends = ("", "2024-03-04", "2024-03-07", "2024-03-10")
    return [[one for one in rows if ends[n] <= one["completed_at"] < ends[n + 1]] for n in range(3)]


def spoilt(rows):
    return [one | {"p_value": 1e-9, "effect": 1} for one in rows]


def undo(project, *arguments, run="last"):
    result = project.command("undo", run, "--reason", "Wrong column", *arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_sound(project):
    verified = project.command("verify")
    assert verified.exit_code == 0, verified.output
    assert comparable(project.published()) == comparable(project.decisions())


def test_after_an_undo_and_a_corrected_file_nothing_differs_from_a_clean_ledger(new_project):
    first, second, third = nights()
    clean, project = new_project(), new_project()
    for one in (clean, project):
        one.configure(SETTINGS)
        one.write(first, "1.csv")
        one.night("2024-03-03")  # Some of its rows wait, and the wrong run decides them.
        (one.folder / "inbox/1.csv").unlink()
    clean.write(second + third)
    clean.night()
    project.write([*spoilt(second), row("stray", 1e-9, day=20)], "2.csv")
    wrong = project.night("2024-03-07")
    project.write(third, "3.csv")
    project.night("2024-03-10")
    (project.folder / "inbox/3.csv").unlink()  # So these can come only from the ledger.
    before = project.decisions()

    undo(project, run=wrong.run_id[:8])

    assert_sound(project)
    kept, retracted = project.decisions(), project.published("retractions")
    assert {one["completed_at"] < "2024-03-03" for one in kept} == {True}
    assert sorted(one["decision_id"] for one in kept + retracted) == sorted(
        one["decision_id"] for one in before
    )
    assert {(one["reason"], one["undone_run_id"]) for one in retracted} == {
        ("Wrong column", wrong.run_id)
    }
    project.write(second, "2.csv")
    project.night()
    assert comparable(project.decisions()) == comparable(clean.decisions())
    assert project.published("revisions") == []
    assert_sound(project)


def test_a_wrong_first_night_is_undone_even_after_a_restart_and_a_revision(tmp_path):
    clean, project = Project(tmp_path / "clean"), Project(tmp_path / "project")
    rows = [row(name, 0.4, effect=1, other=1e-9) for name in "abc"]
    for one in (clean, project):
        one.write(rows)
    project.configure(sources=INBOX + 'columns = { p_value = "other" }')
    project.night()
    project.command("restart", "default", "--reason", "Trying to be rid of them")
    for one in (clean, project):
        one.configure('[defaults]\nprocedure = "lond"')
    assert project.night().rows["revision"] == 3

    undo(project)

    assert project.night().decisions == clean.night().decisions == 3
    assert comparable(project.decisions()) == comparable(clean.decisions())
    assert project.published("revisions") == []
    assert_sound(project)


def test_whoever_heard_a_verdict_hears_that_it_is_taken_back(project, webhook):
    project.configure(
        f'[delivery]\nattempts = 1\n[defaults]\nnotify = "{webhook.url("family")}"\n'
        f'[teams.red]\nnotify = "{webhook.url("red")}"\n'
        f'[teams.blue]\nnotify = "{webhook.url("blue")}"'
    )
    project.write([row("a", 1e-9, effect=1, team="red"), row("b", 0.5, team="blue")])
    project.night()
    undo(project)

    for name in ("family", "red"):
        [item] = webhook.received(name)[1]["digest"]["sections"]["retractions"]["items"]
        assert (item["experiment_id"], item["verdict"], item["reason"]) == (
            "a",
            "ship",
            "Wrong column",
        )
    assert "1 decision was taken back: Wrong column" in webhook.received("blue")[1]["message"]


def test_a_dry_run_shows_the_reach_and_family_narrows_it(project):
    project.write([row(name, 1e-9, effect=1, family=name) for name in "xy"])
    project.night()
    project.write([row("later", day=2, family="x")], "next.csv")
    project.night()
    before = project.decisions()
    first = before[0]["run_id"]

    said = undo(project, "--dry-run", run=first)

    assert "2 decisions of its own, and 1 that came later" in said
    assert "ship: x (x)" in said
    assert (project.decisions(), project.published("retractions")) == (before, [])
    undo(project, "--family", "X", run=first)
    assert set(project.decided()) == {"y"}
    assert "undone already" in undo(project, "--family", "x", run=first)


def watching(folder, settings=""):
    project = Project(folder)
    project.configure(f"{settings}\n{METRICS}", sources=SNAPSHOTS)
    return project


def test_the_digest_that_retracts_a_ship_does_not_also_remind_of_it(tmp_path):
    project = watching(tmp_path)
    project.write([r for name in "xy" for r in look(name, 9, {"b": 0.2}, plan=9, ends=True)])
    project.night(morning_after(9))
    assert project.standings() == {"x": "ship", "y": "ship"}
    assert project.command("resolve", "y", "launched", "--reason", "Yes").exit_code == 0
    assert "Ship b" not in undo(project)


def test_undoing_a_first_look_and_reading_it_again_moves_no_deposit(tmp_path):
    def play(project, undoes):
        summaries = {}
        for day in (1, 3, 4, 5, 10):
            rows = look("a", day, {"b": 0}, plan=10)
            rows += look("x", day, {"b": 0.2}, start=2, plan=10) if day >= 3 else []
            rows += look("done", 4, {"b": 0}, plan=4, ends=True) if day == 4 else []
            project.write(rows, f"{day}.csv")
            summaries[day] = project.night(morning_after(day))
            if day == 5 and undoes:
                undo(project, run=summaries[3].run_id)
                project.night(morning_after(day))
        assert project.standings()["x"] == "ship"
        return snapshot(project)

    assert play(watching(tmp_path / "undone"), True) == play(watching(tmp_path / "clean"), False)


def test_what_an_undone_run_registered_goes_and_what_a_person_registered_stays(tmp_path):
    def play(project, is_wrong):
        if is_wrong:
            project.write([r for n in range(5) for r in look(f"wrong{n}", 1, {"b": 0})])
            wrong = project.night(morning_after(1))
        done = project.command("register", "default", "y", "--as-of", morning_after(1))
        assert done.exit_code == 0, done.output
        if is_wrong:
            undo(project, run=wrong.run_id)
        project.write(look("x", 1, {"b": 0}) + look("y", 40, {"b": 0.1}, start=26, ends=True))
        project.night(morning_after(60))
        return {name: project.decided(name) for name in ("verdict", "threshold")}

    settings = "[defaults]\nregister = true"
    undone = play(watching(tmp_path / "undone", settings), True)
    assert undone == play(watching(tmp_path / "clean", settings), False)
    assert undone["verdict"].keys() == {"x", "y"}


def test_a_resumed_experiment_can_be_undone_and_decided_again(tmp_path):
    project = watching(tmp_path)
    project.write(look("a", 1, {"b": 0}) + look("a", 8, {"b": -0.15}, ends=True), "8.csv")
    project.night(morning_after(8))
    assert project.decided("verdict") == {"a": "roll_back"}
    project.write(look("a", 14, {"b": 0.15}, ends=True), "14.csv")
    project.night(morning_after(14))

    undo(project)

    assert project.decided("verdict") == {"a": "roll_back"}
    assert_sound(project)
    project.night(morning_after(14))
    assert project.decided("verdict") == {"a": "ship"}
    taken_back = sorted(found["verdict"] for found in project.published("retractions"))
    assert taken_back == ["roll_back", "ship"]
    assert_sound(project)


def test_undoing_one_family_reaches_an_experiment_whose_guardrail_it_held(tmp_path):
    project = watching(tmp_path)
    rows = look("a", 9, {"b": 0.2}, plan=9, ends=True)
    project.write([r | {"family": "speed" if r["metric"] == "load_ms" else "growth"} for r in rows])
    run = project.night(morning_after(9))
    assert project.decided("verdict") == {"a": "ship"}
    undo(project, "--family", "speed", run=run.run_id)
    assert project.decisions() == []
    assert_sound(project)


@pytest.mark.parametrize("step", ["pull", "record", "find_shards"])
def test_an_undo_in_the_middle_of_a_run_is_as_if_one_came_after_the_other(
    tmp_path, monkeypatch, step
):
    clean, project = watching(tmp_path / "clean"), watching(tmp_path / "project")
    rows = look("a", 9, {"b": 0.2}, plan=9, ends=True)
    for either in (clean, project):
        either.write([r for r in rows if r["metric"] == "load_ms"], "guardrails.csv")
        first = either.night(morning_after(8))
        either.write([r for r in rows if r["metric"] != "load_ms"], "claims.csv")
    clean.night(morning_after(9))
    usual = getattr(night, step)

    def overtaken(*arguments):
        found = usual(*arguments)
        undo(project, run=first.run_id)
        return found

    with monkeypatch.context() as patched:
        patched.setattr(night, step, overtaken)
        assert "An undo came" in " ".join(project.night(morning_after(9)).remarks)
    project.night(morning_after(9))

    assert project.standings() == {"a": "ship"}
    assert snapshot(project) == snapshot(clean)
    assert_sound(project)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nonsense", "--reason", "x"], "no run has the id 'nonsense'"),
        (["last", "--reason", " "], "--reason is empty"),
        (["last", "--reason", "x", "--family", "defualt"], "did you mean 'default'"),
    ],
)
def test_a_mistake_undoes_nothing(project, arguments, message):
    project.write([row("a")])
    project.night()
    result = project.command("undo", *arguments)
    assert (result.exit_code, len(project.decisions())) == (2, 1)
    assert message in result.stderr


def test_retractions_cannot_be_erased(any_project):
    any_project.write([row("a")])
    any_project.night()
    undo(any_project)
    with pytest.raises(StorageError, match="append-only"), any_project.ledger.write() as ledger:
        ledger.execute(tables.Retractions.__table__.delete())
