"""Rows that are each valid, and together would give a wrong or a repeated verdict."""

import pytest

from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only


@pytest.mark.parametrize("keeps_file", [True, False])
def test_once_a_direction_is_stated_each_review_is_said_to_point_somewhere(project, keeps_file):
    path = project.write(
        [
            row("up", 1e-9, metric="Bounce rate", effect=1),
            row("down", 1e-9, metric="Bounce rate", effect=-1),
            row("odd", 1e-9, metric="churn", effect=1),
            row("waits", 1e-9, day=9, metric="Bounce rate", effect=1),
        ]
    )
    project.night("2024-03-02")
    assert set(project.decided("verdict").values()) == {"review"}
    section, line = '[metrics."Bounce rate"]', "higher_is_better = false"
    assert f"`{section}` with the line `{line}`" in project.printed[0]
    keeps_file or path.unlink()

    project.configure(f"{section}\n{line}\n[metrics.churn]\nhigher_is_better = true")
    summary = project.night()

    assert (summary.rows["revision"], summary.decisions) == (0, 1)
    assert project.decided("verdict") == {
        "down": "review",
        "odd": "review",
        "up": "review",
        "waits": "roll_back",
    }
    for name, way in (("up", "roll back"), ("down", "ship"), ("odd", "ship")):
        said = f"'{name} / {'churn' if name == 'odd' else 'Bounce rate'}' points to {way}"
        assert project.printed[0].count(said) == 1
        assert said in project.command("explain", name).stdout
    assert "unstated_direction" not in project.warnings()
    assert project.night(reconcile=True).warnings == []
    assert project.command("verify").exit_code == 0


def test_a_ship_is_put_in_doubt_when_its_metric_turns_out_to_be_the_other_way(project):
    project.write([row("a", 1e-9, metric="minutes", effect=1)])
    project.night()
    project.configure("[metrics.minutes]\nhigher_is_better = false")
    assert project.night().rows["revision"] == 0
    assert "decided as ship, but as it is read now it points the other way" in project.printed[0]


def test_a_guardrail_that_moved_holds_the_ship_until_its_direction_is_known(project):
    rows = [row("a", 1e-9, effect=1), row("a", 0.001, metric="latency", role="guardrail", effect=9)]
    project.write(rows)
    project.night()
    assert project.decided("verdict") == {"a": "review"}
    assert "the guardrail latency may have been harmed" in project.printed[0]


def test_a_metric_that_is_rolled_back_holds_its_own_variant_only(project):
    rows = [
        row("a", 1e-9, variant="b", metric="orders", effect=1),
        row("a", 1e-9, variant="b", metric="revenue", effect=-1),
        row("a", 1e-9, variant="c", metric="visits", effect=1),
    ]
    project.write(rows)
    project.night()
    project.write([*rows, row("a", 1e-9, day=2, variant="c", metric="ratings", effect=-1)])
    project.night()
    verdicts = [one["verdict"] for one in project.decisions()]
    assert verdicts == ["review", "roll_back", "ship", "roll_back"]
    thought = "'a / c / visits': it was decided as ship, but c / ratings got worse"
    assert thought in project.warnings()["late_guardrail"]


@pytest.mark.parametrize(("first", "then"), [("101", "101.0"), ("0101", "101"), ("hero", "Hero")])
def test_the_same_result_under_a_respelt_id_is_a_duplicate(project, first, then):
    project.write([row(first, 1e-9), row(first, 0.3, day=9, metric="waits")])
    project.night("2024-03-02")
    project.write(
        [
            row(then, 1e-9),
            row(then, 0.3, day=9, metric="waits"),
            row(then, 0.2, day=3, metric="new"),
        ]
    )
    assert +project.night().rows == {"duplicate": 2, "decided": 1}
    assert len(project.decisions()) == 3


def test_a_rotated_file_is_no_new_experiment(project):
    project.configure(sources=INBOX + "id_from_filename = true")
    path = project.write([{"date": "2024-03-01", "p": 1e-9}], "hero.csv")
    project.night()
    path.rename(path.with_name("hero.csv.1"))
    assert +project.night().rows == {"duplicate": 1}


def test_an_id_that_runs_again_is_called_a_rerun(project):
    project.write([row("hero", 1e-9, effect=1)])
    project.night()
    project.write([row("hero", 1e-8, completed_at="2024-06-01", effect=-1)], "june.csv")
    assert +project.night().rows == {"revision": 1}
    assert "a rerun" in project.printed[0]
    assert "give it an id of its own, such as 'hero-2'" in project.printed[0]
    assert "Changed after the decision" not in project.printed[0]


def test_a_new_family_is_announced_and_one_spelt_nearly_alike_is_a_warning(project):
    project.write([row(name, family=name) for name in ("checkout", "shop-1")])
    assert project.night().warnings == []
    project.write(
        [
            row(name, day=2, family=name)
            for name in ("chekout", "checkout.", "ｃｈｅｃｋｏｕｔ", "shop-2")
        ],
        "2.csv",
    )

    raised = {one.family: one for one in project.night().warnings}

    assert raised.pop("shop-2").kind == "new_family"
    assert [f"'{name}' and 'checkout'" in one.text for name, one in raised.items()] == [True] * 3
    project.configure("[families.checkout]")
    project.night()
    assert project.warnings() == {}


def test_a_time_zone_typed_under_a_source_is_pointed_out_before_anything_freezes(project):
    project.configure(sources=INBOX + 'timezone = "Asia/Tokyo"')
    project.write([row("a")])
    assert "move the line to the top" in project.command("run", "--dry-run").stdout
    project.configure('timezone = "UTC"', sources=INBOX + 'timezone = "Asia/Tokyo"')
    assert project.night().warnings == []
