"""Rules that keep one wealth, pay for each test and earn a reward for each discovery."""

from fdrcore.investing.aharoni_rosset import AlphaSpendingRewards, EroAlphaInvesting
from fdrcore.investing.database import QualityPreservingDatabase, Quote
from fdrcore.investing.foster_stine import FosterStine, FosterStineRevisit
from fdrcore.investing.generalised import Bid, GeneralisedAlphaInvesting, History
from fdrcore.investing.lord import Lord1, Lord2, Lord3, LordFdx
from fdrcore.investing.mixture import optimal_gamma
from fdrcore.procedure import Procedure

__all__ = [
    "AlphaSpendingRewards",
    "Bid",
    "EroAlphaInvesting",
    "FosterStine",
    "FosterStineRevisit",
    "GeneralisedAlphaInvesting",
    "History",
    "Lord1",
    "Lord2",
    "Lord3",
    "LordFdx",
    "QualityPreservingDatabase",
    "Quote",
    "optimal_gamma",
]

PROCEDURES: tuple[type[Procedure], ...] = (
    Lord1,
    Lord2,
    Lord3,
    LordFdx,
    FosterStine,
    FosterStineRevisit,
    AlphaSpendingRewards,
    EroAlphaInvesting,
)
