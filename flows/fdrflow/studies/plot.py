"""A figure of simulated power and error rates, night by night."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fdrcore.performance import Estimate, Performance
from fdrflow.model.errors import UsageError

FORMATS = (".png", ".svg", ".pdf")
_OFFLINE = "offline-bh"  # It decides once, so only its last night means anything.
_BASELINE_COLOURS = {_OFFLINE: "black", "uncorrected": "grey", "uncorrected-stopping": "silver"}


def check_destination(path: Path) -> None:
    """Refuse a path before the simulation has been paid for."""
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"--plot {path}: the name must end in one of {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {path}: there is no folder {path.parent}")


def write_plot(path: Path, results: Mapping[str, Performance], alpha: float, title: str) -> None:
    try:
        # Names stay text, which can be searched for and copied.
        with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
            figure(results, alpha, title).savefig(path, dpi=150)
    except OSError as error:
        raise UsageError(f"{path} cannot be written: {error.strerror}") from None


def figure(results: Mapping[str, Performance], alpha: float, title: str) -> Figure:
    drawn = Figure(figsize=(12, max(5, 1.5 + len(results) / 4.5)), layout="constrained")
    heading = [*textwrap.wrap(title, 150), "Bands are two standard errors either side."]
    drawn.suptitle("\n".join(heading), fontsize="medium")
    power, fdr = panels = drawn.subplots(1, 2, sharex=True)
    nights = max(len(result.fdr_by_night) for result in results.values())
    colours = cycle(f"C{number}" for number in range(10) if number != 7)  # That one is grey.
    for name, result in results.items():
        curves: list[Sequence[Estimate]] = (
            [[result.power], [result.fdr]]
            if name == _OFFLINE
            else [result.power_by_night, result.fdr_by_night]
        )
        colour = _BASELINE_COLOURS.get(name) or next(colours)
        for panel, curve in zip(panels, curves, strict=True):
            _draw(panel, curve, nights, name, colour)
    # Linear up to twice alpha, so that uncorrected testing does not flatten the rest.
    bend = min(2 * alpha, 1)
    ticks = sorted({0, alpha / 2, alpha, bend, min(3 * bend, 1), 1})
    power.set_title("Share of real effects found so far", fontsize="medium")
    fdr.set_title(f"False share of ships so far (logarithmic above {bend:g})", fontsize="medium")
    fdr.set_yscale("symlog", linthresh=bend, linscale=1.7)
    fdr.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    fdr.axhline(alpha, color="black", linestyle=":", label=f"alpha = {alpha:g}")
    for panel in panels:
        panel.set(xlabel="Experiments started by night", ylim=(0, 1))
        panel.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5], integer=True, min_n_ticks=1))
    drawn.legend(*fdr.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return drawn


def _draw(panel: Axes, curve: Sequence[Estimate], last: int, name: str, colour: str) -> None:
    values, errors = np.array(curve).T
    nights, margin = np.arange(last - len(curve), last) + 1, 2 * np.nan_to_num(errors)
    panel.fill_between(nights, values - margin, values + margin, color=colour, alpha=0.15, lw=0)
    lone = np.isfinite(values).sum() == 1
    panel.plot(nights, values, "D" if lone else "-", color=colour, label=name)
