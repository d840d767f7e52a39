"""A figure of simulated power and error rates, night by night."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdrcore.simulation import Estimate, Performance
from fdrflow.domain.errors import UsageError

_SUFFIXES = (".png", ".svg", ".pdf")


def check_destination(path: Path) -> None:
    """Refuse a path before the simulation has been paid for."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UsageError(f"--plot {path}: the name must end in one of {', '.join(_SUFFIXES)}")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {path}: there is no folder {path.parent}")


def write_plot(path: Path, results: Mapping[str, Performance], alpha: float, title: str) -> None:
    figure = Figure(figsize=(14, 4.8), layout="constrained")
    power, fdr, ship_fdr = figure.subplots(1, 3)
    for number, (name, result) in enumerate(results.items()):
        ships = result.ships or result
        if name == "offline-bh":  # It decides once, so only its last night means anything.
            last = len(result.fdr_by_night)
            power.plot(last, result.power.value, "kD", label=name)
            fdr.plot(last, result.fdr.value, "kD")
            ship_fdr.plot(last, ships.fdr.value, "kD")
        else:
            colour = "grey" if name == "uncorrected" else f"C{number}"
            _curve(power, result.power_by_night, colour, name)
            _curve(fdr, result.fdr_by_night, colour, None)
            _curve(ship_fdr, ships.fdr_by_night, colour, None)
    power.set(xlabel="Night", ylabel="Share of real effects found so far", ylim=(0, 1))
    fdr.axhline(alpha, color="black", linestyle=":", label=f"alpha = {alpha:g}")
    ship_fdr.axhline(alpha, color="black", linestyle=":")
    _scale(fdr, alpha, "FDR so far")
    _scale(ship_fdr, alpha, "False share of ships so far")
    figure.suptitle(f"{title}\nBands are two standard errors either side.", fontsize=10, wrap=True)
    figure.legend(loc="outside right center", frameon=False)
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise UsageError(f"{path} cannot be written: {error.strerror}") from None


def _scale(axes: Axes, alpha: float, label: str) -> None:
    # Linear up to twice alpha, so that uncorrected testing does not flatten the rest.
    bend = min(2 * alpha, 1)
    axes.set_yscale("symlog", linthresh=bend, linscale=2)
    ticks = sorted({0, alpha / 2, alpha, bend, min(3 * bend, 1), 1})
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlabel="Night", ylabel=f"{label} (logarithmic above {bend:g})", ylim=(0, 1))


def _curve(axes: Axes, estimates: Sequence[Estimate], colour: str, label: str | None) -> None:
    values, errors = np.array(estimates).T
    nights = np.arange(1, len(values) + 1)
    axes.plot(nights, values, color=colour, label=label, marker="o" if len(values) == 1 else "")
    axes.fill_between(
        nights, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.15, linewidth=0
    )
