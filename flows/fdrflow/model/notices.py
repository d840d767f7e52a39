"""Warnings as the ledger keeps them."""

from enum import StrEnum

from fdrflow.model.names import derive_id
from fdrflow.model.records import Notice


class Kind(StrEnum):
    """What a notice is about. The reader adds kinds of its own, which end with their file's."""

    BOUND = "bound"
    CHECK_DATA = "check_data"
    COARSE = "coarse"
    EXPIRED = "expired"
    EXTEND = "extend"
    LATE_GUARDRAIL = "late_guardrail"
    LEFT_OUT = "left_out"
    NEW_EPOCH = "new_epoch"
    NEW_FAMILY = "new_family"
    OVERDUE = "overdue"
    PLAN_CHANGED = "plan_changed"
    POINTING = "pointing"
    REGISTERED_LATE = "registered_late"
    REMINDER = "reminder"
    REPEATED = "repeated"
    REVERSAL = "reversal"
    SECOND_FAMILY = "second_family"
    SIMILAR_FAMILY = "similar_family"
    STALE = "stale"
    STARVED = "starved"
    STOP_FUTILE = "stop_futile"
    STOP_HARM = "stop_harm"
    STOPPED = "stopped"
    TIGHT_MARGIN = "tight_margin"
    TIMEZONE = "timezone"
    UNKNOWN_TEAM = "unknown_team"
    UNREAD_GUARDRAILS = "unread_guardrails"
    UNSTATED_DIRECTION = "unstated_direction"
    UNSTATED_ROLE = "unstated_role"
    UNUSED_METRIC = "unused_metric"
    WAITING = "waiting"
    WINNERS_ONLY = "winners_only"


SECOND_THOUGHTS = (Kind.LATE_GUARDRAIL, Kind.POINTING, Kind.REVERSAL)
"""The kinds that put an earlier verdict in doubt. Their subject is its experiment's id."""

ADVICE = (Kind.STOP_HARM, Kind.CHECK_DATA, Kind.STOP_FUTILE, Kind.EXTEND)
"""The kinds that are about a running experiment, the most urgent first. Their subject is its id."""


OF_STANDINGS = (*SECOND_THOUGHTS, *ADVICE, Kind.REMINDER)
"""The kinds that end when their experiment's standing changes."""


def notice_id(kind: str, family: str, subject: object) -> str:
    return derive_id(str(kind), family, subject)


def notice(
    kind: str,
    subject: object,
    text: str,
    *,
    family: str = "",
    team: str = "",
    cause: str | None = None,
) -> Notice:
    """Return a notice. While it stands, the same kind, family and subject is not news again."""
    return Notice(notice_id(kind, family, subject), str(kind), family, team, text, subject, cause)


def spelled(family: str, text: str) -> str:
    """Return a warning as one line, with its family unless that is the only one there can be."""
    return text if family in ("", "default") else f"{family}: {text}"
