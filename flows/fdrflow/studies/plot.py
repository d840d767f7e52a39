"""A figure of simulated power and error rates, night by night."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

from fdrcore.performance import Estimate, Performance
from fdrflow.model.errors import UsageError
from fdrflow.studies.drawing import FORMATS, Band, Drawing, Line, Point, Text

_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"),
    *("#8c564b", "#e377c2", "#bcbd22", "#17becf"),
)
_BLACK, _GREY = "#000000", "#808080"
_OFFLINE = "offline-bh"  # It decides once, so only its last night means anything.
_MARGIN, _WIDTH, _TOP, _BOTTOM = 48, 250, 76, 326
_LEGEND_LEFT, _LEGEND_WIDTH, _LINE_HEIGHT = 3 * (_MARGIN + _WIDTH) + 20, 160, 15
_LINEAR_SHARE = 0.65


def check_destination(path: Path) -> None:
    """Refuse a path before the simulation has been paid for."""
    if path.suffix.lower() not in FORMATS:
        raise UsageError(f"--plot {path}: the name must end in one of {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {path}: there is no folder {path.parent}")


def write_plot(path: Path, results: Mapping[str, Performance], alpha: float, title: str) -> None:
    try:
        path.write_bytes(FORMATS[path.suffix.lower()](figure(results, alpha, title)))
    except OSError as error:
        raise UsageError(f"{path} cannot be written: {error.strerror}") from None


def figure(results: Mapping[str, Performance], alpha: float, title: str) -> Drawing:
    nights = max(len(result.fdr_by_night) for result in results.values())
    # Linear up to twice alpha, so that uncorrected testing does not flatten the rest.
    bend = min(2 * alpha, 1)
    power, fdr, ship_fdr = _Panel(0, nights, 1), _Panel(1, nights, bend), _Panel(2, nights, bend)
    height = max(_BOTTOM + 40, _TOP + _LINE_HEIGHT * (len(results) + 2))
    drawing = Drawing(_LEGEND_LEFT + _LEGEND_WIDTH, height)
    shapes = drawing.shapes
    heading = [*textwrap.wrap(title, 190), "Bands are two standard errors either side."]
    shapes += (Text((drawing.width / 2, 16 + 13 * n), text) for n, text in enumerate(heading))
    shapes += power.axes("Share of real effects found so far", [n / 5 for n in range(6)])
    ticks = sorted({0, alpha / 2, alpha, bend, min(3 * bend, 1), 1})
    for panel, label in ((fdr, "FDR so far"), (ship_fdr, "False share of ships so far")):
        shapes += panel.axes(f"{label} (logarithmic above {bend:g})", ticks)
        shapes += _dotted(panel.left, panel.left + _WIDTH, panel.y(alpha))
    colours, y = cycle(_COLOURS), _TOP + 5.0
    for name, result in results.items():
        ships = result.ships or result
        if name == _OFFLINE:
            for panel, last in ((power, result.power), (fdr, result.fdr), (ship_fdr, ships.fdr)):
                if math.isfinite(last.value):
                    shapes.append(_diamond((panel.x(nights), panel.y(last.value)), _BLACK))
            shapes.append(_diamond((_LEGEND_LEFT + 9, y), _BLACK))
        else:
            colour = _GREY if name == "uncorrected" else next(colours)
            shapes += power.curve(result.power_by_night, colour)
            shapes += fdr.curve(result.fdr_by_night, colour)
            shapes += ship_fdr.curve(ships.fdr_by_night, colour)
            shapes.append(Line([(_LEGEND_LEFT, y), (_LEGEND_LEFT + 18, y)], colour, 1.5))
        shapes.append(Text((_LEGEND_LEFT + 25, y + 3), name, "start"))
        y += _LINE_HEIGHT
    shapes += _dotted(_LEGEND_LEFT, _LEGEND_LEFT + 18, y)
    shapes.append(Text((_LEGEND_LEFT + 25, y + 3), f"alpha = {alpha:g}", "start"))
    shapes.sort(key=lambda shape: not isinstance(shape, Band))  # No band may dim a curve.
    return drawing


@dataclass(frozen=True)
class _Panel:
    """Nights against a share from 0 to 1, whose scale is logarithmic above `bend`."""

    number: int
    nights: int
    bend: float

    @property
    def left(self) -> int:
        return _MARGIN + self.number * (_MARGIN + _WIDTH)

    def x(self, night: int) -> float:
        along = (night - 1) / (self.nights - 1) if self.nights > 1 else 0.5
        return self.left + _WIDTH * (0.04 + 0.92 * along)

    def y(self, share: float) -> float:
        share, linear = min(max(share, 0), 1), _LINEAR_SHARE if self.bend < 1 else 1
        up = linear * share / self.bend
        if share > self.bend:
            up = 1 - (1 - linear) * math.log(share) / math.log(self.bend)
        return _BOTTOM - (_BOTTOM - _TOP) * up

    def axes(self, label: str, ticks: Sequence[float]) -> Iterator[Line | Text]:
        left, right, middle = self.left, self.left + _WIDTH, self.left + _WIDTH / 2
        yield Line([(left, _TOP), (left, _BOTTOM), (right, _BOTTOM)])
        yield Text((middle, _TOP - 10), label)
        yield Text((middle, _BOTTOM + 30), "Night")
        for tick in ticks:
            yield Line([(left - 3, self.y(tick)), (left, self.y(tick))])
            yield Text((left - 6, self.y(tick) + 3), f"{tick:g}", "end", 9)
        steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
        step = next(step for step in steps if self.nights <= 7 * step)
        for night in range(step, self.nights + 1, step):
            yield Line([(self.x(night), _BOTTOM), (self.x(night), _BOTTOM + 3)])
            yield Text((self.x(night), _BOTTOM + 14), f"{night:,}", size=9)

    def curve(self, estimates: Sequence[Estimate], colour: str) -> Iterator[Line | Band]:
        def points(errors: int) -> list[Point]:
            return [
                (self.x(night), self.y(value + errors * error if error > 0 else value))
                for night, (value, error) in enumerate(estimates, 1)
                if math.isfinite(value)
            ]

        if len(middle := points(0)) == 1:
            yield _diamond(middle[0], colour)
        elif middle:
            yield Band([*points(2), *reversed(points(-2))], colour)
            yield Line(middle, colour, 1.5)


def _diamond(at: Point, colour: str) -> Line:
    corners = (0, -2), (2, 0), (0, 2), (-2, 0), (0, -2), (2, 0)
    return Line([(at[0] + right, at[1] + down) for right, down in corners], colour, 3)


def _dotted(left: int, right: int, y: float) -> Iterator[Line]:
    return (Line([(x, y), (x + 1.5, y)], _BLACK, 1.2) for x in range(left, right, 4))
