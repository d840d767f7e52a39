"""The outbox, against real listeners."""

import json
import re
from datetime import UTC, datetime

import pytest

from fdrflow.deliver import events
from fdrflow.deliver.messages import as_text
from fdrflow.job import Job
from fdrflow.model.records import Decision
from fdrflow.night import RunListener, run_night
from tests.support.listeners import HANG, Webhook, free_port
from tests.support.project import row, synthetic_rows

pytestmark = pytest.mark.ledger_only


ONE_TRY = "[delivery]\nattempts = 1\ntimeout_seconds = 3\n"


def named(body, section):
    items = body["digest"]["sections"].get(section, {}).get("items", [])
    return sorted(item["experiment_id"] for item in items)


def test_a_destination_gets_one_digest_for_many_nights_and_families(project, webhook, monkeypatch):
    monkeypatch.setenv("SAME_HOOK", webhook.url() + "\n")
    project.configure(
        f'[defaults]\nnotify = ["{webhook.url()}"]\n[teams.red]\nnotify = "${{SAME_HOOK}}"'
    )
    project.write([*synthetic_rows(60), row("bad", "x")])
    summary = project.night()

    [body] = webhook.received()
    sections = body["digest"]["sections"]
    assert body["digest"]["decided"] == 60
    assert sections["ship"]["count"] == summary.verdicts["ship"] == summary.discoveries > 0
    assert sections["roll_back"]["count"] == summary.verdicts["roll_back"] > 0
    assert named(body, "quarantine") == ["bad"]
    assert project.printed == []
    project.night()
    assert len(webhook.attempts) == 1


def test_a_team_hears_only_of_its_own_rows_in_every_family(project, webhook):
    project.configure(
        f'[families.x]\nnotify = ["{webhook.url("x")}"]\n[families.y]\n'
        f'[teams.Red]\nnotify = ["{webhook.url("red")}"]\n'
        f'[teams.idle]\nnotify = ["{webhook.url("idle")}"]'
    )
    project.write(
        [
            row("red-x", 1e-9, family="x", team="red", effect=1),
            row("red-y", 1e-9, family="y", team=" RED", effect=1),
            row("red-bad", "?", family="y", team="red"),
            row("blue-x", 1e-9, family="x", team="blue", effect=1),
            row("blue-bad", "n.s.", family="x", team="blue"),
        ]
    )
    project.night()

    [red], [x] = webhook.received("red"), webhook.received("x")
    assert (named(red, "ship"), named(red, "quarantine")) == (["red-x", "red-y"], ["red-bad"])
    assert "blue" not in str(red)
    assert red["digest"]["decided"] == 2
    assert named(x, "ship") == ["blue-x", "red-x"]
    assert webhook.received("idle") == []
    assert "red-y" in project.printed[0] and "red-x" not in project.printed[0]


def test_a_family_can_ask_for_discoveries_only(project, webhook):
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]\ndiscoveries_only = true')
    project.write([row("near", 0.04), row("bad", "x")])
    project.night()
    assert webhook.attempts == []
    assert project.listed("status")["undelivered"] == []

    project.write([row("win", 1e-12, day=2, effect=1), row("near-2", 0.04, day=2)], "next.csv")
    project.night()
    [body] = webhook.received()
    assert list(body["digest"]["sections"]) == ["ship"]


@pytest.mark.parametrize("answer", [429, 500, HANG])
def test_a_failing_webhook_loses_nothing_and_blocks_nothing(any_project, webhook, answer):
    hooks = f'["{webhook.url("down")}", "{webhook.url("up")}"]'
    any_project.configure(
        f'{ONE_TRY}[defaults]\nnotify = {hooks}\n[operators]\nnotify = "{webhook.url("ops")}"'
    )
    any_project.write([row("a", 1e-9, effect=1)])
    webhook.answers["down"] = answer

    assert any_project.command("run", "--direct").exit_code == 1
    assert len(webhook.received("up")) == len(any_project.published()) == 1
    [alert] = webhook.received("ops")
    assert "the digest for the json URL of [defaults]" in alert["message"]
    [owed] = any_project.listed("status")["undelivered"]
    assert owed["attempts"] == 1
    assert owed["last_error"] and (answer == HANG or str(answer) in owed["last_error"])
    assert owed["last_error"] in any_project.command("status").stdout

    del webhook.answers["down"]
    any_project.night()
    refused, delivered = (body for path, body in webhook.attempts if path == "down")
    assert delivered == refused
    assert len(webhook.received("up")) == 1
    assert any_project.listed("status")["undelivered"] == []


def test_a_passing_failure_is_retried_within_the_run(project, webhook):
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    project.write([row("a")])
    webhook.answers["hook"] = [503]
    assert project.night().digests == 1
    first, second = (body["id"] for _, body in webhook.attempts)
    assert first == second


def test_an_id_never_covers_different_news(project, webhook):
    project.configure(f'{ONE_TRY}[defaults]\nnotify = ["{webhook.url()}"]')
    webhook.answers["hook"] = [500]
    project.write([row("a", 1e-9, effect=1)])
    project.night(fails=True)
    project.write([row("b", 1e-9, day=2, effect=1)], "next.csv")
    project.night()

    refused, repeated, new = (body for _, body in webhook.attempts)
    assert (repeated["id"], named(repeated, "ship")) == (refused["id"], ["a"])
    assert new["id"] != refused["id"] and named(new, "ship") == ["b"]


def test_a_corrected_url_inherits_what_the_wrong_one_was_owed(project, webhook):
    def configure(second):
        project.configure(f'{ONE_TRY}[defaults]\nnotify = ["{webhook.url("kept")}", "{second}"]')

    configure(f"json://127.0.0.1:{free_port()}/typo")
    project.write([row("a", 1e-9, effect=1)])
    project.night(fails=True)
    configure(webhook.url("mended"))
    project.night()

    assert [named(body, "ship") for body in webhook.received("mended")] == [["a"]]
    assert len(webhook.received("kept")) == 1


def test_a_token_is_hidden_and_a_family_named_in_the_url_is_not(project):
    url = f"json://127.0.0.1:{free_port()}/checkout/s3cr3t-t0ken"
    project.configure(f'{ONE_TRY}[families.checkout]\nnotify = ["{url}"]')
    project.write([row("a", family="checkout")])
    [failure] = project.night(fails=True).failures

    assert "[families.checkout]" in failure
    stored = b"".join(path.read_bytes() for path in project.folder.glob("*.*db*") if path.is_file())
    assert b"families.checkout" in stored
    assert b"s3cr3t" not in stored + failure.encode()


def test_failures_go_to_operators_alone(project, webhook):
    project.configure(
        f'[defaults]\nnotify = ["{webhook.url()}"]\n'
        f'[operators]\nnotify = ["{webhook.url("ops")}"]\n'
        '[[sources]]\npath = "nowhere.csv"'
    )
    project.write([row("a")])
    project.night(fails=True)

    [alert], [digest] = webhook.received("ops"), webhook.received()
    assert alert["title"] == "fdrflow: 1 failure"
    assert "nowhere.csv does not exist" in alert["message"]
    assert "nowhere" not in str(digest)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("${NOT_SET_ANYWHERE}", "NOT_SET_ANYWHERE"),
        ("nothing://s3cr3t-t0ken/x", "not a URL that Apprise"),
    ],
)
def test_an_unusable_destination_is_refused_before_anything_is_decided(project, url, message):
    project.configure(f'[teams.red]\nnotify = ["{url}"]')
    project.write([row("a")])
    result = project.command("run", "--direct")

    assert result.exit_code == 2
    assert "teams.red.notify[1]" in result.stderr and message in result.stderr
    assert "s3cr3t" not in result.output
    assert not (project.folder / "state.db").exists()


def win_on(project, night, **expected):
    project.write([row(f"win-{night}", 1e-9, day=night, effect=1)])
    return project.night(**expected)


@pytest.mark.parametrize("dead", [",dead@example.com", "&cc=dead@example.com"])
def test_a_dead_address_costs_the_others_nothing(project, mailbox, dead):
    url = mailbox.url(f"a@example.com,z@example.com{dead}")
    project.configure(f'{ONE_TRY}[defaults]\nnotify = "{url}"')
    mailbox.refusals["dead@example.com"] = "550 No such user"

    def heard(name):
        theirs = (one for one in mailbox.messages if one["To"] == f"{name}@example.com")
        return [re.findall(r"win-\d", one.get_body().get_content()) for one in theirs]

    for night in (1, 2, 3):
        win_on(project, night, fails=True)
    assert heard("a") == heard("z") == [["win-1"], ["win-2"], ["win-3"]]
    owed = project.listed("outbox")
    assert [(one["address"], one["state"]) for one in owed if one["address"]] == [
        ("dead@example.com", "owed")
    ] * 3

    mailbox.refusals.clear()
    ids = [part for one in owed if one["address"] for part in ("--resend", one["id"])]
    assert project.command("outbox", *ids).exit_code == 0
    assert heard("dead") == heard("a") == [["win-1"], ["win-2"], ["win-3"]]


def test_a_digest_that_is_refused_for_good_is_set_aside_and_later_ones_go_on(project, webhook):
    project.configure(
        f'[defaults]\nnotify = "{webhook.url()}"\n[operators]\nnotify = "{webhook.url("ops")}"'
    )
    webhook.answers["hook"] = [400]
    win_on(project, 1, fails=True)
    win_on(project, 2)
    [alert] = webhook.received("ops")
    assert "HTTP 400" in alert["message"] and "fdrflow outbox" in alert["message"]
    assert [named(body, "ship") for body in webhook.received()] == [["win-2"]]

    warehouse, aside = sorted(project.listed("outbox"), key=lambda one: one["state"])
    for key in (warehouse["id"], "nonesuch"):
        assert project.command("outbox", "--drop", key).exit_code == 2
    assert project.command("outbox", "--drop", aside["id"]).exit_code == 0
    assert project.listed("status")["undelivered"] == []


@pytest.mark.parametrize(("limit", "count"), [(300, 4), (2000, 40), (20_000, 60)])
def test_what_must_be_rolled_back_is_never_the_part_that_is_cut(project, limit, count):
    wins = [row(f"win-{n}", 1e-12, effect=1) for n in range(40)]
    project.write([*wins, *(row(f"harm-{n}", 1e-12, effect=-1) for n in range(count))])
    kept = []
    run_night(Job(project.config, datetime.now(UTC)), None, RunListener(keep_digest=kept.append))
    text = as_text(kept[0], limit)
    assert len(text) <= limit
    assert len(set(re.findall(r"harm-\d+", text))) == count


def test_teams_gets_a_whole_card_with_a_blank_line_between_items(project, request):
    request.addfinalizer((webhook := Webhook(tls=True)).close)
    project.configure(f'[defaults]\nnotify = "workflow://{webhook.address}/flow/sign?verify=no"')
    project.write([row(f"{'長' * 70}{n}", 1e-12, effect=(-1) ** n) for n in range(120)])
    project.night()
    [(_, card)] = webhook.accepted
    text = card["attachments"][0]["content"]["body"][-1]["text"]
    assert 10_000 < len(json.dumps(card)) < 28_000
    assert "Digest" in text[-60:] and "\n•" not in text.replace("\n\n•", "")


@pytest.mark.parametrize("ending", ["undo", "source", "retraction"])
def test_a_withheld_ship_goes_to_whoever_missed_it_once_its_doubt_ends(project, webhook, ending):
    project.configure(
        f'{ONE_TRY}[defaults]\nnotify = ["{webhook.url("up")}", "{webhook.url("down")}"]'
    )
    won, emitted = [row("a", 1e-9, effect=1)], []

    def night():
        job = Job(project.config, datetime(2024, 4, 1, tzinfo=UTC), emits_events=True)
        run_night(job)
        return job

    def ships():
        events.emit(night(), emitted.extend)
        heard = (
            [name for body in webhook.received(path) for name in named(body, "ship")]
            for path in ("up", "down")
        )
        return *heard, [one.experiment_id for one in emitted if type(one) is Decision]

    webhook.answers = {"down": 503}
    project.write(won)
    decider = night()
    webhook.answers = {}
    project.write([row("a", 0.9, effect=1)])
    corrector = night()
    assert ships() == (["a"], [], [])
    assert project.listed("outbox") == []

    if ending != "source":
        undone = corrector if ending == "undo" else decider
        assert project.command("undo", undone.run_id, "--reason", "Wrong").exit_code == 0
    project.write(won)

    # A retracted ship is decided and told anew, and the withheld one is void.
    assert ships() == ships() == (["a"] * (1 + (ending == "retraction")), ["a"], ["a"])
