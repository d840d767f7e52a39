"""Takes a made-up family through the engine of a nightly run, with no files and no database.

The advice ignores the threshold, and no look depends on later ones. So each team's last day is
found first, from its experiment's standings, and the family then takes its nights.
"""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdrcore.runs import Fates, Runs
from fdrflow.config.loading import parse_config
from fdrflow.config.settings import rules_for, settings_for
from fdrflow.deciding.nights import FamilyState
from fdrflow.model.experiment import Experiment, experiments_in
from fdrflow.model.facts import series_id
from fdrflow.model.names import experiment_key
from fdrflow.model.precision import note_precision
from fdrflow.model.records import Dossier, Epoch, Fact, Turn
from fdrflow.model.rules import Rules
from fdrflow.model.standing import standing_of
from fdrflow.studies.savings import advised_end, after

START = datetime(2026, 3, 1, tzinfo=UTC)
_FAMILY = "default"
_DAY = timedelta(days=1)
_USERS = 20_000
"""In each arm, at the planned end. Every user's variance is 1."""


class Extension(NamedTuple):
    """One piece of advice to extend."""

    experiment: int
    chance: float


def metrics_for(margin: float | None) -> dict[str, object]:
    """Return the [metrics] of a guardrail's margin, which is in standard errors."""
    guardrail = {"role": "guardrail", "higher_is_better": True}
    if margin is None:
        return {}
    return {"guardrail": guardrail | {"margin": margin * math.sqrt(2 / _USERS)}}


def follow(runs: Runs, margin: float | None = None) -> tuple[Fates, list[Extension]]:
    """Return what becomes of each experiment, and every chance that came with `extend`."""
    defaults = {"min_days": runs.plan.min_days, "extend": runs.plan.extend}
    config = parse_config({"defaults": defaults, "metrics": metrics_for(margin)}, Path(), origin="")
    rules = rules_for(config, _FAMILY, settings_for(config, _FAMILY, None))
    experiments = [_as_run(runs, index, margin, rules) for index in range(len(runs.z))]
    starts, epoch, extensions = runs.starts, Epoch(_FAMILY, 1, START), []
    longest = max(len(experiment.looks) for experiment in experiments)
    for night in range(1, len(runs.sizes) + longest):
        current = np.flatnonzero((starts < night) & (night <= starts + longest)).tolist()
        state = FamilyState(epoch, rules, [experiments[index] for index in current])
        as_of, name = START + (night + 1) * _DAY + timedelta(hours=3), f"run {night}"
        epoch = state.take(Turn(_FAMILY, night, "night", 1, name, name, as_of, as_of)).epoch
        for index in current:
            experiment, looks = experiments[index], night - int(starts[index])
            if experiment.decision or not experiment.looks[looks - 1].checkpoint:
                continue
            threshold = state.threshold_of(experiment)
            standing = standing_of(after(experiment, looks), threshold, as_of, prior=state.prior)
            if standing.advice == "extend" and standing.chance_to_ship is not None:
                extensions.append(Extension(index, standing.chance_to_ship))
    shipped, arms, days = zip(*map(_fate, experiments), strict=True)
    return Fates(np.array(shipped), np.array(arms), np.array(days)), extensions


def facts_of(runs: Runs, index: int, day: int, age: int, margin: float | None) -> list[Fact]:
    """Return one look's rows, `age` days after the start, with the users of the run's `day`."""
    users = round(_USERS * runs.users[day - 1] / runs.users[runs.plan.planned_days - 1])
    scores = {"conversion": runs.z[index, :, day - 1]}
    if margin is not None:
        scores["guardrail"] = runs.margin_z[index, :, day - 1] - margin * math.sqrt(users / _USERS)
    name, start, facts = f"{index:04}", START + int(runs.starts[index]) * _DAY, []
    for metric, by_arm in scores.items():
        for arm, z in enumerate(by_arm.tolist()):
            fact = Fact(
                1, 0, "look", experiment_key(name), _FAMILY, "", name, f"t{arm}", metric, 0, 1
            )
            fact.started_at, fact.completed_at = start, start + age * _DAY
            fact.planned_end = start + runs.plan.planned_days * _DAY
            fact.p_value, fact.effect = math.erfc(abs(z) / math.sqrt(2)), z * math.sqrt(2 / users)
            fact.control_users = fact.treatment_users = users
            fact.control_mean, fact.treatment_mean = means = 1.0, 1.0 + fact.effect
            fact.control_variance = fact.treatment_variance = 1.0
            note_precision(fact, (users, users), None, means, (1.0, 1.0))
            fact.series = series_id(fact)
            facts.append(fact)
    return facts


def _as_run(runs: Runs, index: int, margin: float | None, rules: Rules) -> Experiment:
    """Return an experiment with its looks up to the day on which its team ends it."""
    looks: list[list[Fact]] = []

    def up_to(last_day: int) -> None:
        for day in range(1, last_day + 1):
            paused = 0 if runs.pauses is None else int(runs.pauses[index, min(day, last_day - 1)])
            while len(looks) < day + paused:  # During a pause, the export repeats its figures.
                looks.append(facts_of(runs, index, day, len(looks) + 1, margin))

    def derived() -> Experiment:
        facts = [fact for look in looks for fact in look]
        for number, fact in enumerate(facts):
            fact.number = number
        [experiment] = experiments_in(Dossier(facts), _FAMILY, rules)
        return experiment

    if runs.stops is not None:
        up_to(int(runs.stops[index]))
    else:
        for last_day in range(
            runs.plan.planned_days, runs.plan.last_day + 1, runs.plan.planned_days
        ):
            seen = len(looks)
            up_to(last_day)
            experiment = derived()
            ends = (n for n in range(seen + 1, last_day + 1) if advised_end(after(experiment, n)))
            if end := next(ends, None):
                del looks[max(end, 2) :]  # One that ends on its first look was never seen running.
                break
    for fact in looks[-1]:
        fact.kind = "result"
    return derived()


def _fate(experiment: Experiment) -> tuple[bool, int, int]:
    decision, look = experiment.decision, experiment.looks[-1]
    if decision.verdict != "ship":
        return False, 0, look.day
    shipped_on = next(look for look in experiment.looks if look.at == decision.completed_at)
    return True, int(decision.variant[1:]), shipped_on.day
