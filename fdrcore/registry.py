"""Finds, creates and restores procedures by name."""

from collections.abc import Mapping
from typing import Any

from fdrcore import investing, validation
from fdrcore.batch_rules import BatchBH, BatchBY, BatchPRDS, BatchStBH
from fdrcore.clock_rules import Addis, AlphaInvesting, DLord, LordPlusPlus, Saffron
from fdrcore.dependent_rules import ELond, Lond, LondDep, LordDep
from fdrcore.fwer_rules import AddisExhaustive, AddisSpending, AlphaSpending, OnlineFallback
from fdrcore.overlap_rules import AddisStar, LondStar, LordStar, SaffronStar
from fdrcore.paced_rules import PacedBatchBH, PacedBatchStBH
from fdrcore.procedure import STATE_FORMAT, Procedure
from fdrcore.saved import reading
from fdrcore.step_down import StepDownInvesting

_PROCEDURES: tuple[type[Procedure], ...] = (
    StepDownInvesting,
    PacedBatchBH,
    PacedBatchStBH,
    BatchBH,
    BatchStBH,
    BatchPRDS,
    BatchBY,
    LordPlusPlus,
    DLord,
    Saffron,
    Addis,
    AlphaInvesting,
    Lond,
    LondDep,
    LordDep,
    ELond,
    LondStar,
    LordStar,
    SaffronStar,
    AddisStar,
    AlphaSpending,
    OnlineFallback,
    AddisSpending,
    AddisExhaustive,
    *investing.PROCEDURES,
)
_BY_NAME = {procedure.name: procedure for procedure in _PROCEDURES}


def names() -> tuple[str, ...]:
    """Return the name of every procedure."""
    return tuple(_BY_NAME)


def lookup(name: str) -> type[Procedure]:
    """Return the class of the procedure called `name`.

    Raises:
        ValueError: If there is none.
    """
    if not isinstance(name, str) or name not in _BY_NAME:
        raise validation.unknown("procedure", name, _BY_NAME)
    return _BY_NAME[name]


def create(name: str, /, **params: Any) -> Procedure:
    """Start the procedure called `name` with a fresh budget.

    Raises:
        ValueError: If the name or a parameter is unknown, or a value would void the guarantee.
    """
    return lookup(name)(**params)


def restore(saved: Mapping[str, Any]) -> Procedure:
    """Carry on from what `Procedure.to_dict` returned, without testing anything again.

    Raises:
        ValueError: If `saved` is damaged or was written in a newer format.
    """
    with reading(saved, "procedure", None, STATE_FORMAT):
        return lookup(saved["procedure"])._from_dict(saved)
