"""How a digest reads on each channel. The chat services' addresses are pointed at loopback."""

import json
import re

import pytest

from tests.support.project import row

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
    threshold = project.decided("threshold")["near"]
    assert f"near (default): effect +0.5; p = 0.02, above the threshold of {threshold:.3g}" in text
    assert "does not mean no effect" in text
    assert "flat" not in text


@pytest.mark.parametrize(("service", "limit"), [("slack", 3000), ("discord", 2000)])
def test_a_chat_digest_fits_one_message_and_says_what_it_left_out(
    project, webhook, chat, service, limit
):
    project.configure(f'[defaults]\nnotify = ["{chat[service]}"]')
    project.write(busy_night())
    project.night()

    [(_, body)] = webhook.accepted
    text = chat_text(body)
    assert len(text) <= limit
    shown = text.count("• ship-")
    assert shown > 0
    assert f"… {60 - shown} more: fdrflow decisions --verdict ship" in text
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
    assert "p = 0.04, above the threshold" in mail.get_body(("plain",)).get_content()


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
