"""Rows whose hypothesis is already decided: duplicates, and revisions that are never tested."""

from collections import defaultdict
from collections.abc import Collection

import sqlalchemy as sa

from fdrflow.domain.hypotheses import combined_id, experiment_key, rounded
from fdrflow.domain.verdicts import is_better
from fdrflow.reading.rows import Row
from fdrflow.steps.record.settle import is_older, measurement
from fdrstore.bulk import Record
from fdrstore.identifiers import derive_id
from fdrstore.ledger import intake


def results_used(connection: sa.Connection, rows: list[Row]) -> dict[str, Record]:
    """Return, by hypothesis, the result that its decision used."""
    found = intake.decided_results(connection, {row.hypothesis_id for row in rows})
    if intake.any_combined(connection):
        # An arm that turns up after its experiment was decided as a whole is not tested.
        wholes = {
            row.hypothesis_id: combined_id(row.family, row.experiment_id)
            for row in rows
            if row.role == "primary" and row.hypothesis_id not in found
        }
        combined = intake.decided_results(connection, set(wholes.values()))
        nothing = dict.fromkeys(("p_value", "effect", "version"))
        for hypothesis_id, whole in wholes.items():
            if whole in combined:
                found[hypothesis_id] = combined[whole] | nothing
    return found


def renamed(connection: sa.Connection, rows: list[Row], read: Collection[str]) -> dict[str, Record]:
    """Find decided results that their file or table now gives under another variant or metric.

    `rows` are undecided by their names, and `read` is every hypothesis that the source now has.
    """
    keys = {experiment_key(row.experiment_id) for row in rows}
    vanished = defaultdict(list)
    for decision in intake.decisions_of_experiments(connection, keys):
        if decision["decision_id"] not in read:
            vanished[decision["source"], decision["family"], measurement(decision)].append(decision)
    found = {}
    for row in rows if vanished else ():
        if same := vanished.get((row.origin.label, row.family, measurement(row.to_record()))):
            found[row.hypothesis_id] = same.pop()
    return found


def adds_nothing(row: Row, used: Record) -> bool:
    same = (
        used["p_value"] is not None
        and rounded(row.p_value) == rounded(used["p_value"])
        and rounded(row.effect) == rounded(used["effect"])
        and (not row.effect or row.higher_is_better == used["higher_is_better"])
    )
    return same or is_older(row.version, used["version"])


def revision(row: Row, used: Record) -> Record:
    record = row.to_record()
    result = rounded(row.p_value), rounded(row.effect), is_better(record)
    return record | {
        "revision_id": derive_id(row.hypothesis_id, *result),
        "decision_id": used["decision_id"],
        "decided_p_value": used["p_value"],
        "decided_effect": used["effect"],
        "reverses": {is_better(record), is_better(used)} == {True, False},
    }
