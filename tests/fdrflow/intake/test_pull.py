import json
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from fdrstore.sources import local_files
from tests.support.project import fdrflow, row

pytestmark = pytest.mark.ledger_only


@pytest.mark.parametrize("nights", [[None], ["2024-03-01T18:00", "2024-03-02T18:00"]])
def test_a_running_experiment_is_counted_and_looked_at_again(project, nights):
    project.write([row("a", 0.001, completed_at="")])
    assert +project.night(nights[0]).rows == {"running": 1}
    for night in nights[1:]:
        project.night(night)
    assert project.listed("status")["running"] == 1

    project.write([row("a", 0.4)])
    project.night()
    assert project.standings() == {"a": "inconclusive"}
    assert project.listed("status")["running"] == 0


def test_a_time_over_a_day_ahead_is_quarantined_until_it_comes(project):
    now = datetime.now(UTC)
    project.write([row(hours, completed_at=now + timedelta(hours=hours)) for hours in (23, 25)])
    assert +project.night().rows == {"waiting": 1, "quarantined": 1}
    assert "is in the future" in project.quarantine()[0]["reason"]

    assert project.night(now=now + timedelta(days=3)).decisions == 2
    assert project.quarantine() == []


def test_an_ambiguous_file_fails_alone_and_is_read_once_the_setting_is_given(project):
    project.write([row("a", completed_at="02/03/2024")], "ambiguous.csv")
    project.write([row("b")])
    [failure] = project.night(fails=True).failures
    assert failure.startswith("inbox/ambiguous.csv: line 2: ")
    assert "`date_order" in failure
    assert project.night(fails=True).failures == [failure]

    project.configure(sources='[[sources]]\npath = "inbox"\ndate_order = "dmy"')
    project.night()
    assert project.decided("completed_at")["a"].startswith("2024-03-02")


def test_the_row_limit_counts_all_of_a_sources_new_files(project):
    project.configure("[limits]\nrows = 3")
    project.write([row("a"), row("b")], "1.csv")
    second = project.write([row("c"), row("d")], "2.csv")
    summary = project.night(fails=True)
    assert "at inbox/2.csv" in summary.failures[0]
    assert summary.decisions == 0

    aside = second.rename(project.folder / "2.csv")
    project.night()
    aside.rename(second)
    assert project.night().decisions == 2


def test_a_guessed_code_page_is_announced(project):
    (project.folder / "inbox/a.csv").write_bytes("id,date,p\nCafé,2024-03-01,0.5".encode("cp1252"))
    project.night()
    assert project.decided() == {"Café": 0.5}
    assert "inbox/a.csv: it is not UTF-8" in project.warnings()["encoding"]


def test_an_unfinished_transfer_is_passed_over_until_it_has_its_name(project):
    part = project.write([row("a", "0.")], "a.csv.filepart")
    summary = project.night()
    assert summary.remarks == ["inbox: passed over as unfinished: inbox/a.csv.filepart"]
    assert summary.read == 0

    project.write([row("a", 0.4)], part.name).rename(part.with_suffix(""))
    assert project.night().remarks == []
    assert project.decided() == {"a": 0.4}


def test_a_file_that_stopped_in_its_last_p_value_is_decided_once_it_is_whole(project):
    path = project.folder / "inbox/a.csv"
    path.write_text("id,date,p\na,2024-03-01,0.512\nb,2024-03-02,0.0")
    assert +project.night().rows == {"decided": 1, "quarantined": 1}

    path.write_text(path.read_text() + "71\n")
    project.night()
    assert (project.decided(), project.quarantine()) == ({"a": 0.512, "b": 0.071}, [])


def test_an_edit_within_one_tick_of_the_clock_is_found(project, monkeypatch):
    monkeypatch.setattr(local_files, "_stamp", lambda status: str(status.st_size))
    monkeypatch.setattr(local_files, "_TICK_SECONDS", 600)
    for name in "ab":
        project.write([row(name)])
        assert project.night().decisions == 1


def test_a_settled_file_is_not_opened_again(project, monkeypatch):
    monkeypatch.setattr(local_files, "_TICK_SECONDS", -1)
    project.write([row("a")])
    project.night()
    monkeypatch.setattr(local_files.LocalFile, "load", lambda *args: pytest.fail("it was opened"))
    assert project.night().read == 0


def test_a_link_to_an_unmounted_file_fails_and_keeps_its_quarantine(project):
    target = project.write([row("bad", 7)]).rename(project.folder / "mounted.csv")
    (project.folder / "inbox/linked.csv").symlink_to(target)
    project.night()
    target.unlink()
    project.write([row("a")])

    [failure] = project.night(fails=True).failures
    assert failure.startswith(f"inbox/linked.csv is a link to {target}")
    assert (len(project.quarantine()), list(project.decided())) == (1, ["a"])


def test_a_source_whose_files_hold_no_row_says_so_every_night(project):
    (project.folder / "inbox/a.csv").write_text("id,date,p\n")
    for _ in range(2):
        assert project.night().remarks == ["inbox: no row was found in inbox/a.csv"]
    project.write([row("a")])
    for _ in range(2):
        assert project.night().remarks == []


def partitioned(project, *keys, **columns):
    rows = [row("a", 0.1, **columns), row("b", 0.2, day=2, **columns)]
    pd.DataFrame(rows).to_parquet(project.folder / "inbox", partition_cols=list(keys))
    (project.folder / "inbox/_SUCCESS").touch()


def test_a_partitioned_folder_is_read_alike_by_a_night_and_by_decide(project):
    partitioned(project, "family", "completed_at", family="web/shop")
    (project.folder / "inbox/archive").mkdir()
    project.write([row("old")], "archive/old.csv")
    project.night()
    alone = json.loads(fdrflow("decide", project.folder / "inbox", "--format", "json").stdout)
    for found in (project.decisions(), alone):
        assert [(one["family"], one["experiment_id"], one["completed_at"]) for one in found] == [
            ("web/shop", "a", "2024-03-01T12:00:00+00:00"),
            ("web/shop", "b", "2024-03-02T12:00:00+00:00"),
        ]


def test_a_files_own_column_outranks_its_folders(project):
    partitioned(project, "date", "team", date="2024-04-30", team="red")
    project.night()
    assert project.decided("completed_at")["a"].startswith("2024-03-01")
    assert project.decided("team")["a"] == "red"


@pytest.mark.parametrize(("key", "warned"), [("family", True), ("completed_at", False)])
def test_a_pattern_takes_columns_from_folders_only_if_it_must(project, key, warned):
    partitioned(project, key, **({"family": "web"} if warned else {}))
    project.configure(sources='[[sources]]\npath = "inbox/*/*.parquet"')
    project.night()
    assert project.decided("family") == {"a": "default", "b": "default"}
    assert ("folders" in project.warnings()) == warned
