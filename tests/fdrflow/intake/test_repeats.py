"""Copies, versions and corrections of hypotheses that are not yet decided."""

import pytest

from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only


OPEN = "2024-03-01T13:00"  # The window of `row` has not closed.
VERSIONED = INBOX + 'version = "loaded"\n'


def resolutions(project):
    return [one["resolution"] for one in project.listed("quarantine", "--all")]


def test_the_same_result_in_another_spelling_or_file_is_a_duplicate(project):
    project.configure('[defaults]\nprocedure = "saffron"')
    project.write([row("a", 0.03), row("a", "3%")], "one.csv")
    project.write([row(" a", "3E-2", completed_at="1 March 2024 12:00")], "two.csv")

    assert +project.night().rows == {"decided": 1, "duplicate": 2}
    assert project.warnings() == {}


@pytest.mark.parametrize("other", [0.0001, 0.9, "n.s."])
def test_differing_copies_wait_in_quarantine_until_one_is_removed(project, other):
    project.write([row("a", 0.3)], "one.csv")
    project.night(OPEN)
    wrong = project.write([row("a", other)], "two.csv")
    assert project.night().decisions == 0
    first, _ = sorted(project.quarantine(), key=lambda one: one["source"])
    assert "(inbox/two.csv, line 2)" in first["reason"]
    assert "`version`" in first["reason"]

    wrong.unlink()
    project.night()
    assert (project.decided(), project.quarantine()) == ({"a": 0.3}, [])


def test_telling_copies_apart_by_variant_clears_the_quarantine(project):
    project.write([row("a", 0.1), row("a", 0.2)])
    assert +project.night().rows == {"quarantined": 2}
    project.write([row("a", 0.1, variant="b"), row("a", 0.2, variant="c")])

    assert +project.night().rows == {"decided": 2}
    assert resolutions(project) == ["removed"] * 2


def test_a_copy_that_was_removed_does_not_dispute_the_other_once_that_is_archived(project):
    wrong = project.write([row("a", 0.1)], "one.csv")
    right = project.write([row("a", 0.2)], "two.csv")
    for path in (wrong, right):
        project.night(OPEN)
        path.unlink()
    project.night()
    assert (project.decided(), project.quarantine()) == ({"a": 0.2}, [])


def test_renaming_a_file_does_not_settle_a_dispute(project):
    readable = project.write([row("a", 0.001)], "one.csv")
    project.write([row("a", "n.s.")], "two.csv")
    project.night()
    readable.rename(readable.with_name("three.csv"))
    assert project.night().decisions == 0


def test_the_latest_version_wins_whatever_its_p_value_or_place(project):
    project.configure(sources=VERSIONED)
    versions = {"up": (0.001, 0.9), "down": (0.9, 0.001), "mended": ("oops", 0.4)}
    versions |= {"spoilt": (0.001, "n.s.")}
    project.write([row(id_, new, loaded=10) for id_, (_, new) in versions.items()], "one.csv")
    project.write([row(id_, old, loaded=9) for id_, (old, _) in versions.items()], "two.csv")
    project.write([row("tied", p, loaded=1) for p in (0.1, 0.2)], "three.csv")

    assert +project.night().rows == {"decided": 3, "duplicate": 4, "quarantined": 3}
    assert project.decided() == {"up": 0.9, "down": 0.001, "mended": 0.4}
    assert project.night(reconcile=True).rows["revision"] == 0


def test_a_platform_that_appends_a_copy_each_day(project):
    project.configure(sources=VERSIONED)
    rows = []
    for day, (p, completed) in enumerate([(0.001, ""), (0.2, 1709380800000), (0.3, 1709380800000)]):
        rows.append(row("a", p, completed_at=completed, loaded=f"2024-03-0{day + 1}"))
        project.write(rows)
        summary = project.night(f"2024-03-0{day + 1}T23:00")
    assert +summary.rows == {"running": 1, "duplicate": 1, "decided": 1}
    assert project.decided() == {"a": 0.3}


def test_a_waiting_row_can_be_edited_but_not_taken_back(project):
    project.write([row("edited", 0.1), row("deleted", 0.9)])
    project.night(OPEN)
    project.write([row("edited", 0.2)])
    project.night()
    assert project.decided() == {"edited": 0.2, "deleted": 0.9}


@pytest.mark.parametrize("name", ["results.csv", "corrections.csv"])
def test_a_corrected_row_leaves_quarantine(project, name):
    project.write([row("a", "oops")])
    project.night()
    project.write([row("a", 0.2)], name)
    project.night()
    assert (project.decided(), resolutions(project)) == ({"a": 0.2}, ["corrected"])
    assert set(+project.night(reconcile=True).rows) == {"duplicate"}


def test_a_row_that_is_still_bad_is_announced_once_wherever_it_moves(project):
    path = project.write([row("spoilt", "oops")])
    project.night()
    assert "spoilt" in project.printed[0]

    path.unlink()
    project.write([row("fine"), row("spoilt", "oops")], "renamed.csv")
    assert +project.night().rows == {"decided": 1, "quarantined": 1}
    assert "spoilt" not in "".join(project.printed)
    [entry] = project.quarantine()
    assert (entry["source"], entry["position"]) == ("inbox/renamed.csv", "line 3")


def test_a_bad_row_in_two_files_is_one_entry_until_both_are_rid_of_it(project):
    first, second = (project.write([row("a", "oops")], name) for name in ("one.csv", "two.csv"))
    project.night()
    second.unlink()
    project.night()
    assert [one["source"] for one in project.quarantine()] == ["inbox/one.csv"]
    assert project.printed == []

    first.unlink()
    project.night()
    assert resolutions(project) == ["removed"]


def test_an_older_version_stands_only_once_every_newer_one_is_taken_back(project):
    project.configure(sources=VERSIONED)
    disputed = project.write([row("a", p, loaded=2) for p in (0.1, 0.2)], "disputed.csv")
    project.write([row("a", 0.3, loaded=1), row("b", "n.s.", loaded=2)], "kept.csv")
    project.night(OPEN)
    project.write([row("b", 0.4, loaded=2)], "correction.csv")
    project.night(OPEN)
    disputed.unlink()
    project.write([row("b", 0.001, loaded=1)], "correction.csv")
    project.night()

    assert project.decided() == {"a": 0.3}
    assert [one["experiment_id"] for one in project.quarantine()] == ["b"]


def test_an_experiment_in_a_second_family_is_flagged_and_tested(project):
    project.write([row("a", family="checkout")], "one.csv")
    project.night()
    project.write([row("a", family="search")], "two.csv")

    assert project.night().decisions == 1
    assert "'a', in 'checkout'" in project.warnings()["second_family"]
