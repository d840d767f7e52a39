"""Rows that are no part of the results: those that `filter` leaves out, and footers."""

import re
from collections.abc import Sequence
from itertools import islice

from fdrflow.config.sources import SELECTS_ON_RESULTS, Reading
from fdrflow.domain.errors import ReadingError
from fdrflow.domain.fields import FIELDS, OUTCOMES
from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.wording import quoted
from fdrflow.reading.cells import is_empty, parse_flag, parse_name
from fdrflow.reading.headers import find_column, header_key
from fdrflow.reading.rows import Origin, Row
from fdrflow.reading.values import Values

_OUTCOME_NAME = re.compile(
    r"signific|^(is)?(stat)?sig$|pval|^padj|^qval|winner|^(is)?w[io]n$|verdict|rejected|^outcome$"
    r"|^result$|^decision$|improvement|^(up)?lift|chanceto|shipped"
)
_OUTCOME_VALUE = re.compile(
    r"(not|in|non)?significant|w[io]n(ner)?|lost|loser|inconclusive|shipped"
)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.IGNORECASE)
_SUMMARY = re.compile(r"(sum|average|mean|overall|all)( experiments)?:?", re.IGNORECASE)
_REMARK = re.compile(
    r"\(?\d+ (rows?|records?)\b.*|(report )?(generated|exported|downloaded) (on|at|by|from)\b.*"
    r"|(source|notes?|generated|exported|total rows): .*|(# |©|\*+ ?p ?[<≤]).*",
    re.IGNORECASE,
)


def is_outcome(origin: Origin, index: int) -> bool:
    """Say whether a column holds results, as far as its use or its name shows."""
    key = header_key(origin.table.header[index])
    return (
        any(origin.columns.get(field) == index for field in (*OUTCOMES, "sequential_p_value"))
        or any(key in (header_key(field), *FIELDS[field]) for field in OUTCOMES)
        or bool(_OUTCOME_NAME.search(key))
    )


class Filter:
    def __init__(self, origin: Origin, reading: Reading) -> None:
        self._wanted: dict[int, set[str]] = {}
        self._header = origin.table.header
        for name, wanted in reading.filter.items():
            ours = name in origin.columns and name not in self._header
            index = origin.columns[name] if ours else find_column(self._header, name)
            if is_outcome(origin, index) or any(
                _OUTCOME_VALUE.fullmatch(header_key(value)) for value in wanted
            ):
                raise ReadingError(
                    f"`filter` looks at an outcome in {self._header[index]!r}, and "
                    f"{SELECTS_ON_RESULTS}. Remove it from the filter"
                )
            self._wanted[index] = set(map(_comparable, wanted))

    def keeps(self, row: Row) -> bool:
        cells = row.raw.cells
        return all(
            _comparable(cells[index] if index < len(cells) else "") in wanted
            for index, wanted in self._wanted.items()
        )

    def describe_values(self, rows: Sequence[Row]) -> str:
        """Say what the filtered columns hold, for a filter that keeps nothing."""
        described = []
        for index in self._wanted:
            seen = {quoted(row.raw.cells[index]) for row in rows if index < len(row.raw.cells)}
            described.append(f"{self._header[index]!r} has {', '.join(sorted(seen)[:5])}")
        return "; ".join(described)


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name) or _SUMMARY.fullmatch(name))


def is_footer(row: Row, values: Values) -> bool:
    """Recognise a total or a remark among rows that have no date of their own."""
    cells = ((index, cell) for index, cell in enumerate(row.raw.cells) if not is_empty(cell))
    filled = list(islice(cells, 2))
    if not filled or not isinstance(label := filled[0][1], str):
        return False
    index, label = filled[0][0], label.strip()
    if len(filled) == 1 and _REMARK.fullmatch(label):
        return True
    has_id = values.own_cell(row, "experiment_id") is not None
    if has_id and values.own_cell(row, "completed_at") is None:
        undated = "completed_at" in values.columns
        return is_total(row.experiment_id) if undated else bool(_TOTAL.fullmatch(row.experiment_id))
    # A metric may be called Total, and has a variant then.
    is_metric = index == values.columns.get("metric") and (
        row.variant or values.has(row, "p_value")
    )
    return not has_id and not is_metric and bool(_TOTAL.fullmatch(label))


def _comparable(cell: object) -> str:
    try:
        text = name_key(parse_name(cell))
    except ValueError:
        return "\0"
    try:
        # A database's true may arrive as 1. A lone letter may be a name, such as F for female.
        return text if text in ("t", "f", "y", "n") else str(parse_flag(text))
    except ValueError:
        return text.removesuffix(".0") if text[:1].isdigit() else text
