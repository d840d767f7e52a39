"""Finding an experiment by its name."""

from fdrflow.config.keys import Config
from fdrflow.config.settings import rules_in_force
from fdrflow.model.errors import UsageError
from fdrflow.model.experiment import Experiment, experiments_in
from fdrflow.model.records import Dossier, Named
from fdrflow.model.rules import Rules
from fdrflow.model.wording import examples, quoted
from fdrstore.ledger import facts, families, standings
from fdrstore.ledger.database import Connection

_MOST_SUGGESTED = 20


def stored_experiment(connection: Connection, config: Config, record: Named) -> Experiment | None:
    """Derive the experiment that a record is about."""
    family, key = record.family, record.experiment_key
    epoch = families.epochs_with_state(connection, [family]).get(family)
    rules = rules_in_force(config, family, epoch)
    return experiment_in(facts.dossiers(connection, [key]).get(key), record, rules)


def experiment_in(dossier: Dossier | None, record: Named, rules: Rules) -> Experiment | None:
    runs = experiments_in(dossier, record.family, rules) if dossier else []
    return next((run for run in runs if run.experiment_id == record.experiment_id), None)


def not_found(connection: Connection, name: str, family: str | None) -> UsageError:
    """Return the error for an unknown experiment, with the ids that contain its name."""
    similar = standings.ids_containing(connection, name, _MOST_SUGGESTED)
    place = f" in {family}" if family else ""
    hint = f"; did you mean {examples(similar)}?" if similar else ""
    return UsageError(f"the ledger has no experiment {quoted(name)}{place}{hint}")
