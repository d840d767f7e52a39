"""GrowthBook and Statsig as sources, from a key to a note."""

import time
from collections import Counter

import pytest

import fdrflow
from fdrflow.deliver.notes import with_note
from fdrstore.sources import http
from tests.support.platforms import CONFIG, KEY, WIN, GrowthBook, Statsig, Trial, ago
from tests.support.project import fdrflow as command

pytestmark = pytest.mark.ledger_only
only_growthbook = pytest.mark.parametrize("kind", [GrowthBook])
only_statsig = pytest.mark.parametrize("kind", [Statsig])


def quarter():
    return [
        Trial("win", WIN),
        Trial("huge", {"B": (0.5, 0)}),
        Trial("flat"),
        Trial("slow", {"B": (0, 0.15)}),
        Trial("two", {"B": (0.12, 0.15), "C": (0.08, 0)}),
        Trial("bayes", WIN, engine="bayesian"),
        Trial("bayes-flat", engine="bayesian"),
        Trial("watched", {"B": (0.12, -0.02)}, engine="sequential"),
    ]


VERDICTS = dict.fromkeys(("win", "huge", "two", "bayes", "watched"), "ship") | {
    "slow": "roll_back",
    "flat": "inconclusive",
    "bayes-flat": "inconclusive",
}


def test_a_quarters_experiments_get_their_verdicts(project, serve, kind):
    serve(*quarter(), Trial("idea", kind="draft"), Trial("bandit", kind="multi-armed-bandit"))
    summary = project.night()
    assert project.standings() == VERDICTS
    assert project.standings("variant")["two"] == "C"
    assert set(project.standings("team").values()) == {"growth@example.com"}
    assert ("1 bandit, 1 draft" if kind is GrowthBook else "2 drafts") in summary.remarks[0]
    assert project.command("verify").exit_code == 0


def test_init_writes_a_configuration_that_needs_only_a_key(serve, kind, tmp_path, monkeypatch):
    server, folder = serve(Trial("win", WIN)), tmp_path / "new"
    assert "Next: cd" in command("init", folder, "--from", kind.format).stdout
    path = folder / "fdrflow.toml"
    path.write_text(path.read_text().replace(fdrflow.config.keys.APIS[kind.format], server.address))
    variable = f"{kind.format.upper()}_API_KEY"
    assert variable in command("check", "--config", path).stderr
    monkeypatch.setenv(variable, KEY)
    checked = command("check", "--config", path)
    assert (checked.exit_code, "from 1 experiment" in checked.stdout) == (0, True)
    assert "compares 'B' with the control 'Old'" in checked.stdout


def test_a_running_experiment_is_watched_until_it_ends(project, serve):
    harmful = Trial("bad", {"B": (-0.15, 0)}, started=6, ended=None, measured=2, planned=14)
    fresh = Trial("fresh", started=1, ended=None, measured=None)
    serve(harmful, fresh)
    project.night()
    assert project.standings("advice") == {"bad": "stop_harm"}
    harmful.change(ended=0, measured=0)
    project.night(now=ago(-1))
    assert project.standings() == {"bad": "roll_back"}


@pytest.mark.parametrize("ended", [20, None])
def test_a_guardrail_with_no_result_holds_the_ship(project, serve, ended):
    trial = Trial("a", {"B": (0.3, 0)}, started=30, ended=ended, planned=60, lacks="Latency")
    serve(trial)
    project.night()
    assert project.standings()["a"] == ("waiting" if ended else "running")
    trial.change(lacks=None)
    project.night(now=ago(-1))
    assert project.standings() == {"a": "ship"}, project.standings("reason")


def test_results_from_before_the_end_are_waited_for_and_then_taken(project, serve, monkeypatch):
    serve(Trial("recent", started=15, ended=1, measured=4), Trial("old", ended=20, measured=24))
    project.night()
    assert project.standings() == {"recent": "running", "old": "inconclusive"}
    project.night(now=ago(-3))
    assert project.standings()["recent"] == "inconclusive"


def test_tags_choose_the_family_and_a_later_tag_gives_no_second_chance(project, serve):
    trial = Trial("a", tags=("Checkout", "q3"))
    serve(trial, config=f"{CONFIG}[families.checkout]\n[families.search]")
    project.night()
    trial.change(tags=("search",))
    project.night(reconcile=True)
    assert project.standings("family") == {"a": "checkout"}
    assert len(project.decisions()) == 1


@only_growthbook
def test_a_project_is_a_family_and_a_new_phase_is_a_new_experiment(project, serve):
    serve(Trial("a", phases=2), config=f"{CONFIG}[families.web]")
    project.night()
    assert project.standings("family") == {"a (phase 2)": "web"}


def test_a_quiet_night_asks_only_for_the_list(serve, reading):
    server = serve(*quarter())
    assert reading.rows()
    server.requests.clear()
    assert reading.rows() == []
    assert {path for _, path in server.requests} <= {"/experiments", "/metric-groups"}


def test_a_deletion_between_two_pages_hides_no_experiment(serve, reading):
    drafts = [Trial(f"e{number}", kind="draft") for number in range(100)]
    server = serve(*drafts, Trial("last"))

    def delete_one(path, query):
        if len(server.trials) == 101 and (
            query.get("offset") == ["100"] or query.get("page") == ["2"]
        ):
            del server.trials[0]

    server.before = delete_one
    assert {row.experiment_id for row in reading.rows()} == {"last"}


def test_a_busy_or_failing_server_is_waited_for(serve, reading, waits):
    server = serve(Trial("win", WIN))
    answers = [(429, {}, {"Retry-After": "37"}), (503, {}, {})]
    server.before = lambda *_: answers and answers.pop(0)
    assert (len(reading.rows()), waits) == (2, [37, 8])


@only_growthbook
def test_growthbook_is_asked_at_most_60_times_a_minute(serve, reading):
    server, times = serve(*(Trial(f"e{number}", measured=None) for number in range(70))), []
    server.before = lambda *_: times.append(http.time.monotonic())
    reading.rows()
    assert min(later - at for at, later in zip(times, times[60:], strict=False)) >= 60


@only_statsig
@pytest.mark.slow
def test_a_first_pull_of_1500_arms_keeps_to_the_stricter_limit_and_loses_nothing(serve, reading):
    trials = [Trial(f"e{number}", dict.fromkeys("BCDEF", (0, 0))) for number in range(300)]
    for trial in trials:
        trial.statistics = trials[0].statistics
    server, times = serve(*trials), []

    def limit(path, query):
        times.append(now := http.time.monotonic())
        limits = (100, 10), (900, 900)
        assert all(len(times) <= most or now - times[-most - 1] > span for most, span in limits)

    server.before = limit
    first = reading.rows()
    assert "140 ended experiments will be read by later runs" in reading.pull.remarks[0]
    second = reading.rows()
    assert reading.pull.failures == reading.pull.remarks == []
    assert len({(row.experiment_id, row.variant, row.metric) for row in first + second}) == 3000
    assert len(times) == 1506


def test_a_pull_that_fails_part_way_keeps_whole_experiments_and_goes_on_next_time(serve, reading):
    server = serve(Trial("first"), Trial("two", {"B": (0, 0), "C": (0, 0)}), Trial("last"))
    server.before = lambda path, query: (
        (429, {}, {}) if path.endswith("two/results") or query.get("test") == ["gC"] else None
    )
    assert {row.experiment_id for row in reading.rows()} == {"first"}
    assert "answered 429" in reading.pull.failures[0]
    server.before = lambda *_: None
    assert Counter(row.experiment_id for row in reading.rows()) == {"two": 4, "last": 2}


@only_growthbook
def test_a_server_that_is_too_old_is_told_so(serve, reading):
    serve().before = lambda *_: (404, {"message": "Unknown API endpoint"}, {})
    with pytest.raises(fdrflow.Error, match=r"needs GrowthBook 4\.4"):
        reading.rows()


def test_an_address_without_its_version_is_not_called_a_wrong_key(project, serve, reading):
    server = serve()
    project.configure(sources=server.source().replace(server.root, ""))
    with pytest.raises(fdrflow.Error, match="including its version"):
        reading.rows()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, {"experiments": [{"id": 1}], "data": [{}]}, {}), "is not as its API is documented"),
        ((400, {"message": "x" * 190 + KEY}, {}), "answered 400"),
        ((429, {}, {"Retry-After": "86400"}), "answered 429"),
        (None, "raise its `timeout_seconds`"),
        ("key", "the key is wrong"),
        ("elsewhere", "the key is sent nowhere else"),
    ],
)
def test_a_failure_is_clear_and_shows_no_key(project, serve, webhook, monkeypatch, answer, message):
    server = serve(source="timeout_seconds = 0.05" if answer is None else "")
    if answer == "key":
        monkeypatch.setenv("PLATFORM_KEY", KEY + "x")
    if answer == "elsewhere":
        answer = 307, {}, {"Location": f"http://{webhook.address}/experiments"}
    server.before = lambda *_: answer or time.sleep(0.3)
    [failure] = project.night(fails=True).failures
    assert message in failure and server.format in failure
    assert KEY[:9] not in failure + str(project.published("runs"))
    assert KEY[:9].encode() not in b"".join(
        one.read_bytes() for one in project.folder.glob("state.db*") if one.is_file()
    )


def test_notes_keep_what_people_wrote_follow_the_verdict_and_are_safe_to_repeat(project, serve):
    win, running = Trial("win", WIN), Trial("on", started=6, ended=None, measured=2)
    server = serve(win, running, source="write_back = true")
    server.before = lambda path, query: (500, {}, {}) if path.endswith("win") else None
    assert "the notes for" in project.night(fails=True).failures[0]
    server.before = lambda *_: None
    project.night()
    reason = project.standings("reason")["win"]
    assert win.description.startswith("What people wrote.\n\n[fdrflow] Ship")
    assert reason[-30:] in win.description
    assert running.description == "What people wrote."

    win.change(description=f"{win.description} And more.", arms={"B": (0, 0)})
    project.night(reconcile=True)
    assert win.description.count("[fdrflow] Reconsider") == win.description.count("[fdrflow]") == 1
    assert win.description.endswith(" And more.")
    project.night()
    assert sum(method != "get" for method, _ in server.requests) == 2


def test_turning_write_back_on_notes_the_verdicts_that_exist(project, serve):
    server = serve(win := Trial("win", WIN))
    project.night()
    assert "[fdrflow]" not in win.description
    project.configure(CONFIG, sources=server.source("write_back = true"))
    project.night()
    assert "[fdrflow] Ship" in win.description


def test_a_full_description_is_left_alone():
    assert len(with_note("x" * 900, "y" * 500, 1000)) == 1000
    with pytest.raises(fdrflow.Error, match="no room"):
        with_note("x" * 990, "Ship.", 1000)


def test_a_launch_is_the_action_and_answers_only_a_ship_of_that_arm(project, serve, kind):
    trials = [
        Trial("win", WIN),
        Trial("bad", {"B": (-0.1, 0)}, launched="B"),
        Trial("flat", launched="Old"),
    ]
    trials[0].launched = "B"
    serve(*trials)
    for _ in range(2):
        project.night()
    assert project.standings("action") == {"win": "launched", "bad": "launched", "flat": "declined"}
    assert [one["experiment_id"] for one in project.listed("experiments", "--open")] == ["bad"]
    assert [one["action_by"] for one in project.published("actions")] == [kind.format] * 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('api = "https://x/v1"\napi_key = "k"', "`api` needs"),
        ('format = "statsig"\napi = "https://k@x/v1"\napi_key = "k"', "with no key in it"),
        (
            'format = "statsig"\napi = "https://x/v1"\napi_key = "k"\nbaseline = "a"',
            "does not apply",
        ),
        ('path = "inbox"\nwrite_back = true', "does not apply"),
        ('block = "a"', "needs either `table` or `query`"),
    ],
)
def test_keys_that_make_no_sense_are_refused(project, keys, message):
    project.configure(sources=f"[[sources]]\n{keys}")
    with pytest.raises(fdrflow.UsageError, match=message):
        fdrflow.Project(project.path)
