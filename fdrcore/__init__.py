"""Online false-discovery-rate control for a stream of hypotheses.

>>> import fdrcore
>>> procedure = fdrcore.create("saffron", alpha=0.05)
>>> procedure.test([0.0004, 0.31, 0.02]).rejected.tolist()
[True, False, False]
>>> fdrcore.restore(procedure.to_dict()).discoveries
1
"""

from fdrcore import day_shares, experiments, offline, streams, watching
from fdrcore.batch_rules import BatchBH, BatchBY, BatchPRDS, BatchStBH
from fdrcore.clock_rules import Addis, AlphaInvesting, DLord, LordPlusPlus, Saffron
from fdrcore.dependent_rules import ELond, Lond, LondDep, LordDep
from fdrcore.fwer_rules import AddisExhaustive, AddisSpending, AlphaSpending, OnlineFallback
from fdrcore.guarantee import Dependence, ErrorRate, Guarantee
from fdrcore.investing import (
    AlphaSpendingRewards,
    Bid,
    EroAlphaInvesting,
    FosterStine,
    FosterStineRevisit,
    GeneralisedAlphaInvesting,
    History,
    Lord1,
    Lord2,
    Lord3,
    LordFdx,
    QualityPreservingDatabase,
    Quote,
)
from fdrcore.overlap_engine import OverlapProcedure, Started
from fdrcore.overlap_rules import AddisStar, LondStar, LordStar, SaffronStar
from fdrcore.paced_rules import PacedBatchBH, PacedBatchStBH
from fdrcore.procedure import REJECT_NOTHING, Outcome, Procedure
from fdrcore.registry import create, lookup, names, restore
from fdrcore.shortlist import SHORTLIST, Choice
from fdrcore.step_down import StepDownInvesting

__all__ = [
    "REJECT_NOTHING",
    "SHORTLIST",
    "Addis",
    "AddisExhaustive",
    "AddisSpending",
    "AddisStar",
    "AlphaInvesting",
    "AlphaSpending",
    "AlphaSpendingRewards",
    "BatchBH",
    "BatchBY",
    "BatchPRDS",
    "BatchStBH",
    "Bid",
    "Choice",
    "DLord",
    "Dependence",
    "ELond",
    "EroAlphaInvesting",
    "ErrorRate",
    "FosterStine",
    "FosterStineRevisit",
    "GeneralisedAlphaInvesting",
    "Guarantee",
    "History",
    "Lond",
    "LondDep",
    "LondStar",
    "Lord1",
    "Lord2",
    "Lord3",
    "LordDep",
    "LordFdx",
    "LordPlusPlus",
    "LordStar",
    "OnlineFallback",
    "Outcome",
    "OverlapProcedure",
    "PacedBatchBH",
    "PacedBatchStBH",
    "Procedure",
    "QualityPreservingDatabase",
    "Quote",
    "Saffron",
    "SaffronStar",
    "Started",
    "StepDownInvesting",
    "create",
    "day_shares",
    "experiments",
    "lookup",
    "names",
    "offline",
    "restore",
    "streams",
    "watching",
]
