"""The night's step that writes the report."""

from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest

from fdrflow.model.errors import UsageError
from fdrflow.model.links import panel_link
from tests.support.project import INBOX, row

WIN = row("win", 1e-9, effect=1)


def undelivered(project):
    return [debt["destination"] for debt in project.listed("status")["undelivered"]]


@pytest.mark.ledger_only
def test_the_report_is_there_before_the_digest_goes(project, webhook):
    page, was_there = project.folder / "site" / "page.html", []
    webhook.answer_to = lambda body: was_there.append(page.exists())
    project.configure(f'[report]\npath = "site/page.html"\n[defaults]\nnotify = "{webhook.url()}"')
    project.write([WIN])
    project.night()
    assert was_there == [True]
    assert list(page.parent.iterdir()) == [page]


def test_a_failure_to_publish_stops_nothing_else_and_stays_owed(project):
    project.configure('[report]\npath = "site/page.html"')
    (project.folder / "site").write_text("A file is in the way.")
    project.write([WIN])
    [failure] = project.night(fails=True).failures
    assert failure.startswith("the report: ") and "page.html cannot be written" in failure
    assert "win" in project.printed[0]
    assert [decision["verdict"] for decision in project.published()] == ["ship"]
    assert undelivered(project) == ["the report"]

    (project.folder / "site").unlink()
    project.night()
    assert undelivered(project) == []
    assert "last run failed" not in (project.folder / "site" / "page.html").read_text("utf-8")


@pytest.mark.ledger_only
def test_a_write_that_fails_halfway_leaves_the_old_page(project, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    project.configure('[report]\npath = "site/page.html"')
    project.night()
    page = project.folder / "site" / "page.html"
    before = page.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert "No space left" in project.night(fails=True).failures[0]
    assert [path.read_bytes() for path in page.parent.iterdir()] == [before]

    monkeypatch.undo()
    project.configure()
    project.night()
    assert undelivered(project) == []


@pytest.mark.ledger_only
def test_the_report_names_its_own_nights_failure_and_a_dry_run_writes_none(project):
    project.configure('[report]\npath = "page.html"', sources=INBOX.replace("inbox", "gone.csv"))
    project.command("run", "--direct", "--dry-run")
    assert not (project.folder / "page.html").exists()
    project.night(fails=True)
    assert "gone.csv" in (project.folder / "page.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["a&open=b", "<a|b> [c](d)", "#1 100%+é", "ends with."])
def test_a_link_keeps_a_name_whole_in_any_message(name):
    link = panel_link("https://wiki.example.com/page?v=2#old", "shop", name)
    assert link.startswith("https://wiki.example.com/page?v=2#in=")
    assert parse_qs(urlsplit(link).fragment) == {"in": ["shop"], "open": [name]}
    assert set(urlsplit(link).fragment).isdisjoint("<>|[]() .")


@pytest.mark.parametrize(
    ("key", "value"),
    [("url", "s3://bucket/page.html"), ("path", "https://example.com/a.html"), ("path", "site/")],
)
def test_a_place_of_the_wrong_kind_is_refused(project, key, value):
    project.configure(f'[report]\n{key} = "{value}"')
    with pytest.raises(UsageError, match=rf"report\.{key}: should be .*like"):
        _ = project.config
