"""The simulation of withheld results decides as the nightly runs do."""

import numpy as np
import pytest

import fdrflow
from benchmarks import withheld
from benchmarks.withheld import Family, Setting
from tests.support.project import row

FAMILIES = {
    "investing": Family("step-down-investing", overdue_days=2),
    "star": Family("saffron-star", overdue_days=2),
    "unregistered": Family("step-down-investing"),
    "unregistered-star": Family("saffron-star"),
}
DAYS = 8


def section(name, family):
    text = f'[families.{name}]\nprocedure = "{family.procedure}"'
    days = family.overdue_days
    return f"{text}\nregister = true\noverdue_days = {days}" if days else text


@pytest.mark.slow
@pytest.mark.ledger_only
def test_a_simulated_history_gets_the_same_decisions_from_nightly_runs(project):
    setting = Setting(DAYS, starts_a_day=3, shortest=1, longest=3)
    experiments = withheld.draw(setting, np.random.default_rng(0))
    project.configure("\n".join(section(*pair) for pair in FAMILIES.items()))
    registrar = fdrflow.Project(project.path)
    for day in range(DAYS):
        results = []
        for number, one in enumerate(experiments):
            for name, family in FAMILIES.items():
                if one.start == day and family.overdue_days:
                    registrar.register(name, f"{number:03}", as_of=f"2024-03-{day + 1:02}T12:00Z")
                if one.end == day and not one.withheld:
                    results += [row(f"{number:03}", one.p_value, day + 1, family=name)]
        if results:
            project.write(results, f"{day}.csv")
        project.night(f"2024-03-{day + 2:02}T02:00Z")

    for name, family in FAMILIES.items():
        simulated = sorted(withheld.decide(experiments, family, DAYS))
        real = sorted(
            (int(one["experiment_id"]), one["p_value"], one["threshold"], one["discovery"])
            for one in project.listed("decisions", "--family", name)
        )
        assert np.array(real) == pytest.approx(np.array(simulated), rel=1e-9, abs=0), name
        assert any(one.discovery for one in simulated)
        assert any(one.p_value == 1 for one in simulated) == bool(family.overdue_days)


def test_a_short_run_writes_the_page(tmp_path):
    withheld.main(["--trials", "2", "--out", str(tmp_path / "page.md")])
    assert (tmp_path / "page.md").read_text("utf-8").count("| `saffron-star`, ") == 2
