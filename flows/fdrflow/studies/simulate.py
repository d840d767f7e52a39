"""Procedures and baselines on made-up experiments."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from fdrcore import simulation
from fdrcore.simulation import Estimate, Performance, Scenario
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import counted
from fdrflow.studies.lineup import procedures_for


class Effort(NamedTuple):
    trials: int
    seed: int
    workers: int | None


class Figure(NamedTuple):
    """None where the trials give no figure, as for power with no real effects."""

    value: float | None
    error: float | None


@dataclass(frozen=True)
class Simulated:
    results: dict[str, Performance]
    alpha: float
    caption: str

    def figures(self) -> Iterator[tuple[str, dict[str, Figure]]]:
        for name, result in self.results.items():
            ships = result.ships or result
            estimates = {
                "fdr": result.fdr,
                "mfdr": result.mfdr,
                "power": result.power,
                "discoveries": result.discoveries,
                "ship_fdr": ships.fdr,
                "ship_power": ships.power,
            }
            yield name, {column: _figure(one) for column, one in estimates.items()}


def scenario_of(**shape: Any) -> Scenario:
    try:
        return Scenario(**shape)
    except ValueError as error:
        raise UsageError(str(error)) from None


def simulate(
    names: Iterable[str],
    settings: Mapping[str, Any],
    scenario: Scenario,
    effort: Effort,
    plot: Path | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Simulated:
    """`settings` holds the procedures' parameters, and perhaps `directions` or `unit`."""
    parameters = {key: value for key, value in settings.items() if key != "directions"}
    procedures = procedures_for(names, parameters)
    if plot:
        from fdrflow.studies.plot import check_destination

        check_destination(plot)
    try:
        scenario = replace(
            scenario,
            directions=settings.get("directions", scenario.directions),
            unit=settings.get("unit", scenario.unit),
        )
        results = simulation.simulate(
            [*procedures, *simulation.BASELINES],
            scenario,
            alpha=procedures[0].alpha,
            **effort._asdict(),
            progress=lambda done: progress(f"{done:,} of {effort.trials:,} trials"),
        )
    except ValueError as error:
        raise UsageError(str(error)) from None
    caption = f"{effort.trials:,} trials of {_described(scenario)}; seed {effort.seed}."
    return Simulated(results, procedures[0].alpha, caption)


def _figure(estimate: Estimate) -> Figure:
    return Figure(*(None if math.isnan(number) else number for number in estimate))


def _described(scenario: Scenario) -> str:
    harmful = f" and {100 * scenario.harmful_share:g}% harmful" * bool(scenario.harmful_share)
    text = (
        f"{counted(scenario.nights, 'night')}, {scenario.per_night:g} a night, "
        f"{100 * scenario.real_share:g}% real{harmful} with effect {scenario.effect:g}, "
        f"{'one' if scenario.one_sided else 'two'}-sided"
    )
    if scenario.arms > 1:
        text += f", {scenario.arms} arms with correlation {scenario.correlation:g}"
    if scenario.combine != "none":
        text += f", combined by {scenario.combine}"
    text += ", one hypothesis for each experiment" * (scenario.unit == "experiment")
    return text + ", a budget for each direction" * (scenario.directions == "separate")
