from datetime import UTC, datetime, timedelta

from tests.support.project import row


def test_a_running_experiment_is_counted_and_looked_at_again(project):
    project.write([row("a", 0.001, completed_at="")])
    assert +project.night().rows == {"running": 1}
    assert project.listed("status")["running"] == 1

    project.write([row("a", 0.4)])
    project.night()
    assert (project.decided(), project.listed("status")["running"]) == ({"a": 0.4}, 0)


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
