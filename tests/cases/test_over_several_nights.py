"""Stories in which settings, names or evidence change, and a wrong `ship` would go unseen."""

import pytest

from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only

GUARDRAIL = '[metrics.load_time]\nrole = "guardrail"\nhigher_is_better = false\n'
PRIMARY = '[metrics.conversion]\nrole = "primary"\n[metrics.revenue]\nrole = "primary"\n'
LOWER = "[metrics.minutes]\nhigher_is_better = false\n"


@pytest.fixture(autouse=True)
def recommended(project):
    configure(project)


def configure(project, defaults="", metrics=""):
    project.configure(f"[defaults]\n{defaults}{GUARDRAIL}{metrics}")


def wins(name, metric="conversion", day=1, **columns):
    return row(name, 0.00001, day, metric=metric, effect=0.1) | columns


def loses(name, metric="revenue", day=1, **columns):
    return wins(name, metric, day, effect=-0.1) | columns


def slower(name, day=1, **columns):
    return wins(name, "load_time", day, **columns)


def verdicts(project):
    return {(one["experiment_id"], one["metric"]): one["verdict"] for one in project.decisions()}


def undo(project, run):
    done = project.command("undo", run, "--reason", "Wrong data")
    assert done.exit_code == 0, done.output
    return done.stdout


def headings(project):
    lines = "\n".join(project.printed).splitlines()
    known = ("Ship", "Roll back", "Review", "Reconsider")
    return [name for name in known for line in lines if line.startswith(f"{name} (")]


def test_a_waiting_row_takes_a_corrected_direction(project):
    configure(project, metrics="[metrics.minutes]\nhigher_is_better = true")
    path = project.write([wins("e1", "minutes", day=5)])
    project.night("2024-03-03")
    path.unlink()
    configure(project, metrics=LOWER)
    project.night()
    assert project.decided("verdict") == {"e1": "roll_back"}


def test_a_waiting_row_takes_a_corrected_role(project):
    path = project.write([wins("e1", day=5), wins("e1", "minutes", day=5)])
    project.night("2024-03-03")
    path.unlink()
    configure(project, metrics=LOWER + 'role = "guardrail"')
    project.night()
    assert verdicts(project) == {("e1", "conversion"): "review"}


def test_a_restored_row_takes_a_corrected_direction(project):
    configure(project, metrics="[metrics.minutes]\nhigher_is_better = true")
    project.write([wins("e1", "minutes")], "1.csv")
    first = project.night("2024-03-02")
    second = project.write([wins("e2", "minutes", day=2)], "2.csv")
    project.night("2024-03-03")
    assert project.decided("verdict") == {"e1": "ship", "e2": "ship"}
    configure(project, metrics=LOWER)
    second.unlink()
    undo(project, first.run_id)
    project.night()
    assert project.decided("verdict") == {"e1": "roll_back", "e2": "roll_back"}


def test_a_restored_row_loses_a_doubt_that_was_settled(project):
    project.write([row("other", effect=1)], "1.csv")
    first = project.night("2024-03-02")
    second = project.write([loses("e2", "bounce_rate", day=2)], "2.csv")
    project.night("2024-03-03")
    assert project.decided("verdict")["e2"] == "review"
    second.unlink()
    configure(project, metrics="[metrics.bounce_rate]\nhigher_is_better = false")
    undo(project, first.run_id)
    project.night()
    assert project.decided("verdict")["e2"] == "ship"


@pytest.mark.parametrize(("first_stays", "expected"), [(False, "roll_back"), (True, "waiting")])
def test_a_correction_outlasts_the_undoing_of_another_run(project, first_stays, expected):
    project.write([row("other", effect=1)], "1.csv")
    first = project.night("2024-03-02")
    shipped = project.write([wins("e2", day=2)], "2.csv")
    project.night("2024-03-03")
    if not first_stays:
        shipped.unlink()
    correction = project.write([loses("e2", "conversion", day=2)], "3.csv")
    project.night("2024-03-04")
    if not first_stays:
        correction.unlink()
    undo(project, first.run_id)
    project.night()
    assert project.standings()["e2"] == expected
    assert "Ship" not in headings(project)


def test_undo_names_the_run_that_read_what_it_takes_back(project):
    configure(project, 'batch = "week"\n')
    staging = project.write([wins("staging", day=5)])
    wednesday = project.night("2024-03-06")
    project.night("2024-03-11")
    assert project.decided("verdict") == {"staging": "ship"}
    staging.unlink()
    assert f"fdrflow undo {wednesday.run_id}" in undo(project, "last")
    undo(project, wednesday.run_id)
    project.night()
    assert project.decisions() == []


@pytest.mark.parametrize(
    ("name", "guardrail"),
    [
        ("e1", {"family": "platform"}),
        ("e1", {"family": ""}),
        ("e1", {"experiment_id": "E1"}),
        ("101", {"experiment_id": "101.0"}),
        ("new-cart", {"experiment_id": "New Cart", "family": "platform"}),
        ("e1", {"experiment_id": "ｅ１"}),
    ],
)
def test_a_guardrail_finds_its_experiment_under_another_spelling(project, name, guardrail):
    project.write([wins(name, family="shop"), slower(name, family="shop") | guardrail])
    project.night()
    assert project.decided("verdict") == {name: "review"}
    assert project.standings() == {name: "review"}


@pytest.mark.parametrize("spelling", ["Page Weight", "page-weight", "pageWeight"])
def test_a_metric_finds_its_section_under_another_spelling(project, spelling):
    section = '[metrics.page_weight]\nrole = "guardrail"\nhigher_is_better = false\n'
    configure(project, metrics=section)
    project.write([wins("e1"), wins("e1", spelling)])
    project.night()
    assert verdicts(project) == {("e1", "conversion"): "review"}
    for said in (project.warnings()["unused_metric"], project.command("check").stdout):
        assert "load_time" in said
        assert "page_weight" not in said


def test_an_experiment_waits_for_a_refused_file_that_may_hold_its_guardrail(project):
    project.write([wins("e1")])
    cut_short = project.folder / "inbox" / "guardrails.json"
    cut_short.write_text('[{"experiment_id": "e1", "metric": "load_time", "p_va')
    project.night(fails=True)
    assert project.standings() == {"e1": "waiting"}
    assert "guardrails.json" in project.warnings()["unread_guardrails"]
    cut_short.unlink()
    project.write([slower("e1")], "guardrails.csv")
    project.night()
    assert project.standings() == {"e1": "review"}
    assert "unread_guardrails" not in project.warnings()


@pytest.mark.parametrize(("p_value", "fate"), [(0.00001, "duplicate"), (0.0002, "revision")])
def test_an_arm_and_a_metric_are_tested_once_however_they_are_spelt(project, p_value, fate):
    project.write([wins("e1", "purchases", variant="B")])
    project.night()
    project.write([wins("e1", "Purchases", variant="b", p_value=p_value)], "later.csv")
    assert +project.night().rows == {fate: 1}
    assert len(project.decisions()) == 1


def test_an_id_that_ends_in_copy_is_an_experiment_of_its_own(project):
    project.write([wins("ad", p_value="<0.001")])
    project.write([wins("ad copy", p_value="<0.001")], "more.csv")
    project.night()
    assert set(project.decided()) == {"ad", "ad copy"}


def test_a_digest_has_one_answer_for_an_experiment(project):
    configure(project, metrics=PRIMARY)
    project.write([wins("e1", day=4), loses("e1", day=5)])
    project.night()
    assert headings(project) == ["Review"]
    assert project.standings() == {"e1": "review"}


def test_a_metric_that_is_worse_holds_the_ship_although_it_is_no_discovery(project):
    configure(project, metrics=PRIMARY)
    project.write([wins("e1"), loses("e1", p_value=0.008)])
    project.night()
    assert verdicts(project) == {("e1", "conversion"): "review"}


def test_copies_that_differ_and_agree_on_a_harm_hold_the_ship(project):
    configure(project, metrics=PRIMARY)
    project.write([wins("e1"), loses("e1"), loses("e1", p_value=0.00002)])
    project.night()
    assert project.standings() == {"e1": "review"}
    assert "ship" not in verdicts(project).values()


def test_a_harm_that_comes_after_a_ship_has_it_reconsidered(project):
    configure(project, metrics=PRIMARY)
    project.write([wins("e1")])
    project.night()
    project.write([loses("e1")], "later.csv")
    project.night()
    assert headings(project) == ["Reconsider"]
    assert "decisions stand" not in project.printed[0]
    assert project.standings("reconsider") == {"e1": True}


def test_a_ship_that_is_corrected_away_is_reconsidered_everywhere(project):
    project.write([wins("e1")])
    project.night()
    assert project.listed("impact")[0]["shipped"] == 1
    project.write([wins("e1", p_value=0.84)])
    project.night()
    assert headings(project) == ["Reconsider"]
    [standing] = project.listed("experiments")
    assert (standing["reconsider"], standing["reason_code"]) == (True, "corrected")
    assert project.published("experiments")[0]["reason"] == standing["reason"]
    [impact] = project.listed("impact")
    assert impact["shipped"] == 0


def test_a_guardrail_that_is_edited_keeps_the_value_that_was_used(project):
    project.write([wins("e1"), slower("e1")])
    project.night()
    project.write([wins("e1"), slower("e1", p_value=1)])
    assert project.night().rows["revision"] == 1
    [revision] = project.published("revisions")
    assert (revision["decided_p_value"], revision["p_value"]) == (0.00001, 1)
    kept = [one["p_value"] for one in project.published("results") if one["metric"] == "load_time"]
    assert sorted(kept) == [0.00001, 1]


def test_a_guardrail_that_is_corrected_in_a_new_file_is_a_revision(project):
    project.write([wins("e1"), slower("e1", p_value=0.6)])
    project.night()
    project.write([slower("e1")], "correction.csv")
    assert +project.night().rows == {"revision": 1}
    assert project.quarantine() == []
    assert headings(project) == ["Reconsider"]


def test_a_guardrail_with_no_direction_says_so_only_until_it_has_one(project):
    sections = '[metrics.sales]\nrole = "primary"\n'
    project.configure(sections := f'{sections}[metrics.latency]\nrole = "guardrail"\n')
    z_scores = {"clean": (6, 0.5), "costly": (6, 8), "slow": (0.2, 8)}
    project.write(
        [
            row(name, "", metric=metric, effect=z, std_error=1)
            for name, pair in z_scores.items()
            for metric, z in zip(("sales", "latency"), pair, strict=True)
        ]
    )
    project.night()
    # A guardrail that did not move is safe, whichever way it should go.
    assert project.standings() == {"clean": "ship", "costly": "review", "slow": "review"}
    assert "nobody has said which way" in project.standings("reason")["costly"]
    project.configure(f"{sections}higher_is_better = false")
    project.night()
    codes = project.standings("reason_code")
    assert (project.standings("reconsider")["clean"], codes["costly"]) == (
        False,
        "guardrail_harmed",
    )
    assert "rolled back" in project.standings("reason")["slow"]


def test_a_familys_own_metrics_count_there_only_and_a_misspelt_one_is_warned_of(project):
    own = '[families.x.metrics.speed]\nrole = "guardrail"\n[families.x.metrics.sped]\n'
    project.configure(f'[defaults]\nalternative = "greater"\n{PRIMARY}{own}[families.y]')
    project.write(
        [
            row(family, "", family=family, metric=metric, effect=z, std_error=1)
            for family in "xy"
            for metric, z in (("conversion", 7), ("speed", -7))
        ]
    )
    project.night()
    # As a primary metric's, the guardrail's one-sided p-value would be near 1.
    assert project.standings() == {"x": "review", "y": "ship"}
    warnings = [warning["text"] for warning in project.listed("status")["warnings"]]
    assert any("'sped' under [families.x.metrics]" in text for text in warnings)


def test_a_metric_that_is_not_primary_is_a_guardrail_only_if_it_is_declared(project):
    project.write(
        [
            *(wins(name, is_primary=True) for name in ("declared", "other")),
            slower("declared", is_primary=False),
            slower("other", is_primary=False, effect=-0.1),
            loses("other", "visits", is_primary=False),
            wins("alone", "visits", is_primary=False),
        ]
    )
    project.night()
    assert project.standings() == {"declared": "review", "other": "ship", "alone": "waiting"}


def test_a_teams_weight_multiplies_its_threshold(project):
    project.configure("[teams.Bold]\nbudget_weight = 3")
    project.write([row(team, effect=1, team=team) for team in ("bold", "usual")])
    project.night()
    thresholds = project.decided("threshold")
    assert thresholds["bold"] == pytest.approx(3 * thresholds["usual"], rel=0.05)


def test_a_plans_changed_end_is_warned_of_once(project):
    project.configure(sources=INBOX + 'snapshot = "as_of"')
    running = row("a", effect=1, completed_at="", started_at="2024-03-01")
    kinds = []
    for day, end in ((2, 15), (3, 20), (4, 20)):
        project.write([running | {"as_of": f"2024-03-0{day}", "planned_end": f"2024-03-{end}"}])
        kinds.append([warning.kind for warning in project.night(f"2024-03-0{day + 1}").warnings])
    assert kinds == [[], ["plan_changed"], []]
    assert project.standings("planned_end")["a"].startswith("2024-03-15")
