"""How a digest reads on each channel. Every service's addresses are pointed at loopback."""

import html
import json
import logging
import re
from contextlib import closing

import pytest

from fdrflow.deliver import channels
from fdrflow.job import Job, parse_as_of
from fdrflow.model.links import panel_link
from fdrflow.night import run_night
from tests.support.listeners import Webhook
from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only


HOSTILE = (
    "<!channel> <@U1> @everyone [x](https://a.example) www.b.example <script>x</script> "
    "\x1b[31m*bold*\r\nBcc: c@example.com"
)


@pytest.fixture
def chat(webhook, monkeypatch):
    from apprise.plugins.discord import NotifyDiscord
    from apprise.plugins.slack import NotifySlack

    monkeypatch.setattr(NotifySlack, "webhook_url", f"http://{webhook.address}/slack")
    monkeypatch.setattr(NotifyDiscord, "notify_url", f"http://{webhook.address}/discord")
    return {
        "slack": "slack://TAAAAAAAA/BAAAAAAAA/aaaaaaaaaaaaaaaaaaaaaaaa",
        "discord": f"discord://{'1' * 18}/{'a' * 64}",
    }


@pytest.fixture
def alerting(webhook, monkeypatch):
    from apprise.plugins import jira, opsgenie, pagerduty, splunk

    stand_in = f"http://{webhook.address}/alerts"
    for regions in (
        opsgenie.OPSGENIE_API_LOOKUP,
        jira.JIRA_API_LOOKUP,
        pagerduty.PAGERDUTY_API_LOOKUP,
    ):
        for region in regions:
            monkeypatch.setitem(regions, region, stand_in)
    monkeypatch.setattr(splunk.NotifySplunk, "notify_url", stand_in)
    webhook.reply = b'{"requestId": "1"}'
    return {
        "opsgenie": "opsgenie://aaaaaaaa/",
        "jira": "jira://aaaaaaaa/",
        "pagerduty": "pagerduty://aaaaaaaa@bbbbbbbb/",
        "splunk": "splunk://route@aaaaaaaa/",
    }


def failing_night(project, url):
    missing = '[[sources]]\nurl = "sqlite:///absent/results.db"\ntable = "results"'
    project.configure(f'[delivery]\nattempts = 1\n[operators]\nnotify = ["{url}"]', sources=missing)
    return project.night(fails=True)


def night_of(project, url, rows, *, fails=False):
    project.configure(f'[defaults]\nnotify = ["{url}"]')
    project.write(rows)
    return project.night(fails=fails)


def severity_of(alert):
    return alert.get("priority") or alert.get("message_type") or alert["payload"]["severity"]


def busy_night():
    kinds = {"ship": (1e-12, 1), "back": (1e-12, -1), "review": (1e-12, ""), "bad": ("x", 1)}
    rows = [
        row(f"{kind}-{n}-{'x' * 60}", p, effect=e)
        for kind, (p, e) in kinds.items()
        for n in range(60)
    ]
    return [row("near", 0.04, family="other"), *rows]


def chat_text(body):
    return body["content"] if "content" in body else body["attachments"][0]["text"]


def test_the_digest_leads_with_what_to_act_on_and_explains_near_misses(project):
    project.write([row("old", 0.3)], "old.csv")
    project.night()
    project.write(
        [
            row("bad", "n.s.", day=2),
            row("old", 0.2),
            row("near", 0.02, day=2, effect=0.5),
            row("unsure", 1e-9, day=2),
            row("worse", 1e-9, day=2, effect=0.5, higher_is_better="false"),
            row("better", 1e-9, day=2, effect=0.5),
            row("flat", 0.9, day=2),
        ]
    )
    project.night()

    [text] = project.printed
    headings = re.findall(r"^(\w[\w ]+) \(1\)$", text, re.MULTILINE)
    assert headings == [
        "Ship",
        "Roll back",
        "Review",
        "Near misses",
        "Rows to fix",
        "Changed after the decision",
        "Warnings",
    ]
    needed = project.standings("needed_effect")["near"]
    assert f"• near (default): effect +0.5, and it needed {needed:+.3g}.\nDo not ship" in text
    assert "\n5 experiments decided.\n" in text
    assert "flat" not in text


def test_a_digest_names_an_arm_once_and_a_correction_in_plain_words(project):
    flat = row("near", 0.9, effect=0.1, variant="c")
    project.write([row("near", 0.01, effect=0.5, variant="b"), flat])
    assert "Read      2 rows\n  Decided   1 experiment " in project.night().as_text()
    assert "• near / b (default): effect +0.5, and it needed" in project.printed[-1]

    project.write([row("near", 0.02, effect=0.4, variant="b"), flat])
    project.night()
    assert "(default): its result was corrected from +0.5 to +0.4." in project.printed[-1]


def test_a_correction_is_told_as_a_relative_lift_where_there_is_one(project):
    arms = {"control_users": 1000, "treatment_users": 1000, "control_conversions": 100}
    for conversions in (104, 98):
        project.write([row("flat", "", treatment_conversions=conversions, **arms)])
        project.night()
    assert "• flat (default): its result was corrected from +4% to -2%." in project.printed[-1]


@pytest.mark.parametrize(("service", "limit"), [("slack", 3000), ("discord", 2000)])
def test_a_chat_digest_fits_one_message_and_says_what_it_left_out(
    project, webhook, chat, service, limit
):
    project.configure(f'[defaults]\nnotify = ["{chat[service]}"]')
    project.write([one for one in busy_night() if not one["experiment_id"].startswith("back-")])
    project.night()

    [(_, body)] = webhook.accepted
    text = chat_text(body)
    assert len(text) <= limit
    shown = text.count("• ship-")
    assert shown > 0
    assert f"… {60 - shown} more: fdrflow experiments --verdict ship" in text
    assert "Rows to fix (60)" in text
    assert re.search("Digest [0-9a-f]{32}$", text)


@pytest.mark.parametrize("service", ["slack", "discord"])
def test_names_make_no_mention_or_link_in_chat(project, webhook, chat, service):
    project.configure(f'[defaults]\nnotify = ["{chat[service]}"]')
    project.write(
        [
            row(HOSTILE[:70], 1e-9, family="@here <!here>"),
            row("b", HOSTILE[70:], family="@here <!here>"),
        ]
    )
    project.night()

    [(_, body)] = webhook.accepted
    sent = json.dumps(body, ensure_ascii=False)
    assert "everyone" in sent
    for live in (
        "<!channel",
        "<!here",
        "<@U1",
        "@everyone",
        "@here",
        "](",
        "://a",
        "b.example",
        "\\u001b",
    ):
        assert live not in sent


def test_mail_is_html_with_a_text_part_and_names_stay_text(project, mailbox):
    project.configure(f'[defaults]\nnotify = ["{mailbox.url()}"]')
    family = "shop\r\nBcc: c@example.com"
    project.write(
        [
            row("<script>alert(1)</script>", 1e-9, effect=1, family=family),
            row("é", 0.04, family=family),
        ]
    )
    project.night()
    project.night()

    [mail] = mailbox.messages
    page = mail.get_body(("html",)).get_content()
    assert mail["Subject"] == r"fdrflow (shop\r\nbcc: c@example.com): 1 to ship"
    assert mail["Bcc"] is None
    assert "&lt;script&gt;alert(1)" in page and "<script>" not in page
    assert mail["X-Fdrflow-Digest"] in page
    assert "p = 0.04, which is not enough" in mail.get_body(("plain",)).get_content()


@pytest.mark.filterwarnings("ignore:Unverified HTTPS request")
def test_each_experiment_links_to_its_panel_and_its_name_stays_text(
    project, webhook, chat, mailbox
):
    report, name = "http://127.0.0.1/all_tests.html", '"><a> [x](y) @all_'
    with closing(Webhook(tls=True)) as teams:
        urls = [webhook.url(), mailbox.url(), *chat.values()]
        urls.append(f"workflows://{teams.address}/aaaa/bbbb?verify=no")
        project.configure(f'[report]\nurl = "{report}"\n[defaults]\nnotify = {json.dumps(urls)}')
        project.write([row(name, 1e-9, effect=1), *(row(n, 1e-9, effect=1) for n in range(11))])
        project.write([row(name, 1e-9, effect=-1, family="shop")], "harm.csv")
        project.night()
    link = panel_link(report, "shop", name)

    [data] = webhook.received()
    assert data["digest"]["sections"]["roll_back"]["items"][0]["url"] == link
    [mail] = mailbox.messages
    page = mail.get_body(("html",)).get_content()
    assert f'<a href="{html.escape(link)}">Open</a>' in page and "<a>" not in page
    texts = {path.split("/")[0]: body for path, body in webhook.accepted}
    assert f" {html.escape(link)}\n" in chat_text(texts["slack"])
    assert f" {link}\n" in chat_text(texts["discord"])
    card = teams.accepted[0][1]["attachments"][0]["content"]["body"][-1]["text"]
    assert f"[Open]({link})" in card
    for text in (data["message"], card, chat_text(texts["slack"]), chat_text(texts["discord"])):
        assert "[x](y)" not in text and "@all" not in text
        assert "more, in the report" in text
        assert "fdrflow explain" not in text and "fdrflow experiments" not in text


def test_a_promising_experiment_is_told_once_to_run_longer(project, webhook):
    project.configure(
        f'[report]\nurl = "http://127.0.0.1/r"\n[defaults]\nnotify = ["{webhook.url()}"]',
        sources=f'{INBOX}snapshot = "ds"',
    )
    running = {"completed_at": "", "started_at": "2024-03-01", "planned_days": 14, "team": "red"}
    project.write([row("banner", 0.03, effect=1, ds="2024-03-15", **running)])
    events = []
    for as_of in ("2024-03-16T06:00Z", "2024-03-17T06:00Z"):
        job = Job(project.config, parse_as_of(as_of, project.config))
        assert not run_night(job, send_events=events.extend).failures

    [body] = webhook.received()
    assert body["title"] == "fdrflow (default): 1 to run longer"
    assert re.search(
        r"• banner \(default, red\): Promising: .* Run it 14 more days", body["message"]
    )
    [item] = body["digest"]["sections"]["extend"]["items"]
    assert (item["experiment_id"], item["url"]) == (
        "banner",
        "http://127.0.0.1/r#in=default&open=banner",
    )
    assert [(event.kind, event.standing.more_days) for event in events] == [("extend", 14)]


def test_a_webhook_gets_the_stored_values(project, webhook):
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    project.write([row(HOSTILE, 1.2345678901234e-9, effect=-0.25)])
    project.night()

    [body] = webhook.received()
    assert body["digest"]["sections"]["roll_back"] == {
        "count": 1,
        "left_out": 0,
        "items": project.decisions(),
    }
    assert project.decisions()[0]["experiment_id"] == HOSTILE
    assert "<!channel" not in body["message"]


@pytest.mark.parametrize(
    ("service", "failure", "warning"),
    [
        ("opsgenie", "P2", "P3"),
        ("jira", "P2", "P3"),
        ("pagerduty", "critical", "warning"),
        ("splunk", "CRITICAL", "WARNING"),
    ],
)
def test_failures_and_warnings_open_alerts_of_their_severity(
    project, webhook, alerting, service, failure, warning
):
    failing_night(project, alerting[service])
    night_of(project, alerting[service], [row("bad", "n.s.")])

    first, second = webhook.received("alerts")
    assert (severity_of(first), severity_of(second)) == (failure, warning)
    assert "source results" in json.dumps(first)
    assert "n.s." in json.dumps(second)


@pytest.mark.parametrize(
    ("service", "option", "severities"),
    [
        ("opsgenie", "", []),
        ("opsgenie", "?action=new", ["P3"]),
        ("pagerduty", "", ["info"]),
        ("splunk", "", ["INFO"]),
    ],
)
def test_good_news_closes_no_alert(project, webhook, alerting, service, option, severities):
    night_of(project, alerting[service] + option, [row("winner", 1e-9, effect=1)])

    assert [severity_of(body) for _, body in webhook.attempts] == severities


def test_a_priority_and_an_alias_in_the_url_are_kept(project, webhook, alerting):
    failing_night(project, alerting["opsgenie"] + "?priority=5&alias=ours")

    [alert] = webhook.received("alerts")
    assert (alert["priority"], alert["alias"]) == ("P5", "ours")


@pytest.mark.parametrize(
    ("service", "key"), [("opsgenie", "alias"), ("jira", "alias"), ("pagerduty", "dedup_key")]
)
def test_a_digest_that_is_sent_again_is_the_same_alert(project, webhook, alerting, service, key):
    webhook.answers["alerts"] = [500]
    night_of(project, alerting[service], [row("bad", "n.s.")])
    night_of(project, alerting[service], [row("worse", "?")])

    refused, again, other = [body[key] for _, body in webhook.attempts]
    assert refused == again != other


def test_an_alert_fits_however_little_room_it_has(project, webhook, alerting):
    project.configure(f'[defaults]\nnotify = ["{alerting["pagerduty"]}", "{alerting["splunk"]}"]')
    project.write([one | {"family": "a long name " * 5} for one in busy_night()])
    project.night()

    sent = webhook.received("alerts")
    [summary] = [body["payload"]["summary"] for body in sent if "payload" in body]
    [splunk] = [body for body in sent if "payload" not in body]
    assert len(summary) <= 1024
    assert len(splunk["state_message"]) <= 400
    assert len(splunk["entity_display_name"]) <= 60
    assert "back-" in summary and "back-" in splunk["state_message"]


@pytest.mark.filterwarnings("ignore:Unverified HTTPS request")
def test_teams_gets_a_message_that_fits_once_it_is_escaped(project):
    with closing(Webhook(tls=True)) as teams:
        rows = [row(f"{'a_*' * 20}{n}", 1e-12, effect=1) for n in range(30)]
        night_of(project, f"workflows://{teams.address}/aaaa/bbbb?verify=no", rows)

    [(_, body)] = teams.accepted
    text = body["attachments"][0]["content"]["body"][-1]["text"]
    assert 1000 < len(text) < len(json.dumps(body)) <= 28_000
    assert text.count(r"a\_\*") >= 20
    assert re.search("Digest [0-9a-f]{32}$", text)


@pytest.mark.parametrize("option", ["", "?blocks=yes"])
def test_slack_has_a_title_and_no_footer(project, webhook, chat, option):
    rows = [
        row(f"{'<&>' * 25}{n}", 1e-12, effect=e, family="r&d") for n, e in enumerate([1, -1] * 9)
    ]
    night_of(project, chat["slack"] + option, rows)

    [(_, body)] = webhook.accepted
    [attachment] = body["attachments"]
    assert "fdrflow (r&amp;d): 9 to ship, 9 to roll back" in json.dumps(attachment)
    assert "Apprise" not in json.dumps(attachment)
    text = attachment["blocks"][-1]["text"]["text"] if option else attachment["text"]
    assert 2000 < len(text) <= 3000


def test_a_service_that_asks_for_a_long_wait_is_left_to_the_next_run(project, webhook, chat):
    # Apprise's own Discord plugin sleeps for the whole hour.
    path = f"discord/{chat['discord'].removeprefix('discord://')}"
    webhook.answers[path] = (429, {"Retry-After": "3600"})
    project.configure(f'[delivery]\ntimeout_seconds = 1\n[defaults]\nnotify = "{chat["discord"]}"')
    project.write([row("a")])

    assert "The next run will send it" in project.night(fails=True).failures[0]
    assert len(webhook.attempts) == 1
    webhook.answers = {}
    project.night()
    assert len(webhook.received(path)) == 1


def test_a_dead_channel_blocks_no_other_and_repeats_nothing(project, webhook, chat):
    def configure(targets):
        url = f"{chat['slack']}/{targets}"
        project.configure(f'[delivery]\nattempts = 1\n[defaults]\nnotify = "{url}"')

    def night(number, **expected):
        project.write([row(f"win-{number}", 1e-9, day=number, effect=1)])
        project.night(**expected)

    def heard():
        bodies = webhook.received("slack/TAAAAAAAA/BAAAAAAAA/aaaaaaaaaaaaaaaaaaaaaaaa")
        return [(body["channel"], *re.findall(r"win-\d", chat_text(body))) for body in bodies]

    webhook.answer_to = lambda body: 404 if body["channel"] == "#gone" else None
    configure("#gone/#growth")
    night(1, fails=True)
    night(2, fails=True)
    assert heard() == [("#growth", "win-1"), ("#growth", "win-2")]
    assert {debt["address"] for debt in project.listed("outbox")} - {None} == {"#gone"}

    configure("#growth")
    night(3)
    assert heard()[2:] == [("#growth", "win-3")]
    aside = [debt for debt in project.listed("outbox") if debt["state"] == "set aside"]
    assert all("#gone has left the URL" in debt["reason"] for debt in aside)
    assert project.command("outbox", "--resend", aside[0]["id"]).exit_code == 0
    assert len(heard()) == 4


@pytest.mark.parametrize(
    ("url", "names"),
    [
        (
            "slack://xoxb-1234-1234-abcdef/#growth/#checkout?to=@ann",
            ["#growth", "@ann", "#checkout"],
        ),
        ("tgram://123456789:abcdefg_hijklmnop/1234/5678", ["1234", "5678"]),
        ("ntfy://127.0.0.1/red/blue?mode=private", ["red", "blue"]),
        ("matrix://ann:secret@127.0.0.1/#red/#blue", ["#red", "#blue"]),
        ("mmost://127.0.0.1/abcdefabcdef?channels=red,blue", ["blue", "red"]),
        ("rocket://ann:secret@127.0.0.1/#red/#blue", ["#red", "#blue"]),
        ("ifttt://abcdef/red/blue", ["red", "blue"]),
        ("mailto://127.0.0.1?from=f@example.com&to=Ann <a@example.com>", ["a@example.com"]),
        ("json://127.0.0.1/red/blue", []),
    ],
)
def test_every_service_is_split_into_its_targets(url, names):
    assert sorted(channels.addresses(url)) == sorted(names)


def test_a_target_that_may_be_a_token_is_not_named():
    first, second = channels.addresses("bark://127.0.0.1/ab-s3cr3t-one-yz/ab-s3cr3t-two-yz")
    assert "s3cr3t" not in first + second


def test_sending_changes_no_global_setting_and_logs_no_token(project, webhook, caplog):
    import apprise

    def settings():
        logger = apprise.logger
        return logger.propagate, logger.level, [*logger.handlers]

    caplog.set_level(logging.DEBUG, "apprise")
    before = settings()
    webhook.answers["t0ken"] = [500]
    night_of(project, webhook.url("t0ken"), [row("a")])
    project.configure('[defaults]\nnotify = ["slack://t0ken"]')

    assert project.command("run", "--direct").exit_code == 2
    assert settings() == before
    assert apprise.logger.propagate
    assert "t0ken" not in caplog.text
