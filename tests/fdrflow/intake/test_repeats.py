"""Copies, versions and corrections through whole nights. model/test_facts.py has the rules."""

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


def test_differing_copies_wait_in_quarantine_until_one_is_removed(project):
    project.write([row("a", 0.3)], "one.csv")
    project.night(OPEN)
    wrong = project.write([row("a", 0.0001)], "two.csv")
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


def test_the_latest_version_wins_whatever_its_p_value_or_place(project):
    project.configure(sources=VERSIONED)
    versions = {"up": (0.001, 0.9), "down": (0.9, 0.001), "mended": ("oops", 0.4)}
    versions |= {"spoilt": (0.001, "n.s.")}
    project.write([row(id_, new, loaded=10) for id_, (_, new) in versions.items()], "one.csv")
    project.write([row(id_, old, loaded=9) for id_, (old, _) in versions.items()], "two.csv")
    project.write([row("tied", p, loaded=1) for p in (0.1, 0.2)], "three.csv")

    assert +project.night().rows == {"decided": 3, "duplicate": 3, "quarantined": 4}
    assert project.decided() == {"up": 0.9, "down": 0.001, "mended": 0.4}
    assert sorted(entry["experiment_id"] for entry in project.quarantine()) == [
        "spoilt",
        "tied",
        "tied",
    ]
    assert project.night(reconcile=True).rows["revision"] == 0


def test_a_platform_that_appends_a_copy_each_day(project):
    project.configure(sources=VERSIONED)
    rows = []
    for day, (p, completed) in enumerate([(0.001, ""), (0.2, 1709380800000), (0.3, 1709380800000)]):
        rows.append(row("a", p, completed_at=completed, loaded=f"2024-03-0{day + 1}"))
        project.write(rows)
        summary = project.night(f"2024-03-0{day + 1}T23:00")
    assert +summary.rows == {"running": 1, "duplicate": 1, "decided": 1}
    assert project.standings() == {"a": "inconclusive"}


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
    project.night(reconcile=True)
    assert (project.printed, project.quarantine()) == ([], [])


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


def test_an_experiment_in_a_second_family_is_flagged_and_tested(project):
    project.write([row("a", family="checkout")], "one.csv")
    project.night()
    project.write([row("a", family="search")], "two.csv")

    assert project.night().decisions == 1
    assert "'a', in 'checkout'" in project.warnings()["second_family"]


def counted(name, **columns):
    counts = {"n_c": 20_000, "n_t": 20_000, "conversions_c": 1_000, "conversions_t": 1_300}
    return row(name, "", **counts | columns)


def test_a_decided_experiment_under_a_new_id_is_reviewed_and_not_tested(project):
    project.write([counted("old"), row("bound", "<0.001", effect=1)])
    project.night()
    for team in ("red", "blue"):  # An edit of the copy does not get it tested either.
        project.write([counted("new", team=team), row("other", "<0.001", effect=1)], "again.csv")
        project.night()
        assert project.decided().keys() == {"old", "bound", "other"}
    assert project.standings()["new"] == "review"
    assert "'old'" in project.standings("reason")["new"]


def test_a_respelt_id_is_tested_once_whatever_comes_under_it(project):
    project.write([row("New Cart", 1e-6, effect=1)])
    project.night()
    rows = [row("new_cart", 1e-6, effect=1)]
    rows.append(row("new_cart", 1e-6, effect=-1, metric="speed", role="guardrail"))
    for _ in range(2):
        project.write(rows)
        project.night(reconcile=True)
    assert project.standings("reconsider") == {"New Cart": True}
