"""Warnings as the ledger keeps them."""

from collections.abc import Sequence

from fdrflow.config.secrets import scrub
from fdrflow.domain.escaping import storable
from fdrflow.domain.wording import quoted
from fdrstore.bulk import Record
from fdrstore.identifiers import derive_id

SECOND_THOUGHTS = ("late_guardrail", "reversal")
"""The kinds of notice that put an earlier verdict in doubt."""

_EXAMPLES = 3


def notice(kind: str, subject: object, text: str, *, family: str = "", team: str = "") -> Record:
    """Return a notice. The same kind, family and subject is announced only once."""
    return {
        "notice_id": derive_id(kind, family, subject),
        "kind": kind,
        "family": family,
        "team": team,
        "text": storable(scrub(text)),
    }


def examples(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_EXAMPLES]))
    return shown if len(names) <= _EXAMPLES else f"{shown} and {len(names) - _EXAMPLES:,} more"
