"""A family's own expectations."""

import pytest

from tests.support.project import row

pytestmark = pytest.mark.ledger_only


BETWEEN = 'type = "expect_column_values_to_be_between"'


def families(expectation):
    return f"[families.x]\nexpectations = [{{ {expectation} }}]\n[families.y]"


def test_they_quarantine_only_that_familys_rows_until_they_are_relaxed(project):
    project.configure(families(f'{BETWEEN}, column = "days_run", min_value = 7'))
    days = {"short": ("x", 3), "long": ("x", 14), "other": ("y", 3)}
    project.write([row(id_, family=f, **{"Days Run": n}) for id_, (f, n) in days.items()])
    summary = project.night()

    [entry] = project.quarantine()
    assert entry["experiment_id"] == "short"
    assert "min_value=7" in entry["reason"]
    assert [c.unexpected for c in summary.checks if "days_run" in c.check] == [1]

    project.configure(families(f'{BETWEEN}, column = "days_run", min_value = 3'))
    project.night()
    assert project.decided().keys() == days.keys()


def test_more_than_200_rows_can_fail_one(project):
    kind = 'type = "expect_column_values_to_be_in_set"'
    project.configure(families(f'{kind}, column = "team", value_set = ["web"]'))
    project.write([row(n, family="x", team="app" if n % 10 else "web") for n in range(300)])
    assert +project.night().rows == {"decided": 30, "quarantined": 270}


@pytest.mark.parametrize(
    ("column", "message"),
    [("note", "raised"), ("absent", "names a column 'absent'"), ("pval", "looks at an outcome")],
)
def test_one_that_cannot_be_checked_holds_its_family_and_blames_no_row(project, column, message):
    project.configure(families(f'{BETWEEN}, column = "{column}", min_value = 7'))
    text = "id,date,pval,family,note\na,2024-03-01,0.5,x,text\nb,2024-03-01,0.5,y,text"
    (project.folder / "inbox/results.csv").write_text(text)
    [failure] = project.night(fails=True).failures

    assert failure.startswith("family x: ")
    assert message in failure
    assert (project.decided().keys(), project.quarantine()) == ({"b"}, [])
    assert project.night(fails=True).decisions == 0

    project.configure("[families.x]\n[families.y]")
    project.night()
    assert project.decided("late") == {"a": False, "b": False}


def test_one_on_a_whole_column_only_remarks(project):
    kind = 'type = "expect_column_mean_to_be_between"'
    project.configure(families(f'{kind}, column = "days", min_value = 7'))
    project.write([row("a", family="x", days=3)])
    summary = project.night()
    assert summary.decisions == 1
    assert "x: the new rows fail expect_column_mean" in summary.remarks[0]


@pytest.mark.parametrize(
    ("expectation", "message"),
    [
        (f'{BETWEEN}, column = "p_value", max_value = 0.05', "voids the guarantee"),
        ('type = "expect_column_values_to_be_betwen", column = "a"', "did you mean"),
        (f'{BETWEEN}, column = "a", minimum = 1', "minimum"),
        ('column = "a"', "needs a `type`"),
        (
            'type = "expect_column_values_to_match_like_pattern", column="a", like_pattern="x"',
            "match_regex",
        ),
        (
            'type = "expect_column_values_to_match_regex", column = "a", regex = "("',
            "cannot be run",
        ),
    ],
)
def test_a_mistaken_one_is_refused_before_the_run(project, expectation, message):
    project.configure(families(expectation))
    result = project.command("run", "--direct")
    assert result.exit_code == 2
    assert "families.x.expectations: " in result.stderr
    assert message in result.stderr


def test_one_familys_row_does_not_quarantine_anothers(project):
    project.configure(
        '[[defaults.expectations]]\ntype = "expect_column_values_to_be_unique"\ncolumn = "ticket"'
    )
    tickets = [("a", "x", "T-1"), ("b", "y", "T-1"), ("c", "z", "T-2"), ("d", "z", "T-2")]
    project.write([row(name, family=family, ticket=ticket) for name, family, ticket in tickets])
    project.night()
    assert set(project.decided()) == {"a", "b"}


def test_text_stays_text(project):
    kind = 'type = "expect_column_values_to_be_in_set"'
    project.configure(families(f'{kind}, column = "app", value_set = ["1.10", "007"]'))
    project.write([row(app, family="x", app=app) for app in ("1.10", "007", "1.1")])
    project.night()
    assert project.decided().keys() == {"1.10", "007"}
