"""`fdrflow undo`: afterwards, the ledger is as if it had never seen the wrong data."""

import pytest

from fdrflow.model.errors import StorageError
from fdrstore.ledger import tables
from tests.support import old_ledgers
from tests.support.project import INBOX, Project, comparable, row, synthetic_rows

pytestmark = pytest.mark.ledger_only


SETTINGS = """allow_new_families = true
[families.family-0]
procedure = "saffron"
[families.family-1]
procedure = "step-down-investing"
directions = "separate"
combine = "simes"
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


def test_a_released_ledger_is_undone_and_decided_again(any_project, webhook, monkeypatch):
    monkeypatch.setenv("FIXTURE_HOOK", webhook.url())
    stored = old_ledgers.load(any_project, "0001")
    last = max(any_project.decisions(), key=lambda one: one["decided_at"])["run_id"]
    theirs = [one for one in any_project.decisions() if one["run_id"] == last]

    undo(any_project)

    assert len(any_project.decisions()) == len(stored) - len(theirs) > 0
    any_project.night()
    again = {one["decision_id"]: one for one in any_project.decisions()}
    for one in comparable(theirs):
        # The migration works intervals out without SciPy, so their last digit can differ.
        ends = {end: pytest.approx(one[end], rel=1e-12) for end in ("effect_low", "effect_high")}
        assert comparable([again[one["decision_id"]]]) == [one | ends]
    assert_sound(any_project)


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
    any_project.night()
    for table in (tables.retractions, tables.decisions, tables.batches):
        with pytest.raises(StorageError, match="append-only"), any_project.ledger.write() as ledger:
            ledger.execute(table.delete())
