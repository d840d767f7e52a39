"""What registration asks of the rows that were read, in the families that have `register`."""

import shlex
from collections import defaultdict
from collections.abc import Collection, Sequence

from fdrflow.config.settings import settings_in_force
from fdrflow.job import Job
from fdrflow.model.records import Named, Progress, Registration, Stamp, part_of
from fdrflow.model.registration import Register, covers, new_registration
from fdrflow.model.table import Mask, Table
from fdrflow.model.wording import examples, hypothesis_name
from fdrflow.read.rows import Row
from fdrstore.ledger import families, intake, registrations
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Used


class Registrar:
    """Knows the registrations of the experiments that one read has rows of."""

    def __init__(self, connection: Connection, job: Job, rows: Table[Row]) -> None:
        self._connection = connection
        epochs = families.current_epochs(connection)
        self._settings = {
            family: settings
            for family in rows.distinct("family")
            if (settings := settings_in_force(job.config, family, epochs.get(family)))
            and settings.register
        }
        self._rows = rows[self.concerns(rows)]
        self._keys = self._rows.distinct("experiment_key")
        known = registrations.of_experiments(connection, self._keys)
        self._registers = {
            family: Register((one for one in known if one.family == family), settings)
            for family, settings in self._settings.items()
        }

    def concerns(self, rows: Table[Row]) -> Mask:
        return rows.among("family", self._settings) & rows.among("role", ["primary"])

    def _ours(self, rows: Sequence[Row]) -> list[Row]:
        return [row for row in rows if row.family in self._settings and row.role == "primary"]

    def given_up(self, rows: Sequence[Row]) -> dict[str, Used]:
        """Return, by hypothesis, the p = 1 that was decided for rows that have come too late."""
        closed = {
            row.hypothesis_id: one.decision_id
            for row in self._ours(rows)
            for one in self._registers[row.family].covering(row)
            if one.decision_id and one.status != Progress.REPORTED
        }
        used = intake.results_used(self._connection, set(closed.values()))
        return {key: used[decision_id] for key, decision_id in closed.items()}

    def hold_unregistered(self, rows: Sequence[Row], decided: Collection[str]) -> set[str]:
        """Quarantine each new result that is not registered or history, and return their ids."""
        first = registrations.first_times(self._connection) if self._rows else {}
        results = [row for row in self._ours(rows) if row.hypothesis_id not in decided]
        ids = (row.hypothesis_id for row in results)
        accepted = {
            copy.hypothesis_id for copy in intake.copies_of_hypotheses(self._connection, ids)
        }
        held = set()
        for row in results:
            register, since = self._registers[row.family], first.get(row.family)
            is_history = since is None or row.completed_at is None or row.completed_at < since
            if not (
                row.reasons or is_history or row.hypothesis_id in accepted or register.covering(row)
            ):
                row.reasons = (_unregistered(row, register.of_experiment(row.experiment_id)),)
                held.add(row.hypothesis_id)
        return held

    def register_running(self, job: Job, stamp: Stamp) -> list[Registration]:
        """Register the running rows that say when they started. Call it once results are saved."""
        running = [
            row
            for row in self._rows[self._rows.flags("running")]
            if row.started_at and not (row.is_baseline or row.unreadable)
        ]
        reported = defaultdict(list)
        for seen in intake.sightings(self._connection, self._keys if running else ()):
            reported[seen.experiment_id].append(seen)
        declared = job.config.families if not job.config.allow_new_families else {}
        new: dict[str, Registration] = {}
        for row in running:
            settings = self._settings[row.family]
            named = Named(**part_of(row, Named))
            one = new_registration(named, settings, job.as_of, row.started_at, stamp)
            # An old snapshot of an experiment that has its result is no longer running.
            over = any(covers(one, seen, settings) for seen in reported[row.experiment_id])
            usable = row.experiment_id and (not declared or row.family in declared)
            if usable and not over and not self._registers[row.family].covering(row):
                new.setdefault(one.registration_id, one)
        return list(new.values())


def _unregistered(row: Row, others: Sequence[Registration]) -> str:
    flags = [
        f"--{flag}={name}"
        for flag, name in (("variant", row.variant), ("metric", row.metric))
        if name
    ]
    command = shlex.join(["fdrflow", "register", row.family, row.experiment_id, *flags])
    names = [hypothesis_name(one.experiment_id, one.variant, one.metric) for one in others]
    near = f" (it has {examples(names)}, which is another hypothesis)" if others else ""
    return (
        f"its family needs every experiment registered, and nobody registered this one{near}. "
        f"Correct its names, or if it would have been reported whatever its result, run `{command}`"
    )
