"""Small pieces of English that every message spells the same way."""

import difflib
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from fdrstore.records import Named

_EXAMPLES = 3


def counted(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def suggestion(wrong: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """Return ` (did you mean …?)` for the nearest choice, or nothing if none is near."""
    nearest = difflib.get_close_matches(wrong.lower(), list(choices), n=1, cutoff=likeness)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""


def shortened(text: str, most: int = 60) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def quoted(value: object) -> str:
    return repr(shortened(str(value)))


def moment(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def threshold_text(threshold: float) -> str:
    return "none" if threshold < 0 else f"{threshold:.3g}"


def hypothesis_name(experiment_id: str | None, variant: str | None, metric: str | None) -> str:
    return " / ".join(filter(None, (experiment_id, variant, metric))) or "(unnamed)"


def row_name(row: Named) -> str:
    return hypothesis_name(row.experiment_id, row.variant, row.metric)


def examples(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_EXAMPLES]))
    return shown if len(names) <= _EXAMPLES else f"{shown} and {len(names) - _EXAMPLES:,} more"
