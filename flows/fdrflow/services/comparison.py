"""One procedure's decisions on one family, set beside uncorrected testing."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from fdrcore import offline
from fdrflow.domain.advance import Advance
from fdrflow.domain.combining import combine
from fdrflow.domain.settings import Settings
from fdrflow.services.lineup import guarantee_of
from fdrflow.services.wins import Appraiser, wins_among
from fdrstore.records import Decision, Result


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

    def __init__(self, advance: Advance) -> None:
        self._settings = Settings(**advance.epoch.settings or {})
        self._decisions = advance.decisions
        self._appraiser = Appraiser(advance, self._settings)
        self._results = _each_once(advance, self._settings)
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


def _each_once(advance: Advance, settings: Settings) -> Sequence[Result]:
    """Return the results as one budget would test them, with their two-sided p-values."""
    if not (settings.separate and settings.combined):
        return advance.decisions
    experiments = defaultdict(list)
    for member in advance.members:
        experiments[member.experiment_id].append(member)
    shared = replace(settings, directions="shared")
    return [one.result for members in experiments.values() for one in combine(members, shared)]
