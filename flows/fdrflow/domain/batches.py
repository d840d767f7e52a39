"""Testing one batch. The nightly run, `verify` and the one-file commands all come through here."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fdrcore import Outcome, Procedure
from fdrcore.combining import COMBINATIONS
from fdrflow.domain.hypotheses import combined_id, order_of_testing
from fdrflow.domain.verdicts import caution, verdict
from fdrstore.bulk import Record

_NO_EVIDENCE: Record = {"p_value": 1.0, "effect": None, "higher_is_better": True, "version": None}

Companions = Mapping[str, Sequence[Record]]
"""By experiment id: the guardrails, and the rows that are `quarantined`."""


def hypotheses_of(rows: Iterable[Record], combine: str, companions: Companions) -> list[Record]:
    """Return what is tested: each row, or each experiment with its rows as `members`."""
    if combine == "none":
        return list(rows)
    experiments = defaultdict(list)
    for row in rows:
        experiments[row["experiment_id"]].append(row)
    return [
        _combined(valid, combine, companions.get(id_, ())) for id_, valid in experiments.items()
    ]


def _combined(valid: list[Record], combine: str, companions: Sequence[Record]) -> Record:
    driver = min(valid, key=lambda row: (row["p_value"], order_of_testing(row)))
    # An arm may be unreadable because it was not significant, so it must still be paid for.
    stand_ins = {
        row["hypothesis_id"]: row | _NO_EVIDENCE
        for row in companions
        if row["role"] == "primary" and row["family"] == driver["family"]
    }
    members = list((stand_ins | {row["hypothesis_id"]: row for row in valid}).values())
    return driver | {
        "hypothesis_id": combined_id(driver["family"], driver["experiment_id"]),
        "completed_at": max(valid, key=order_of_testing)["completed_at"],
        "p_value": COMBINATIONS[combine]([row["p_value"] for row in members]),
        "members": members,
    }


def run_procedure(procedure: Procedure, batch: Sequence[Record], **conflicts: Any) -> Outcome:
    evidence = "e_value" if procedure.takes_e_values else "p_value"
    return procedure.test([row[evidence] for row in batch], **conflicts)


def decide_batch(
    procedure: Procedure,
    batch: Sequence[Record],
    companions: Companions,
    **conflicts: Any,
) -> list[Record]:
    """Advance the procedure; return each row with its decision."""
    first = procedure.tests + 1
    outcome = run_procedure(procedure, batch, **conflicts)
    columns = (outcome.levels.tolist(), outcome.thresholds.tolist(), outcome.rejected.tolist())
    decisions = []
    for sequence, (row, level, threshold, discovery) in enumerate(
        zip(batch, *columns, strict=True), first
    ):
        theirs = companions.get(row["experiment_id"], ())
        decision = row | {
            "decision_id": row["hypothesis_id"],
            "sequence": sequence,
            "level": level,
            "threshold": threshold,
            "discovery": discovery,
            "procedure": procedure.name,
            "alpha": procedure.alpha,
            "caution": caution(row, theirs, procedure.alpha) if discovery else None,
        }
        decision["verdict"] = verdict(decision)
        decisions.append(decision)
    return decisions
