"""Procedures and baselines on made-up experiments."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import fdrcore
from fdrcore import companies
from fdrcore.companies import Company, Plan, Record, Scenario
from fdrcore.performance import Estimate
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import counted
from fdrflow.studies.lineup import procedures_for


@dataclass(frozen=True)
class Simulated:
    """Each procedure's record, in the order asked for, and then each baseline's."""

    records: dict[str, Record]
    alpha: float
    caption: str

    def figures(self) -> Iterator[tuple[str, dict[str, Estimate]]]:
        for name, record in self.records.items():
            result = record.performance
            estimates = {
                "fdr": result.fdr,
                "mfdr": result.mfdr,
                "power": result.power,
                "discoveries": result.discoveries,
                "ship_fdr": result.fdr,
                "ship_power": result.power,
                "real_wins": record.real_wins,
                "false_ships": record.false_ships,
                "traffic": record.traffic,
            }
            yield name, estimates

    def headline(self) -> str:
        """Set the first procedure beside the uncorrected test."""
        name, ours = next(iter(self.records.items()))
        usual = self.records["uncorrected"]
        text = (
            f"{name} ships {ours.real_wins.value:,.1f} real wins and {ours.false_ships.value:,.1f} "
            f"false ones. Shipping at p ≤ {self.alpha:g} gives {usual.real_wins.value:,.1f} and "
            f"{usual.false_ships.value:,.1f}."
        )
        if math.isnan(ours.traffic.value):
            return text
        return f"{text} The first takes {ours.traffic.value:.0%} of the traffic of the second."


def company_of(planned_days: int, min_days: int, extend: bool, **shape: Any) -> Company:
    """Build the company to simulate. `shape` holds the arguments of a `Scenario`."""
    try:
        return Company(Scenario(**shape), Plan(planned_days, min_days, extend))
    except ValueError as error:
        raise UsageError(str(error)) from None


def simulate(
    names: Iterable[str],
    parameters: Mapping[str, Any],
    company: Company,
    progress: Callable[[str], None],
    *,
    trials: int,
    seed: int,
    workers: int | None,
) -> Simulated:
    """Simulate the named procedures, giving each those of the `parameters` that it takes."""
    names = [name for name in names if name not in companies.BASELINES]
    procedures = procedures_for(names, parameters)
    alpha = procedures[0].alpha
    # The p-values are one-sided, and by default nothing ships above a two-sided alpha.
    cap = {"max_p": parameters.get("max_p", alpha / 2)}
    try:
        capped = [fdrcore.create(each.name, **each.params | cap) for each in procedures]
        records = companies.compare(
            [*capped, *companies.BASELINES],
            company,
            alpha=alpha,
            trials=trials,
            seed=seed,
            workers=workers,
            progress=lambda done: progress(f"{done:,} of {trials:,} trials"),
        )
    except ValueError as error:
        raise UsageError(str(error)) from None
    caption = f"{trials:,} trials of {_described(company)}; seed {seed}."
    return Simulated(records, alpha, caption)


def _described(company: Company) -> str:
    scenario, plan = company.scenario, company.plan
    text = f"{counted(scenario.nights, 'night')}, {scenario.per_night:g} a night, "
    text += f"{100 * scenario.real_share:g}% real"
    if scenario.harmful_share:
        text += f" and {100 * scenario.harmful_share:g}% harmful"
    text += f" with effect {scenario.effect:g}"
    if scenario.arms > 1:
        text += f", {scenario.arms} arms with correlation {scenario.correlation:g}"
    text += f", planned for {counted(plan.planned_days, 'day')}"
    return text if plan.extend else f"{text} and never extended"
