"""What a procedure promises, as data for documentation, reports and warnings."""

from dataclasses import dataclass
from enum import StrEnum

UNIFORMLY_CONSERVATIVE = (
    "Null p-values must be uniformly conservative: those at or under tau, divided by tau, are "
    "still valid p-values. Uniform p-values are."
)


class ErrorRate(StrEnum):
    """The quantity that a procedure keeps at or under alpha."""

    FDR = "FDR"
    MFDR = "mFDR"
    FWER = "FWER"
    FDX = "FDX"
    EMPIRICAL = "empirical only"


class Dependence(StrEnum):
    """The dependence between p-values under which a guarantee holds."""

    INDEPENDENT = "independent tests"
    POSITIVE_WITHIN_BATCH = "positive dependence within a batch"
    ARBITRARY_WITHIN_BATCH = "any dependence within a batch"
    POSITIVE = "positive dependence"
    LOCAL = "any dependence within a batch or between declared conflicts"
    ARBITRARY = "any dependence"


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """An error rate, what it assumes, and the theorem that gives it.

    Attributes:
        error_rate: What stays at or under alpha.
        dependence: The dependence between p-values that is tolerated.
        conditions: Any further conditions, in plain words; may be empty.
        source: The paper and theorem.
    """

    error_rate: ErrorRate
    dependence: Dependence
    conditions: str = ""
    source: str
