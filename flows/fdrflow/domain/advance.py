"""Everything that deciding one family would add to the ledger. Nothing is read or written here."""

from dataclasses import dataclass, field
from datetime import datetime

import fdrcore
from fdrflow.config.settings import Settings
from fdrflow.domain.batches import Companions, decide_batch, hypotheses_of
from fdrflow.domain.errors import FamilyError
from fdrflow.domain.tally import tallied
from fdrflow.domain.windows import closed_windows
from fdrstore.bulk import Record


@dataclass
class Plan:
    epoch: Record
    batches: list[Record] = field(default_factory=list)
    decisions: list[Record] = field(default_factory=list)
    members: list[Record] = field(default_factory=list)


def plan_family(
    epoch: Record,
    settings: Settings,
    waiting: list[Record],
    companions: Companions,
    as_of: datetime,
    stamp: Record,
) -> Plan | None:
    """Return None if no window has closed."""
    hypotheses = hypotheses_of(waiting, settings.combine, companions)
    windows = closed_windows(hypotheses, settings, epoch["decided_through"], as_of)
    if not windows:
        return None
    procedure = procedure_of(epoch, settings)
    if procedure.takes_e_values and any(row["e_value"] is None for row in waiting):
        raise FamilyError(f"{procedure.name} needs e-values, and some waiting rows have none")
    plan = Plan(epoch)
    for number, window in enumerate(windows, epoch["batches"] + 1):
        shared = stamp | {"epoch": epoch["epoch"], "batch": number, "window_start": window.start}
        decisions = decide_batch(procedure, window.hypotheses, companions)
        for decision in decisions:
            decision.update(shared, late=_is_late(decision, epoch))
            link = {"decision_id": decision["decision_id"]}
            plan.members += [member | link for member in decision.get("members", ())]
        plan.decisions += decisions
        found = sum(decision["discovery"] for decision in decisions)
        counts = {"tests": len(decisions), "discoveries": found, "budget": procedure.budget}
        plan.batches.append(shared | counts | {"family": epoch["family"]})
    batches = epoch["batches"] + len(windows)
    plan.epoch = epoch | standing(procedure, batches)
    plan.epoch.update(
        settings=settings.to_dict(),
        decided_through=windows[-1].end,
        tally=tallied(epoch["tally"], plan.decisions),
    )
    return plan


def procedure_of(epoch: Record, settings: Settings) -> fdrcore.Procedure:
    """Return the epoch's procedure as it stands."""
    try:
        if epoch["state"] is None:
            return fdrcore.create(settings.procedure, **settings.params)
        procedure = fdrcore.restore(epoch["state"])
    except ValueError as error:
        raise FamilyError(str(error)) from None
    if (procedure.tests, procedure.discoveries) != (epoch["tests"], epoch["discoveries"]):
        raise FamilyError("its stored state does not match its decisions; run `fdrflow verify`")
    return procedure


def standing(procedure: fdrcore.Procedure, batches: int) -> Record:
    """Return the columns of an epoch that follow from its procedure."""
    return {
        "state": procedure.to_dict(),
        "batches": batches,
        "tests": procedure.tests,
        "discoveries": procedure.discoveries,
        "next_threshold": procedure.next_threshold(usual_batch_size(procedure.tests, batches)),
        "budget": procedure.budget,
        "stopped": procedure.stopped,
    }


def usual_batch_size(tests: int, batches: int) -> int:
    return round(tests / batches) if batches else 1


def _is_late(row: Record, epoch: Record) -> bool:
    return epoch["decided_through"] is not None and row["completed_at"] < epoch["decided_through"]
