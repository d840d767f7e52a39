"""Nobody knows the sign of a result that was withheld, so both directions pay for it."""

import pytest

from tests.support.project import comparable, row

pytestmark = pytest.mark.ledger_only


@pytest.mark.parametrize("combine", ["none", "simes"])
def test_an_expired_registration_spends_both_budgets(project, combine):
    project.configure(
        '[defaults]\nprocedure = "step-down-investing"\ndirections = "separate"\n'
        f'combine = "{combine}"\nregister = true\noverdue_days = 1'
    )
    assert project.command("register", "default", "a", "--as-of", "2024-03-01").exit_code == 0
    project.night("2024-03-05")

    before = project.decisions()
    assert [(one["direction"], one["p_value"]) for one in before] == [("better", 1), ("worse", 1)]
    [batch] = project.published("batches")
    assert batch["budget"] == batch["harm_budget"] < 0.05
    assert "p = 1" in project.command("explain", "a").stdout

    assert project.command("undo", "last", "--reason", "Too soon").exit_code == 0
    project.night("2024-03-05")
    project.write([row("a", 1e-9, day=2, effect=-1)])
    assert +project.night("2024-03-06").rows == {"revision": 1}
    assert comparable(project.decisions()) == comparable(before)
    verified = project.command("verify")
    assert verified.exit_code == 0, verified.output
