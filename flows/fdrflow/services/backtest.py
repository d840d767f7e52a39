"""What several procedures, and the two baselines, would have found in one file or frame."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

import fdrcore
from fdrcore import offline
from fdrflow.config.model import Config
from fdrflow.domain.notices import Kind
from fdrflow.domain.wording import counted
from fdrflow.services.decide import Reading, remarks_on
from fdrflow.services.lineup import guarantee_of
from fdrflow.services.one_file import Intake, decide_all, taken_in
from fdrflow.steps.job import Results
from fdrstore.records import Decision, Notice


@dataclass(frozen=True)
class Comparison:
    """What one procedure, or one baseline, finds in one family."""

    family: str
    procedure: str
    alpha: float
    hypotheses: int
    discoveries: int
    above_alpha: int
    largest_p: float | None
    min_threshold: float
    max_threshold: float
    guarantee: str
    dependence: str
    conditions: str


@dataclass(frozen=True)
class Backtest:
    rows: list[Comparison]
    reading: Reading


def backtest(
    results: Results,
    configs: Mapping[str, Config],
    progress: Callable[[str], None] = lambda _: None,
) -> Backtest:
    """Read the rows once for p-values and once for e-values, as far as each is needed."""
    intakes: dict[bool, Intake] = {}
    warnings: dict[str, Notice] = {}
    rows, baselines = [], {}
    with ExitStack() as stack:
        for name, config in configs.items():
            progress(f"Backtesting {name}")
            e_values = fdrcore.lookup(name).takes_e_values
            if e_values not in intakes:
                intakes[e_values] = stack.enter_context(taken_in(results, config))
                warnings |= {one.notice_id: one for one in intakes[e_values].warnings}
            advances, raised = decide_all(intakes[e_values], config)
            for one in raised:
                own = one.kind in (Kind.STARVED, Kind.STOPPED)
                named = replace(one, text=f"Under {name}: {one.text}") if own else one
                warnings.setdefault(name * own + one.notice_id, named)
            for advance in advances:
                decisions = advance.decisions
                rows.append(_compared(name, decisions, [one.threshold for one in decisions]))
                if advance.epoch.family not in baselines:
                    baselines[advance.epoch.family] = _baselines(decisions)
    rows += [row for theirs in baselines.values() for row in theirs]
    first, config = next(iter(intakes.values())), next(iter(configs.values()))
    remarks = [*remarks_on(first, config), *_remarks(first, configs)]
    reading = Reading(first.untested, first.quarantined, list(warnings.values()), remarks)
    return Backtest(sorted(rows, key=lambda row: row.family), reading)


def _baselines(decisions: Sequence[Decision]) -> list[Comparison]:
    alpha = decisions[0].alpha
    rank = max(int(offline.bh([one.p_value for one in decisions], alpha).sum()), 1)
    return [
        _compared("uncorrected", decisions, alpha),
        _compared("offline-bh", decisions, rank / len(decisions) * alpha),
    ]


def _compared(name: str, decisions: Sequence[Decision], thresholds: ArrayLike) -> Comparison:
    p, cuts = np.array([one.p_value for one in decisions]), np.asarray(thresholds)
    accepted, alpha = p[p <= cuts], decisions[0].alpha
    return Comparison(
        family=decisions[0].family,
        procedure=name,
        alpha=alpha,
        hypotheses=len(p),
        discoveries=len(accepted),
        above_alpha=int(np.count_nonzero(accepted > alpha)),
        largest_p=float(accepted.max()) if len(accepted) else None,
        min_threshold=float(cuts.min()),
        max_threshold=float(cuts.max()),
        **guarantee_of(name)._asdict(),
    )


def _remarks(intake: Intake, configs: Mapping[str, Config]) -> Iterator[str]:
    if not intake.columns & {"completed_at", "batch"}:
        yield (
            "There is no completed_at or batch column, so each family was one batch. "
            "A batch rule would do otherwise night by night."
        )
    primary = (row for _, row in intake.rows.values() if row.is_result and row.role == "primary")
    names = {(row.family, row.experiment_id, row.hypothesis_id) for row in primary}
    several = sum(count > 1 for count in Counter(name[:2] for name in names).values())
    exposed = [
        name
        for name, config in configs.items()
        if fdrcore.lookup(name).guarantee.dependence is fdrcore.Dependence.INDEPENDENT
        and config.defaults.combine in (None, "none")
    ]
    if several and exposed:
        yield (
            f"{counted(several, 'experiment has', 'experiments have')} several arms or metrics. "
            f"They are dependent, which is outside the guarantee of {', '.join(exposed)}. "
            "Try --set combine=simes."
        )
