"""What several procedures, and the two baselines, would have found in one file or frame."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

from fdrstore.ledger.history import OF_A_RESULT, Measurement

import fdrcore
from fdrcore import offline
from fdrcore.shrinkage import FEWEST_RESULTS, false_wins_from_p_values
from fdrcore.simulation import BASELINES
from fdrflow.config.keys import Config
from fdrflow.deciding.hypotheses import combine
from fdrflow.deciding.step import Planned
from fdrflow.intake.warnings import tests_rows_apart
from fdrflow.job import Results
from fdrflow.model.errors import UsageError
from fdrflow.model.metrics import is_better
from fdrflow.model.notices import Kind
from fdrflow.model.records import Decision, Member, Notice, Result
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.wording import counted, hypothesis_name
from fdrflow.read.rows import results_among
from fdrflow.reports.luck import by_metric
from fdrflow.studies import savings
from fdrflow.studies.lineup import guarantee_of
from fdrflow.studies.one_file import Intake, Sidenotes, decide_all, remarks_on, taken_in

_MOST_METRICS = 3
_WHY_THEY_WAIT = (
    "for a guardrail or for their metrics' roles; `fdrflow decide` says what each lacks"
)


class Turn(NamedTuple):
    """What one procedure made of one family."""

    settings: Settings
    decisions: list[Decision]
    members: Table[Member]


def _turns(planned: Planned) -> Iterator[tuple[str, Turn]]:
    decided, members = planned.decisions.grouped("family"), planned.members.grouped("family")
    for made in (one for one in planned.advances if one.outcomes):
        family = made.epoch.family
        theirs = list(planned.decisions[decided[family]]), planned.members[members.get(family, [])]
        yield family, Turn(made.settings, *theirs)


class Worth(NamedTuple):
    false: float | None
    """None unless every win's metric has a prior."""
    lift: dict[str, float]
    """The adjusted sum for each metric that has one. Above 0 is good, whichever way it runs."""


class Appraiser:
    """Values any choice of one family's results, under priors that are fitted once."""

    def __init__(self, turn: Turn) -> None:
        settings = turn.settings
        results: Sequence[Result] = [
            member for member in turn.members if not member.quarantined and member.role == "primary"
        ] or turn.decisions
        values = attrgetter(*OF_A_RESULT)
        rows = (Measurement._make((*values(result), 1)) for result in results)
        self._settings = settings
        self._histories = by_metric(rows, {1: settings})
        self._places = {
            (row.experiment_id, row.variant, metric): place
            for metric, history in self._histories.items()
            for place, row in enumerate(history.rows)
        }

    def worth(self, wins: Collection[Result]) -> Worth:
        chosen = defaultdict(list)
        for win in wins:
            place = self._places.get((win.experiment_id, win.variant, win.metric))
            if place is not None:
                chosen[win.metric].append(place)
        lift, false, covered = {}, 0.0, 0
        for metric, history in self._histories.items():
            if total := history.total(places := chosen[metric]):
                higher = not places or history.rows[places[0]].higher_is_better
                lift[metric] = total.adjusted if higher else -total.adjusted
                false, covered = false + total.false, covered + len(places)
        return Worth(false if covered == len(wins) else None, lift)

    def false_by_p_values(self, results: Sequence[Result], wins: int) -> float | None:
        """Estimate the false wins of uncorrected testing, where there is no prior to do it."""
        if fdrcore.lookup(self._settings.procedure).takes_e_values:
            return None
        false = false_wins_from_p_values([one.p_value for one in results], self._settings.alpha)
        if false is not None and self._settings.alternative == "two-sided":
            # Half of the false results that have a sign look like losses.
            false *= 1 - sum(is_better(one) is not None for one in results) / len(results) / 2
        return None if false is None else min(false, float(wins))


def wins_among(discoveries: Iterable[Result]) -> list[Result]:
    """A win is a discovery that is not known to be for the worse, and is in no doubt."""
    return [one for one in discoveries if is_better(one) is not False and not one.doubt]


@dataclass(frozen=True)
class Comparison:
    """What one procedure, or one baseline, finds in one family. See docs/planning.md."""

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
    wins: int
    wins_kept: int
    false_wins: float | None
    adjusted_lift: dict[str, float]
    lift_given_up: dict[str, float]


class Yardstick:
    """What uncorrected testing makes of a family, from any procedure's turn at it."""

    def __init__(self, turn: Turn) -> None:
        self._settings, self._decisions = turn.settings, turn.decisions
        self._appraiser, self._results = Appraiser(turn), _each_once(turn)
        wins = wins_among(one for one in self._results if one.p_value <= self._settings.alpha)
        self._wins = set(map(self._name, wins))
        self._lift = self._appraiser.worth(wins).lift

    def beside(self, name: str, decisions: Sequence[Decision]) -> Comparison:
        return self._compared(name, decisions, [one.threshold for one in decisions])

    def baselines(self) -> list[Comparison]:
        alpha, results = self._settings.alpha, self._results
        uncorrected = self._compared("uncorrected", results, [alpha] * len(results))
        if uncorrected.false_wins is None:
            false = self._appraiser.false_by_p_values(results, uncorrected.wins)
            uncorrected = replace(uncorrected, false_wins=false)
        sides = defaultdict(list)
        for decision in self._decisions:
            sides[decision.direction].append(decision.p_value)
        cuts = {
            side: max(int(offline.bh(p, alpha).sum()), 1) / len(p) * alpha
            for side, p in sides.items()
        }
        thresholds = [cuts[one.direction] for one in self._decisions]
        return [uncorrected, self._compared("offline-bh", self._decisions, thresholds)]

    def _compared(
        self, name: str, results: Sequence[Result], thresholds: Sequence[float]
    ) -> Comparison:
        alpha = self._settings.alpha
        found = [one for one, cut in zip(results, thresholds, strict=True) if one.p_value <= cut]
        wins = {self._name(one): one for one in wins_among(found)}
        worth = self._appraiser.worth(wins.values())
        return Comparison(
            family=results[0].family,
            procedure=name,
            alpha=alpha,
            hypotheses=len(set(map(self._name, results))),
            discoveries=len(set(map(self._name, found))),
            above_alpha=len({self._name(one) for one in found if one.p_value > alpha}),
            largest_p=max((one.p_value for one in found), default=None),
            min_threshold=min(thresholds),
            max_threshold=max(thresholds),
            **guarantee_of(name)._asdict(),
            wins=len(wins),
            wins_kept=len(wins.keys() & self._wins),
            false_wins=worth.false,
            adjusted_lift=worth.lift,
            lift_given_up={
                metric: self._lift[metric] - lift
                for metric, lift in worth.lift.items()
                if metric in self._lift
            },
        )

    def _name(self, result: Result) -> Hashable:
        """A combined experiment is one result, even where it has a decision for each direction."""
        if self._settings.combined:
            return result.experiment_id
        return result.experiment_id, result.variant, result.metric


def _each_once(turn: Turn) -> Sequence[Result]:
    """Return the results as one budget would test them, with their two-sided p-values."""
    if turn.settings.by_experiment:
        # With no correction, a team looks at its best arm and at no guardrail.
        claims = (one for one in turn.members if one.role == "primary")
        ranked = sorted(claims, key=lambda one: (is_better(one) is False, one.p_value))
        return list({one.experiment_id: one for one in reversed(ranked)}.values())
    if not (turn.settings.separate and turn.settings.combined):
        return turn.decisions
    shared = replace(turn.settings, directions="shared")
    return list(combine(turn.members, {turn.decisions[0].family: shared}))


@dataclass(frozen=True)
class Backtest:
    rows: list[Comparison]
    reading: Sidenotes
    estimates: list[str]
    """The case that the rows make, in a few lines."""


def backtest(
    results: "Results | None",
    lineups: Sequence[Mapping[str, Config]],
    progress: Callable[[str], None] = lambda _: None,
) -> Backtest:
    """Read the rows once for p-values and once for e-values, as far as each is needed.

    There is a line-up for each value of alpha.
    """
    intakes: dict[bool, Intake] = {}
    warnings: dict[str, Notice] = {}
    rows: list[Comparison] = []
    saved: list[str] | None = None
    with ExitStack() as stack:
        for configs in lineups:
            yardsticks: dict[str, Yardstick] = {}
            for name, config in configs.items():
                progress(f"Backtesting {name}")
                e_values = fdrcore.lookup(name).takes_e_values
                if e_values not in intakes:
                    intakes[e_values] = stack.enter_context(taken_in(results, config))
                    warnings |= {one.notice_id: one for one in intakes[e_values].warnings}
                planned, raised = decide_all(intakes[e_values], config)
                if not planned.decisions:
                    raise UsageError(f"all the experiments are running, or wait {_WHY_THEY_WAIT}")
                waiting = len(
                    intakes[e_values].experiments
                    - set(planned.decisions.each("family", "experiment_id"))
                )
                at_alpha = f" at alpha {planned.advances[0].settings.alpha:g}" * (len(lineups) > 1)
                for one in raised:
                    under = f"Under {name}{at_alpha}: " * (one.kind in (Kind.STARVED, Kind.STOPPED))
                    warnings.setdefault(under + one.notice_id, replace(one, text=under + one.text))
                if saved is None:
                    job = replace(intakes[e_values].job, config=config)
                    saved = list(savings.lines(list(savings.calls(job, planned)), name))
                for family, turn in _turns(planned):
                    if family not in yardsticks:
                        yardsticks[family] = Yardstick(turn)
                    rows.append(yardsticks[family].beside(name, turn.decisions))
            rows += [row for one in yardsticks.values() for row in one.baselines()]
    first, config = next(iter(intakes.values())), next(iter(lineups[0].values()))
    remarks = [*remarks_on(first, config), *_remarks(first, lineups[0])]
    if waiting:
        untested = counted(waiting, "experiment runs or waits", "experiments run or wait")
        remarks.append(f"Not tested: {untested} {_WHY_THEY_WAIT}.")
    reading = Sidenotes(first.untested, first.quarantined, list(warnings.values()), remarks)
    return Backtest(
        sorted(rows, key=lambda row: row.family), reading, [*case_for(rows), *(saved or ())]
    )


def _remarks(intake: Intake, configs: Mapping[str, Config]) -> Iterator[str]:
    if not intake.columns & {"completed_at", "batch"}:
        yield (
            "There is no completed_at or batch column, so each family was one batch. "
            "A batch rule would do otherwise night by night."
        )
    primary = intake.rows[results_among(intake.rows) & intake.rows.among("role", ["primary"])]
    names = set(primary.each("family", "experiment_id", "hypothesis_id"))
    several = sum(count > 1 for count in Counter(name[:2] for name in names).values())
    exposed = [
        name
        for name, config in configs.items()
        if fdrcore.lookup(name).guarantee.dependence is fdrcore.Dependence.INDEPENDENT
        and tests_rows_apart(config, "", None)
    ]
    if several and exposed:
        yield (
            f"{counted(several, 'experiment has', 'experiments have')} several arms or metrics. "
            f"They are dependent, which is outside the guarantee of {', '.join(exposed)}. "
            "Try --set unit=experiment, or --set combine=simes."
        )


def case_for(rows: Sequence[Comparison]) -> Iterator[str]:
    alphas: dict[float, dict[str, list[Comparison]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        alphas[row.alpha][row.procedure].append(row)
    for alpha, procedures in alphas.items():
        uncorrected = procedures["uncorrected"]
        wins = counted(sum(row.wins for row in uncorrected), "win")
        yield f"Estimates at alpha {alpha:g}: uncorrected testing has {wins}{_false(uncorrected)}."
        lifts = _lifts(uncorrected)
        shown = dict(list(lifts.items())[:_MOST_METRICS])
        for name, theirs in procedures.items():
            if name not in BASELINES and any(row.wins for row in (*theirs, *uncorrected)):
                yield f"  {name} {_kept(theirs)}{_given_up(theirs, shown)}."
        if len(lifts) > len(shown):
            more = counted(len(lifts) - len(shown), "more metric")
            yield f"  The column lift_given_up, in CSV and JSON, has {more}."
    if not any(row.adjusted_lift for row in rows):
        yield f"No lift is estimated, as no metric has {FEWEST_RESULTS} p-values with an effect."


def _false(uncorrected: Sequence[Comparison]) -> str:
    wins = sum(row.wins for row in uncorrected)
    judged = sum(row.wins for row in uncorrected if row.false_wins is not None)
    if not judged:
        return ", and this history cannot show how many are false" if wins else ""
    false = sum(row.false_wins or 0 for row in uncorrected)
    small = {0: "probably none is", 1: "about 1 is probably"}
    about = small.get(round(false), f"about {round(false):,} are probably")
    if judged < wins:
        return f". Of the {judged:,} in families with enough results, {about} false"
    return f", of which {about} false"


def _lifts(uncorrected: Sequence[Comparison]) -> dict[tuple[str, str], float]:
    """Return the lifts that there are to give up, from the families with the most wins down."""
    return {
        (row.family, metric): lift
        for row in sorted(uncorrected, key=lambda row: -row.wins)
        for metric, lift in row.adjusted_lift.items()
        if lift > 0
    }


def _kept(rows: Sequence[Comparison]) -> str:
    kept, others = sum(row.wins_kept for row in rows), sum(r.wins - r.wins_kept for r in rows)
    return f"keeps {kept:,} of them" + f", adds {counted(others, 'other')}" * bool(others)


def _given_up(rows: Sequence[Comparison], lifts: dict[tuple[str, str], float]) -> str:
    lost = {(row.family, metric): x for row in rows for metric, x in row.lift_given_up.items()}
    parts: list[str] = []
    for (family, metric), lift in lifts.items():
        if (family, metric) in lost:
            share = lost[family, metric] / lift
            place = hypothesis_name(family if len(rows) > 1 else None, None, metric)
            what = " of the adjusted lift" * (not parts)
            where = f" in {place}" if len(rows) > 1 or metric else ""
            gain = f" (it gains {-share:.0%})" if share <= -0.005 else ""
            parts.append(f"{max(share, 0):.0%}{what}{where}{gain}")
    return f", and gives up about {', '.join(parts)}" if parts else ""
