"""The share of shipped changes that do no good, with one budget and with one for each direction."""

from collections.abc import Callable
from functools import partial

from benchmarks.pacing import streams
from benchmarks.pacing.error_rates import excesses, highest
from benchmarks.pacing.study import RECOMMENDED, Draw, Study, decimal, table
from fdrcore.simulation import Performance, Scenario

_TRIALS = 1000
_MIXES = ((0.02, 0.2), (0.05, 0.15), (0.1, 0.1), (0.3, 0.05), (0.0, 0.2))
_SPLITS = {"treatment": (9000, 1000), "control": (1000, 9000)}


def _settings() -> dict[str, Callable[..., Draw]]:
    """Return, for each row, what makes its streams from a value of `directions`."""
    settings: dict[str, Callable[..., Draw]] = {
        _mix(good, harmful): partial(Scenario, per_night=4, real_share=good, harmful_share=harmful)
        for good, harmful in _MIXES
    }
    settings[f"{_mix(*_MIXES[0])}; 4 arms, Simes"] = partial(
        settings[_mix(*_MIXES[0])], arms=4, correlation=0.5, combine="simes"
    )
    for small, users in _SPLITS.items():
        for good, harmful in ((0.0, 0.0), _MIXES[0]):
            label = f"{_mix(good, harmful)}; counts, small {small}"
            settings[label] = partial(streams.Conversions, users, good, harmful)
    return settings


def false_ships(study: Study) -> list[str]:
    rows, of_separate = [], {}
    for seed, (label, make) in enumerate(_settings().items()):
        shared, separate = (
            _ships(study, make(directions=directions), seed)
            for directions in ("shared", "separate")
        )
        of_separate[label] = separate
        figures = (shared.fdr, separate.fdr, highest(separate), shared.power, separate.power)
        rows.append([label, *map(decimal, figures)])
    header = [
        "Changes that help, and that harm",
        "False ships: shared",
        "Separate",
        "Separate, highest night",
        "Good ones shipped: shared",
        "Separate",
    ]
    return [
        "A ship is a discovery that points to an improvement. It is false if the change does "
        f"nothing or does harm. This is their mean false share under `{RECOMMENDED}`, with one "
        'budget and with `directions = "separate"`. There are 4 experiments a night, and '
        f"{study.trials(_TRIALS):,} trials a row.",
        table(header, rows),
        f"With separate directions, {excesses(of_separate)}",
        f"The rows with counts split 10,000 users 90 to 10. {streams.Conversions.__doc__} "
        "Their p-values are those that fdrflow computes from counts. The 4 arms share a control.",
    ]


def _ships(study: Study, scenario: Draw, seed: int) -> Performance:
    ships = study.measure([RECOMMENDED], scenario, _TRIALS, seed)[RECOMMENDED].ships
    assert ships is not None
    return ships


def _mix(good: float, harmful: float) -> str:
    return f"{good:.0%}, {harmful:.0%}"
