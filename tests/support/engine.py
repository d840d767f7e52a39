"""The engine as values: facts are made by hand, and a family takes its turns with no database."""

import math
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path

from fdrflow.config.loading import parse_config
from fdrflow.config.settings import rules_for, settings_for
from fdrflow.deciding.nights import FamilyState
from fdrflow.deciding.replay import remember
from fdrflow.model.experiment import experiments_in
from fdrflow.model.facts import series_id
from fdrflow.model.names import experiment_key
from fdrflow.model.precision import note_precision
from fdrflow.model.records import Dossier, Epoch, Fact, Turn
from fdrflow.model.standing import standing_of

START = datetime(2026, 3, 1, tzinfo=UTC)
FAMILY = "default"


def day(number):
    return START + timedelta(days=number)


def result(name, on=1, *, z=None, variant="b", metric="conv", users=None, **fields):
    """Return a final result. With `z`, it has that z-score, on a control mean of 1."""
    fact = Fact(0, 0, "result", experiment_key(name), FAMILY, "", name, variant, metric, 0, 1)
    fact.completed_at, fact.unit_id, fact.source = day(on), "unit", "results.csv"
    if z is not None:
        users = users or 10_000
        fact.p_value, fact.effect = math.erfc(abs(z) / math.sqrt(2)), z * math.sqrt(2 / users)
        fact.control_users = fact.treatment_users = users
        fact.control_mean, fact.treatment_mean = 1.0, 1.0 + fact.effect
        fact.control_variance = fact.treatment_variance = 1.0
        note_precision(fact, (users, users), None, (1.0, 1.0 + fact.effect), (1.0, 1.0))
    for field, value in fields.items():
        setattr(fact, field, value)
    fact.series = series_id(fact)
    return fact


def look(name, on, *, z, start=0, plan=14, is_final=False, **fields):
    """Return a look on some day, with 1,000 new users in each arm on each day so far."""
    given = {"started_at": day(start), "users": 1_000 * (on - start)}
    given |= {"planned_end": day(start + plan)} if plan else {}
    return result(name, on, z=z, kind="result" if is_final else "look", **given | fields)


class Family:
    """One family with its facts. `settings` are those of [defaults], and `metrics` of [metrics]."""

    def __init__(self, metrics=None, teams=None, **settings):
        self.dossiers, self.epoch, self.tick = defaultdict(Dossier), Epoch(FAMILY, 1, START), 0
        self.standings, self.outcomes = {}, []
        self.configure(metrics, teams, **settings)

    def configure(self, metrics=None, teams=None, **settings):
        document = {"defaults": settings, "metrics": metrics or {}, "teams": teams or {}}
        config = parse_config(document, Path(), origin="a test")
        self.rules = rules_for(config, FAMILY, settings_for(config, FAMILY, self.epoch.settings))

    def read(self, facts):
        """Record facts as one reading."""
        self.tick += 1
        for number, fact in enumerate(facts):
            fact.reading, fact.number, fact.run_id = self.tick, number, f"run {self.tick}"
            self.dossiers[fact.experiment_key].facts.append(fact)

    def night(self, after, facts=()):
        """Read facts, take the night after a day, and return the standings by experiment."""
        self.read(facts)
        self.tick += 1
        as_of, name = day(after + 1) + timedelta(hours=3), f"run {self.tick}"
        experiments = [
            experiment
            for dossier in self.dossiers.values()
            for experiment in experiments_in(dossier, FAMILY, self.rules)
        ]
        state = FamilyState(self.epoch, self.rules, experiments)
        outcome = state.take(Turn(FAMILY, self.tick, "night", 1, name, name, as_of, as_of))
        self.epoch = outcome.epoch
        self.outcomes.append(outcome)
        remember(outcome, self.rules, self.dossiers)
        known = {"prior": state.prior, "reported": state.epoch.metrics}
        found = (standing_of(e, state.threshold_of(e), as_of, **known) for e in experiments)
        self.standings = {standing.experiment_id: standing for standing in found if standing}
        return self.standings

    @property
    def decisions(self):
        made = (decision for dossier in self.dossiers.values() for decision in dossier.decisions)
        return {decision.experiment_id: decision for decision in made}
