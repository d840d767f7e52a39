"""What several procedures, and the two baselines, would have found in one file or frame."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import fdrcore
from fdrflow.config.model import Config
from fdrflow.domain.notices import Kind
from fdrflow.domain.wording import counted
from fdrflow.services.backtest_case import case_for
from fdrflow.services.comparison import Comparison, Yardstick
from fdrflow.services.decide import Reading, remarks_on
from fdrflow.services.one_file import Intake, decide_all, taken_in
from fdrflow.steps.job import Results
from fdrstore.records import Notice


@dataclass(frozen=True)
class Backtest:
    rows: list[Comparison]
    reading: Reading
    estimates: list[str]
    """The case that the rows make, in a few lines."""


def backtest(
    results: Results,
    lineups: Sequence[Mapping[str, Config]],
    progress: Callable[[str], None] = lambda _: None,
) -> Backtest:
    """Read the rows once for p-values and once for e-values, as far as each is needed.

    There is a line-up for each value of alpha.
    """
    intakes: dict[bool, Intake] = {}
    warnings: dict[str, Notice] = {}
    rows: list[Comparison] = []
    with ExitStack() as stack:
        for configs in lineups:
            yardsticks: dict[str, Yardstick] = {}
            for name, config in configs.items():
                progress(f"Backtesting {name}")
                e_values = fdrcore.lookup(name).takes_e_values
                if e_values not in intakes:
                    intakes[e_values] = stack.enter_context(taken_in(results, config))
                    warnings |= {one.notice_id: one for one in intakes[e_values].warnings}
                advances, raised = decide_all(intakes[e_values], config)
                at_alpha = f" at alpha {advances[0].decisions[0].alpha:g}" * (len(lineups) > 1)
                for one in raised:
                    under = f"Under {name}{at_alpha}: " * (one.kind in (Kind.STARVED, Kind.STOPPED))
                    warnings.setdefault(under + one.notice_id, replace(one, text=under + one.text))
                for advance in advances:
                    if (family := advance.epoch.family) not in yardsticks:
                        yardsticks[family] = Yardstick(advance)
                    rows.append(yardsticks[family].beside(name, advance.decisions))
            rows += [row for one in yardsticks.values() for row in one.baselines()]
    first, config = next(iter(intakes.values())), next(iter(lineups[0].values()))
    remarks = [*remarks_on(first, config), *_remarks(first, lineups[0])]
    reading = Reading(first.untested, first.quarantined, list(warnings.values()), remarks)
    return Backtest(sorted(rows, key=lambda row: row.family), reading, list(case_for(rows)))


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
