"""The checks that every row must pass. None may hold back a valid p-value for what it is."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from fdrcore.two_sample import sample_ratio_p_value
from fdrflow.config.model import Config
from fdrflow.domain.wording import moment, quoted, suggestion
from fdrflow.reading.rows import Row

_LONGEST_FAMILY = 200  # A family is a database key.
_MISMATCH_P = 0.001
# A huge experiment makes any gap significant, so the gap must also pass this part of the smaller
# arm's planned share.
_NEGLIGIBLE_GAP = 0.002
_OWN_CHECKS = {"experiment_id", "completed_at", "p_value"}


@dataclass(frozen=True)
class Check:
    """A row's `value` must be present or, given `bounds`, be absent or lie between them."""

    name: str
    value: Callable[[Row], float | None]
    reason: Callable[[Row], str]
    bounds: tuple[float | None, float | None] | None = None


def row_checks(config: Config, latest: datetime) -> list[Check]:
    longest = config.limits.identifier_length
    closed = bool(config.families) and not config.allow_new_families
    return [
        Check(
            "readable_cells",
            lambda row: len(row.unreadable.keys() - _OWN_CHECKS),
            lambda row: "; ".join(v for k, v in row.unreadable.items() if k not in _OWN_CHECKS),
            (0, 0),
        ),
        _present("experiment_id"),
        _present("completed_at"),
        _present("p_value"),
        Check("p_value_in_range", lambda row: row.p_value, _out_of_range, (0, 1)),
        Check(
            "not_in_the_future",
            lambda row: row.completed_at.timestamp() if row.completed_at else None,
            lambda row: f"completed_at {moment(row.completed_at or latest)} is in the future",
            (None, latest.timestamp()),
        ),
        Check(
            "identifier_length",
            lambda row: max(map(len, (row.experiment_id, row.team, row.variant, row.metric))),
            lambda row: (
                f"a name is longer than {longest:,} characters, "
                "the limit that `identifier_length` sets under [limits]"
            ),
            (0, longest),
        ),
        Check(
            "family_length",
            lambda row: len(row.family),
            lambda row: (
                f"the family's name is longer than {min(longest, _LONGEST_FAMILY)} characters"
            ),
            (0, min(longest, _LONGEST_FAMILY)),
        ),
        Check(
            "family_declared",
            lambda row: None if closed and row.family not in config.families else 1,
            lambda row: (
                f"the family {quoted(row.family)} is not declared"
                f"{suggestion(row.family, config.families)}. "
                "Correct it, declare it under [families], or set `allow_new_families = true`"
            ),
        ),
        Check("sample_ratio", _split_p_value, _mismatch, (_MISMATCH_P, None)),
    ]


def _present(name: str) -> Check:
    def value(row: Row) -> float | None:
        # Cells that do not line up with the header are one fault, not one for each column.
        return 1 if getattr(row, name) not in (None, "") or "row" in row.unreadable else None

    def reason(row: Row) -> str:
        cell = str(row.cell(name) or "").strip()
        absent = f"{name} is missing" + (f" ({quoted(cell)})" if cell else "")
        return row.unreadable.get(name, absent)

    return Check(f"{name}_present", value, reason)


def _out_of_range(row: Row) -> str:
    percent = row.p_value is not None and 1 < row.p_value <= 100
    hint = '; if the column is in percent, set `p_scale = "percent"`' if percent else ""
    return f"p_value {row.p_value} is outside [0, 1]{hint}"


def _split_p_value(row: Row) -> float | None:
    if row.users is None or row.planned_split is None:
        return None
    if min(row.users) == 0:
        return 0.0
    gap = abs(row.users[1] / sum(row.users) - row.planned_split)
    if gap <= _NEGLIGIBLE_GAP * min(row.planned_split, 1 - row.planned_split):
        return None
    return sample_ratio_p_value(row.users, row.planned_split)


def _mismatch(row: Row) -> str:
    assert row.users is not None
    return (
        f"sample-ratio mismatch: control has {row.users[0]:,.0f} users and treatment "
        f"{row.users[1]:,.0f}, where treatment should have {row.planned_split:.1%}. "
        "Look for a fault in assignment or logging"
    )
