"""What people did: actions, reminders, events, and what the launches add up to."""

import math
from datetime import UTC, date, datetime, timedelta

import pytest

import fdrflow
from fdrflow.deliver.events import Happening
from fdrflow.job import Job, parse_as_of
from fdrflow.night import RunListener, run_night
from tests.support.project import INBOX

pytestmark = pytest.mark.ledger_only

CONFIG = '[metrics.orders]\nrole = "primary"\n[metrics.speed]\nmargin = 6\nrequired = false'
SNAPSHOTS = INBOX + 'snapshot = "ds"\neffect_scale = "difference"\n'


def day(number):
    return str(date(2024, 3, 1) + timedelta(days=number))


def looks(days, *, ends=False):
    """Return the first looks of a huge win."""
    named = {"experiment_id": "a", "variant": "b", "metric": "orders", "started_at": day(0)}
    rows = [
        named | {"effect": 8 * math.sqrt(number), "std_error": 1, "ds": day(number)}
        for number in range(1, days + 1)
    ]
    rows[-1]["completed_at"] = day(days) if ends else ""
    return rows


def standing(project, name="a"):
    return next(found for found in project.listed("experiments") if found["experiment_id"] == name)


def result(name, z, *, variant="b", at=1, team="red", **columns):
    return {
        "experiment_id": name,
        "variant": variant,
        "metric": "orders",
        "team": team,
        "completed_at": day(at),
        "control_users": 200,
        "treatment_users": 200,
        "control_mean": 100,
        "treatment_mean": 100 + z,
        "control_variance": 100,
        "treatment_variance": 100,
    } | columns


@pytest.fixture
def front(project):
    project.configure(CONFIG)
    project.write(
        [
            result("win", 6),
            result("second", 5, at=2, team="blue"),
            result("flat", 1),
            result("two", 0.5),
            result("two", 0.2, variant="c"),
            result("harm", -8),
            result("q1", 7, at=3, role="holdout", team=""),
        ]
    )
    project.night()
    return fdrflow.Project(project.path)


def heard(project, as_of):
    """Run a night as the flow would, and return its digest and its events about experiments."""
    events, printed = [], []
    job = Job(project.config, parse_as_of(as_of, project.config))
    assert not run_night(job, None, RunListener(show=printed.append), events.extend).failures
    return "".join(printed), [one for one in events if isinstance(one, Happening)]


def test_one_experiment_has_one_standing_everywhere_from_its_start_to_its_correction(project):
    project.configure(sources=SNAPSHOTS)
    front = fdrflow.Project(project.path)

    def step(rows, as_of, state):
        project.write(rows)
        digest, events = heard(project, day(as_of))
        now = standing(project)
        [published] = project.published("experiments")
        assert {name: published[name] for name in now} == now
        assert project.report_states() == {"a": (state, now["reason"])}
        assert now["reason"] in front.explain("a", verbose=True)
        assert front.explain("a").splitlines()[1].startswith(now["reason"].partition(":")[0])
        assert all(one.standing.reason == now["reason"] for one in events)
        return now, digest, [one.kind for one in events]

    now, digest, events = step(looks(2), 2, "running")
    assert (now["verdict"], digest, events) == ("running", "", [])

    stopped = looks(3, ends=True)
    now, digest, events = step(stopped, 4, "review")
    assert ("Review (1)" in digest, events, len(front.experiments(open=True))) == (
        True,
        ["review"],
        1,
    )

    front.resolve("a", "launched", reason="Legal needs it", by="growth")
    now, digest, events = step(stopped, 5, "review")
    assert (now["action"], now["action_by"], digest, events) == (
        "launched",
        "growth",
        "",
        ["launched"],
    )
    assert front.experiments(open=True).empty
    assert "growth launched b on" in front.explain("a")

    stopped[-1]["effect"] = -9
    now, digest, events = step(stopped, 6, "reconsider")
    assert (now["reconsider"], "Reconsider (1)" in digest, events) == (True, True, ["reconsider"])
    assert list(front.experiments(open=True)["action"]) == ["launched"]


def test_impact_counts_launches_and_not_verdicts(project, front):
    def figures(**scope):
        columns = ["team", "experiments", "shipped", "overridden", "relative_sum"]
        return front.impact(**scope)[columns].round(6).fillna("").to_numpy().tolist()

    assert figures() == [["", 5, 2, 0, 0.11]]
    front.resolve("second", "declined", reason="Too costly")
    front.resolve("flat", "launched", reason="It is simpler")
    assert figures() == [["", 5, 2, 1, 0.07]]
    assert figures(by="team") == [["blue", 1, 0, 0, ""], ["red", 4, 2, 1, 0.07]]
    assert figures(since=day(2), until=day(3)) == [["", 1, 0, 0, ""]]
    assert "q1" in front.impact()["holdout"][0] and "+7" in front.impact()["holdout"][0]
    assert "+7% as measured" in project.command("impact").stdout


def test_actions_are_kept_whole_spend_nothing_and_survive_an_undo(project, front):
    before = project.decisions()
    assert front.resolve("WIN", "launched", reason="Yes", by="a").startswith("Recorded")
    assert "already" in front.resolve("win", "launched", reason="Yes", by="a")
    done = project.command("resolve", "win", "declined", "--reason", "Reverted", "--by", "b")
    assert (done.exit_code, project.decisions()) == (0, before)

    assert project.command("undo", "last", "--reason", "Wrong export").exit_code == 0
    project.night()
    actions = sorted(project.published("actions"), key=lambda one: one["action_at"])
    assert [(one["action"], one["variant"], one["verdict"]) for one in actions] == [
        ("launched", "b", "ship"),
        ("declined", None, "ship"),
    ]
    assert datetime.fromisoformat(actions[0]["action_at"])
    assert standing(project, "win")["action"] == "declined"
    assert project.command("verify").exit_code == 0


@pytest.mark.parametrize(
    ("name", "action", "options", "message"),
    [
        ("wi", "launched", {}, "did you mean 'win'"),
        ("win", "shipped", {}, "say launched or declined"),
        ("win", "launched", {"reason": " "}, "give a reason"),
        ("win", "launched", {"variant": "z"}, "has no arm 'z'"),
        ("two", "launched", {}, "name the variant"),
        ("win", "launched", {"family": "other"}, "has no experiment"),
    ],
)
def test_a_mistake_records_nothing(project, front, name, action, options, message):
    with pytest.raises(fdrflow.UsageError, match=message):
        front.resolve(name, action, **{"reason": "Because"} | options)
    assert set(project.standings("action").values()) == {None}


def test_an_action_stands_while_the_warehouse_is_away(project, front):
    (project.folder / "blocked").write_text("A file is in the way.")
    away = '[warehouse]\nurl = "duckdb:///blocked/w.duckdb"'
    project.path.write_text(project.path.read_text().replace("[warehouse]", away))
    text = front.resolve("win", "launched", reason="Done")
    assert "The next run will publish it, as the warehouse" in text
    assert project.standings("action")["win"] == "launched"


def test_a_team_is_reminded_once_of_what_has_stood_open_for_a_week(project, front):
    front.resolve("second", "launched", reason="Done")
    told = []
    for number in (6, 7, 8, 30):
        project.night(now=datetime.now(UTC) + timedelta(days=number))
        told.append("".join(project.printed))
    assert ["Open for a week (2)" in text for text in told] == [False, True, False, False]
    assert "• win" in told[1] and "• harm" in told[1] and "second" not in told[1]
    assert "which of these you launched" in told[1] and "fdrflow resolve" not in told[1]


def test_explain_is_short_and_the_trail_is_for_those_who_ask(project):
    project.configure(CONFIG)
    arms = {"b": 6, "c": 5.5, "d": 0.4}
    project.write(
        [result("e", z, variant=arm) for arm, z in arms.items()]
        + [result("e", 0.1, variant=arm, metric="speed") for arm in arms]
    )
    project.night()
    short, long = (project.command("explain", "e", *more).stdout for more in ((), ["--verbose"]))
    assert short.splitlines()[1].startswith("Ship b")
    assert len(short.split()) <= 160 < len(long.split())
    [file_hash] = {one["file_hash"] for one in project.published("results")}
    assert "results.csv" in long and file_hash[:12] in long


def test_an_id_that_ran_again_means_the_run_that_asks_something(project):
    project.configure(CONFIG)
    project.write([result("a", 0, at=9, started_at=day(0))])
    project.night(day(10))
    project.write([result("a", 8, at=29, started_at=day(20))])
    project.night(day(30))
    assert "'a (run 2)'" in project.command("resolve", "a", "launched", "--reason", "Won").stdout
