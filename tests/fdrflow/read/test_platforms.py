"""GrowthBook and Statsig as sources, from a key to a note."""

import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

import fdrflow
from fdrflow.deliver.notes import with_note
from fdrstore.sources import http
from tests.support.platforms import KEY, GrowthBook, Statsig, Trial, ago
from tests.support.project import INBOX, Project
from tests.support.project import fdrflow as command

pytestmark = pytest.mark.ledger_only

CONFIG = '[defaults]\nunit = "experiment"\n[metrics.Latency]\nmargin = "5%"\n'
WIN = {"B": (0.08, 0)}
only_growthbook = pytest.mark.parametrize("kind", [GrowthBook])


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


@pytest.fixture(params=[GrowthBook, Statsig])
def kind(request):
    return request.param


@pytest.fixture
def waits(monkeypatch):
    """The seconds that the client slept. They pass on its own clock only."""
    slept = []
    clock = SimpleNamespace(
        sleep=lambda seconds: slept.append(seconds), monotonic=lambda: time.monotonic() + sum(slept)
    )
    monkeypatch.setattr(http, "time", clock)
    http._sent.clear()
    return slept


@pytest.fixture
def serve(kind, project, monkeypatch, waits):
    monkeypatch.setenv("PLATFORM_KEY", KEY)
    with ExitStack() as stack:

        def start(*trials, config=CONFIG, source=""):
            server = stack.enter_context(closing(kind(*trials)))
            project.configure(config, sources=server.source(source))
            return server

        yield start


def test_the_api_gives_the_verdicts_of_an_export_of_the_same_experiments(
    project, serve, kind, tmp_path
):
    serve(*quarter(), Trial("idea", kind="draft"), Trial("bandit", kind="multi-armed-bandit"))
    summary = project.night()
    assert project.standings() == VERDICTS
    assert project.standings("variant")["two"] == "C"
    assert set(project.standings("team").values()) == {"growth@example.com"}
    assert ("1 bandit, 1 draft" if kind is GrowthBook else "2 drafts") in summary.remarks[0]

    exported, rows = Project(tmp_path / "export"), []
    exported.configure(f"{CONFIG}higher_is_better = false", sources=INBOX)
    for trial, metric in ((one, metric) for one in quarter() for metric in ("Revenue", "Latency")):
        common = {"experiment_id": trial.name, "completed_at": ago(20)}
        pairs = [trial.export(metric, arm) for arm in trial.arms]
        if kind is GrowthBook:
            rows += [common | one for one in (pairs[0][0], *(pair[1] for pair in pairs))]
            continue
        for arm, one in ((arm, trial.pulse(metric, arm)) for arm in trial.arms):
            rows.append(
                {
                    "experimentName": trial.name,
                    "experimentEndTs": ago(20),
                    "ds": ago(20),
                    "metric": metric,
                }
                | {"testGroupName": arm, "absoluteDelta": one["absoluteChange"]}
                | {"absoluteDeltaPValue": one["pValue"]}
                | {name: one[name] for name in ("controlMean", "testMean")}
            )
    exported.write(rows)
    exported.night()
    assert exported.standings() == VERDICTS
    assert exported.standings("variant") == project.standings("variant")
    ours, theirs = project.standings("p_value"), exported.standings("p_value")
    assert [ours[name] for name in ("win", "flat")] == pytest.approx(
        [theirs[name] for name in ("win", "flat")]
    )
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


def test_a_thousand_experiments_keep_to_the_rate_and_a_quiet_night_asks_little(
    project, serve, kind
):
    """On GrowthBook the middle pages of results are empty."""
    trials = [Trial(f"e{n}", measured=20 if n % 500 < 60 else None) for n in range(1000)]
    server = serve(*trials)
    summary = project.night()
    assert summary.decisions == 120
    assert "880 ended experiments with no results" in summary.remarks[0]
    assert len(server.requests) <= (30 if kind is GrowthBook else 1010)
    server.requests.clear()
    assert project.night().read == 0
    assert len(server.requests) <= 2


def test_an_experiment_that_changes_between_pages_is_read_as_it_now_is(project, serve):
    trials = [Trial(f"e{n}", kind="draft") for n in range(205)]
    trials[:4] = [Trial("late", WIN, ended=None, measured=25), *(Trial(name) for name in "abc")]
    server, late = serve(*trials), trials[0]

    def meddle(path, query):
        if path == "/experiments" and "1" not in query.get(
            "page", (query.get("offset") == ["0"] and "1") or ""
        ):
            server.before = lambda *_: None
            late.change(ended=20, measured=20)
            del server.trials[50]

    server.before = meddle
    project.night()
    assert project.standings() == {"late": "ship"} | dict.fromkeys("abc", "inconclusive")


def test_a_busy_or_failing_server_is_waited_for(project, serve, waits):
    server = serve(Trial("win", WIN))
    answers = [(429, {}, {"Retry-After": "37"}), (503, {}, {})]
    server.before = lambda *_: answers and answers.pop(0)
    project.night()
    assert (waits, project.standings()) == ([37, 4], {"win": "ship"})


@pytest.mark.parametrize("kind", [Statsig])  # It calls no metric a guardrail.
@pytest.mark.parametrize(("other", "verdict"), [("", "ship"), ("gone.parquet", "waiting")])
def test_a_platform_that_is_away_holds_back_no_result_that_it_gave(project, serve, other, verdict):
    """Another source that cannot be read may still have its guardrails."""
    server = serve(Trial("win", WIN), config='[defaults]\nunit = "experiment"\n', source=INBOX)
    project.night(ago(19.5))
    assert project.standings() == {"win": "waiting"}
    server.before = lambda *_: (500, {}, {})
    if other:
        (project.folder / "inbox" / other).write_bytes(b"PAR1")
    project.night(ago(18), fails=True)
    assert project.standings() == {"win": verdict}


def test_a_pull_that_fails_part_way_decides_nothing_and_loses_nothing(project, serve):
    server = serve(*quarter())
    server.before = lambda path, query: (
        (500, {}, {}) if path == "/fact-metrics" or query.get("test") == ["gC"] else None
    )
    assert "answered 500" in project.night(fails=True).failures[0]
    assert project.standings() == {}
    server.before = lambda *_: None
    project.night()
    assert project.standings() == VERDICTS


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, {"experiments": [{"id": 1}], "data": [{}]}, {}), "is not as its API is documented"),
        ((400, {"message": "x" * 190 + KEY}, {}), "answered 400"),
        ((429, {}, {"Retry-After": "86400"}), "answered 429"),
        (None, "gave no answer in 0.5 s"),
        ("key", "the key is wrong"),
        ("elsewhere", "the key is sent nowhere else"),
    ],
)
def test_a_failure_is_clear_and_shows_no_key(project, serve, webhook, monkeypatch, answer, message):
    server = serve(source="timeout_seconds = 0.5" if answer is None else "")
    if answer == "key":
        monkeypatch.setenv("PLATFORM_KEY", KEY + "x")
    if answer == "elsewhere":
        answer = 307, {}, {"Location": f"http://{webhook.address}/experiments"}
    server.before = lambda *_: answer or time.sleep(2)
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


def test_many_notes_keep_to_the_rate(project, serve, kind, waits):
    server, times = serve(*(Trial(f"e{n}") for n in range(70)), source="write_back = true"), []
    server.before = lambda *_: times.append((http.time.monotonic(), server.requests[-1][0]))
    project.night()
    limited = [at for at, method in times if kind is GrowthBook or method != "get"]
    assert len(limited) >= 70
    assert min(later - at for at, later in zip(limited, limited[60:], strict=False)) >= 60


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
