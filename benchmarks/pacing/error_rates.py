"""The FDR of the rules, where their assumptions hold and where they do not."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import get_args

from benchmarks.pacing import streams
from benchmarks.pacing.study import (
    ALPHA,
    NINE_SETTINGS,
    Draw,
    Study,
    decimal,
    describe,
    table,
)
from fdrcore.scenario import Combine
from fdrcore.simulation import Estimate, Performance, Scenario

_TRIALS = 1000
# With no real effects a trial's false discovery proportion is 0 or 1, so it varies far more.
_NULL_TRIALS = 3000
_NIGHTS_SHOWN = (1, 10, 50, 250)
_ARMS = 4

_STEADY = (
    *NINE_SETTINGS,
    *(Scenario(per_night=per_night, real_share=0) for per_night in (2, 8, 40)),
    Scenario(per_night=8, real_share=0.7),
)
_SETTINGS: tuple[tuple[str, Draw, int], ...] = (
    *((describe(each), each, _TRIALS if each.real_share else _NULL_TRIALS) for each in _STEADY),
    ("Bursts", streams.bursts, _TRIALS),
    ("Drying up", streams.drying_up, _TRIALS),
    ("Wild sizes, 10% real", partial(streams.wild_sizes, real_share=0.1), _TRIALS),
    ("Wild sizes, 0% real", partial(streams.wild_sizes, real_share=0), _NULL_TRIALS),
    ("Conservative nulls", streams.conservative_nulls, _TRIALS),
)


def with_independent_tests(study: Study, names: Sequence[str]) -> list[str]:
    results = {
        label: study.measure(names, scenario, trials, seed)
        for seed, (label, scenario, trials) in enumerate(_SETTINGS)
    }
    blocks = [f"The FDR of all discoveries up to a night. {_trials_note(study)}"]
    header = ["Setting", *(f"Night {night}" for night in _NIGHTS_SHOWN), "Highest night", "Power"]
    for name in names:
        of_rule = {label: each[name] for label, each in results.items()}
        rows = [
            [label]
            + [decimal(result.fdr_by_night[night - 1]) for night in _NIGHTS_SHOWN]
            + [decimal(highest(result)), decimal(result.power)]
            for label, result in of_rule.items()
        ]
        blocks += [table(header, rows), f"For `{name}` above, {excesses(of_rule)}"]
    return blocks


def legend() -> str:
    return (
        f"- Bursts: 8 tests a night. {streams.bursts.__doc__}\n"
        f"- Drying up: 8 tests a night. {streams.drying_up.__doc__}\n"
        f"- Wild sizes: {streams.wild_sizes.__doc__}\n"
        f"- Conservative nulls: 8 tests a night, 10% real. {streams.conservative_nulls.__doc__}\n"
        "- The row with 70% real is there for the cap `max_p`, which binds only where discoveries "
        "are common."
    )


def with_correlated_arms(study: Study, names: Sequence[str]) -> list[str]:
    rows = []
    by_rule: dict[str, dict[str, Performance]] = {name: {} for name in names}
    settings = product((0, 0.1), (0.5, 0.9), get_args(Combine))
    for seed, (real_share, correlation, combine) in enumerate(settings):
        scenario = Scenario(
            real_share=real_share,
            arms=_ARMS,
            correlation=correlation,
            combine=combine,
        )
        results = study.measure(names, scenario, _TRIALS if real_share else _NULL_TRIALS, seed)
        rows.append([f"{real_share:.0%}", f"{correlation:g}", combine])
        label = f"{real_share:.0%} real, correlation {correlation:g} and `combine` {combine}"
        for name, result in results.items():
            rows[-1] += [decimal(result.fdr), decimal(highest(result)), decimal(result.power)]
            by_rule[name][label] = result
    columns = [f"{name}: {what}" for name in names for what in ("FDR", "highest night", "power")]
    return [
        f"Two experiments a night, each with {_ARMS} arms whose z-scores are correlated; a shared "
        "control gives 0.5. Without a `Scenario`'s `combine` every arm is a hypothesis, and the "
        "theorems, which assume independence, do not apply. With it each experiment is one "
        f"hypothesis, and power counts experiments. {_trials_note(study)}",
        table(["Real", "Correlation", "combine", *columns], rows),
        *(f"For `{name}`, {excesses(of_rule)}" for name, of_rule in by_rule.items()),
    ]


def excesses(results: Mapping[str, Performance]) -> str:
    """End a sentence with the settings in which the FDR is clearly above alpha."""
    if broken := [label for label, result in results.items() if not _holds(result)]:
        return f"the rate is more than three standard errors above alpha with {'; '.join(broken)}."
    return "the rate is never more than three standard errors above alpha, on any night."


def _trials_note(study: Study) -> str:
    return (
        f"A row has {study.trials(_TRIALS):,} trials, or {study.trials(_NULL_TRIALS):,} where no "
        "effect is real."
    )


def highest(result: Performance) -> Estimate:
    return max(result.fdr_by_night)


def _holds(result: Performance) -> bool:
    return all(value <= ALPHA + 3 * error for value, error in result.fdr_by_night)
