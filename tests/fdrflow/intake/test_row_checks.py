import json

import pytest

from tests.support.project import row

pytestmark = pytest.mark.ledger_only

AWKWARD = [
    *(row(f"p {p}", p) for p in (0, 1, "1e-320", "1.0000001", "-1e-9", "1e999", "", "n.s.", 3)),
    *(row(id_) for id_ in ("", "x" * 1000, "x" * 1001)),
    *(row("f", family=family) for family in ("x", "undeclared", "f" * 201)),
    *(row("t", completed_at=time) for time in ("soon", "2999-01-01")),
    row("", completed_at=""),
    row("effect", effect="up"),
    *(row(n, users_a=1000, users_b=n, planned_split=0.5) for n in (0, 1000, 2000)),
]


def test_every_check_holds_back_its_rows_and_no_others(project):
    project.configure("[families.default]\n[families.x]")
    project.write(AWKWARD)
    project.night()
    assert set(project.decided()) == {"p 0", "p 1", "p 1e-320", "x" * 1000, "f", "1000"}


def test_each_of_many_bad_rows_is_quarantined_and_the_checks_are_kept_by_run(project):
    project.write([row(n, (0.5, 1.5, "oops")[n % 3]) for n in range(750)])
    first = project.night()
    assert +first.rows == {"decided": 250, "quarantined": 500}
    assert {int(id_) % 3 for id_ in project.decided()} == {0}
    assert len(project.published("quarantine")) == 500

    project.write([row("next", day=2)], "next.csv")
    second = project.night()
    kept = {
        run["run_id"]: {c["check"]: (c["rows"], c["unexpected"]) for c in json.loads(run["checks"])}
        for run in project.published("runs")
    }
    assert kept[first.run_id]["p_value_in_range"] == (750, 250)
    assert kept[first.run_id]["p_value_present"] == (750, 250)
    assert kept[second.run_id]["p_value_in_range"] == (1, 0)
    assert {"source_is_fresh", "not_only_winners"} <= kept[second.run_id].keys()


def test_the_identifier_limit_can_be_raised(project):
    project.write([row("x" * 1001), row("y" * 10**6)])
    project.night()
    assert all("`identifier_length`" in one["reason"] for one in project.quarantine())

    project.configure("[limits]\nidentifier_length = 1001")
    assert +project.night().rows == {"decided": 1, "quarantined": 1}


@pytest.mark.parametrize("text", [">0.05", "n.s.", "NaN", "#DIV/0!", "not sure"])
def test_a_p_value_that_is_no_number_warns_of_the_guarantee(project, text):
    project.write([row("a", text)])
    assert +project.night().rows == {"quarantined": 1}
    assert "non-significant results voids the guarantee" in project.warnings()["left_out"]


def test_a_bound_is_tested_as_itself_and_flagged(project):
    project.write([row("a", "<0.001"), row("b", "< 2.2e-16")])
    project.night()
    assert project.decided() == {"a": 0.001, "b": 2.2e-16}
    assert "2 p-values given as a bound" in project.warnings()["bound"]
