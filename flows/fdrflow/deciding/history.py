"""A family's results and launches, and the step that takes the luck out of each launch's lift."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

from fdrcore.shrinkage import FEWEST_RESULTS
from fdrflow.config.keys import Config
from fdrflow.config.settings import rules_in_force
from fdrflow.job import Job
from fdrflow.model.actions import launched_arm
from fdrflow.model.experiment import Experiment, experiments_in
from fdrflow.model.names import name_key
from fdrflow.model.records import NO_HARM, Action, Epoch, Standing, Verdict
from fdrflow.model.shrinkage import Measurement, MetricHistory, by_metric, measurement_of
from fdrflow.model.summary import Findings
from fdrstore.bulk import pieces, weighed_pieces
from fdrstore.ledger import facts, families, measurements, runs, standings, turns
from fdrstore.ledger.database import Connection
from fdrstore.ledger.measurements import Decided

_DOSSIERS_HELD = 2_000


class Trial(NamedTuple):
    """An experiment that has been decided or launched."""

    team: str
    completed_at: datetime
    aim: str
    rows: list[Measurement]


@dataclass(frozen=True)
class LaunchedArm:
    """One arm that was launched, on one metric."""

    standing: Standing
    team: str
    completed_at: datetime
    """When its experiment ended, which is what puts it in a period."""
    result: Measurement
    is_against_advice: bool
    """By the advice at the time of the launch, whatever has been corrected since."""
    history: MetricHistory | None
    """None for a launch that aimed at no harm, which is no win and has no part in any sum."""
    place: int

    @property
    def is_relative(self) -> bool:
        """Whether its lifts are shares of the control's mean, and not in the metric's units."""
        return self.result.relative_effect is not None

    @property
    def lift(self) -> float | None:
        return self.result.relative_effect if self.is_relative else self.result.effect

    @property
    def adjusted_lift(self) -> float | None:
        """Return the lift with the luck taken out, or None if the family has too little history."""
        if self.history is None:
            return None
        return self.history.adjusted(self.place, relative=self.is_relative)


class FamilyHistory:
    """All the epochs of one family: a restart renews the budget, and not the effects.

    Attributes:
        trials: By the ids of their experiments.
        metrics: By the keys of their names. Experiments that aimed at no harm have no part.
        launches: What somebody recorded, and each ship that is neither declined nor in doubt.
        doubted: The ships that are no launches, because they are to be reconsidered.
    """

    def __init__(
        self,
        family: str,
        trials: dict[str, Trial],
        candidates: Sequence[Standing],
        actions: dict[tuple[str, str], list[Action]],
    ) -> None:
        self.family, self.trials = family, trials
        wins = (trial for _, trial in sorted(trials.items()) if trial.aim != NO_HARM)
        self.metrics = by_metric(row for trial in wins for row in trial.rows)
        self._places = {
            row: place
            for history in self.metrics.values()
            for place, row in enumerate(history.rows)
        }
        self.launches: list[LaunchedArm] = []
        self.doubted: list[Standing] = []
        for standing in sorted(candidates, key=lambda standing: standing.experiment_id):
            done = actions.get((family, standing.experiment_id), [])
            if launched := launched_arm(standing, done):
                self.launches += self.launches_of(standing, *launched)
            elif not done:
                self.doubted.append(standing)

    def launches_of(self, standing: Standing, arm: str, is_advised: bool) -> list[LaunchedArm]:
        """Return an arm's launches: on the metric that it won if it shipped, or else on each."""
        if (trial := self.trials.get(standing.experiment_id)) is None:
            return []
        rows = [row for row in trial.rows if name_key(row.variant) == name_key(arm)]
        if is_advised or trial.aim == NO_HARM:
            won = [row for row in rows if name_key(row.metric) == name_key(standing.metric)]
            rows = won or rows[:1]
        return [
            LaunchedArm(
                standing,
                trial.team,
                trial.completed_at,
                row,
                is_against_advice=not is_advised,
                history=self.metrics[name_key(row.metric)] if row in self._places else None,
                place=self._places.get(row, 0),
            )
            for row in rows
        ]


def histories(
    connection: Connection, config: Config, only: Collection[str] | None = None
) -> Iterator[FamilyHistory]:
    """Yield the history of some families or of all, in order of their names."""
    epochs, revised = families.current_epochs(connection), measurements.revised_keys(connection)
    names = sorted(name for name in epochs if only is None or name in only)
    for some in weighed_pieces(names, lambda name: epochs[name].tests):
        candidates, actions, to_derive = defaultdict(list), defaultdict(list), defaultdict(set)
        trials: dict[str, dict[str, Trial]] = defaultdict(dict)
        for decision in measurements.decided(connection, some):
            trials[decision.family][decision.experiment_id] = _as_decided(decision)
            if decision.experiment_key in revised or not _is_whole_story(decision):
                to_derive[decision.experiment_key].add(decision.family)
        launched, acted_on = set(), set()
        for standing in measurements.ships_and_launches(connection, some):
            candidates[standing.family].append(standing)
            launched.add((standing.family, standing.experiment_id))
            if standing.action:
                acted_on.add(standing.experiment_key)
            if standing.action or standing.reconsider:
                to_derive[standing.experiment_key].add(standing.family)
        for action in standings.actions_on(connection, acted_on):
            actions[action.family, action.experiment_id].append(action)
        for experiment in _derived(connection, config, epochs, to_derive):
            family, name = experiment.family, experiment.experiment_id
            if experiment.looks and (experiment.decision or (family, name) in launched):
                trials[family][name] = _as_it_stands(experiment)
        for family in some:
            yield FamilyHistory(family, trials[family], candidates[family], actions)


def adjust(job: Job) -> Findings:
    """Give each new ship and launch its `adjusted_effect`, which later nights leave as it is."""
    with job.ledger.read() as connection:
        due = _families_to_adjust(connection, job.run_id)
    if due:
        with job.ledger.write(due) as connection:
            adjust_standings(job, connection, due)
    return Findings()


def adjust_standings(job: Job, connection: Connection, only: Collection[str] | None = None) -> None:
    """Store an `adjusted_effect` for the ships and launches that lack one and can have one."""
    names = {
        family
        for family, epoch in families.current_epochs(connection).items()
        if (only is None or family in only) and (epoch.epoch > 1 or epoch.tests >= FEWEST_RESULTS)
    }
    adjusted = [
        replace(launch.standing, adjusted_effect=launch.adjusted_lift)
        for history in histories(connection, job.config, names)
        for launch in history.launches
        if _lacks_adjustment(launch) and launch.adjusted_lift is not None
    ]
    standings.replace(connection, adjusted, adjusted, job.stamp().at)


def _families_to_adjust(connection: Connection, run_id: str) -> set[str]:
    """Return the families that lack adjusted effects, and have a new result or launch."""
    last = runs.last_run(connection, "completed")
    decided_now = {turn.family for turn in turns.of_run(connection, run_id)}
    return {
        family
        for family, acted_at in measurements.lacking_adjustment(connection).items()
        if family in decided_now or (acted_at and last and acted_at > last.started_at)
    }


def _lacks_adjustment(launch: LaunchedArm) -> bool:
    standing, row = launch.standing, launch.result
    is_shown = (row.variant, row.metric) == (standing.variant, standing.metric)
    return is_shown and standing.adjusted_effect is None


def _is_whole_story(decision: Decided) -> bool:
    """Say whether it holds its experiment's only result, whose p-value was plainly two-sided.

    Most do, and deriving an experiment from its facts costs ten times as much.
    """
    if decision.effect is None:
        return decision.claims <= 1
    is_in_doubt = decision.cautions and decision.verdict != Verdict.ROLL_BACK
    if decision.claims != 1 or is_in_doubt or not decision.given_p:
        return False
    return math.isclose(min(decision.p_value, 1 - decision.p_value), decision.given_p / 2)


def _as_decided(decision: Decided) -> Trial:
    row = Measurement(
        decision.experiment_id,
        decision.variant,
        decision.metric,
        decision.completed_at,
        decision.effect,
        decision.relative_effect,
        decision.higher_is_better,
        decision.p_is_bound,
        decision.given_p,
    )
    rows = [] if decision.given_p is None else [row]
    return Trial(decision.team, decision.completed_at, decision.aim, rows)


def _derived(
    connection: Connection, config: Config, epochs: dict[str, Epoch], wanted: dict[int, set[str]]
) -> Iterator[Experiment]:
    """Yield the experiments under each `wanted` key, in the families that it is wanted for."""
    rules = {
        family: rules_in_force(config, family, epochs[family])
        for family in set[str]().union(*wanted.values())
    }
    for some in pieces(sorted(wanted), _DOSSIERS_HELD):
        for key, dossier in facts.dossiers(connection, some).items():
            for family in wanted[key]:
                yield from experiments_in(dossier, family, rules[family])


def _as_it_stands(experiment: Experiment) -> Trial:
    """Take the look that decided it, as corrected since, or else its latest."""
    decision, looks = experiment.decision, experiment.looks
    look = next(
        (look for look in looks if decision and look.at == decision.completed_at), looks[-1]
    )
    rows = [
        measurement_of(row, experiment.experiment_id)
        for row in look.rows
        if row.role == "primary" and name_key(row.metric) in experiment.setting.primary
    ]
    ended_at = decision.completed_at if decision else look.at
    return Trial(experiment.team, ended_at, experiment.design.aim, rows)
