"""Which rows of a table count: filters, footers, and what tells copies of a result apart."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from fdrflow.config.keys import SELECTS_ON_RESULTS, Reading
from fdrflow.model.errors import SettingNeededError
from fdrflow.model.fields import FIELDS, OUTCOMES
from fdrflow.model.names import stored_name
from fdrflow.model.wording import quoted
from fdrflow.read.cells import AmbiguousError, is_empty, parse_effect, parse_flag, parse_name
from fdrflow.read.headers import Keys, find_column, header_key, pasteable
from fdrflow.read.rows import Origin, Row
from fdrflow.read.times import parse_time
from fdrflow.read.values import Values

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

_WHOLE_POPULATION = ("all", "overall", "total", "allusers", "everyone", "any", "global", "")
_METRIC_NAMES = ("kpi", "kpiname", "measure", "goal", "goalname", "indicator", "event", "eventname")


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
        self._header, self._rows = origin.table.header, origin.table.rows
        for name, wanted in reading.filter.items():
            ours = name in origin.columns and name not in self._header
            index = origin.columns[name] if ours else find_column(self._header, name)
            if is_outcome(origin, index) or any(
                _OUTCOME_VALUE.fullmatch(header_key(value)) for value in wanted
            ):
                raise SettingNeededError(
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

    def describe_values(self) -> str:
        """Say what the filtered columns hold, for a filter that keeps nothing."""
        described = []
        for index in self._wanted:
            seen = {quoted(raw.cells[index]) for raw in self._rows if index < len(raw.cells)}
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
        text = stored_name(parse_name(cell))
    except ValueError:
        return "\0"
    try:
        # A database's true may arrive as 1. A lone letter may be a name, such as F for female.
        return text if text in ("t", "f", "y", "n") else str(parse_flag(text))
    except ValueError:
        return text.removesuffix(".0") if text[:1].isdigit() else text


class Difference(NamedTuple):
    """A column that tells copies apart. `is_clear` unless `keys` makes an arbitrary choice."""

    column: str
    purpose: str
    keys: Keys
    is_clear: bool = True


def advice_on_copies(rows: Sequence[Row]) -> str | None:
    """Return a sentence that names the column which tells the rows apart, and the line to add.

    It has no full stop.
    """
    if (found := difference_among(rows)) is None:
        return None
    # Filtering a metric out could hide the harm that should stop a ship.
    perhaps_metric = not found.is_clear and not _has_metric(rows[0].origin)
    return (
        f"They differ in the column {quoted(found.column)}. {found.purpose}, add "
        f"{pasteable(found.keys)} to the source"
        + ". If it names the metric, map it as one instead, so that none is hidden"
        * perhaps_metric
    )


def _has_metric(origin: Origin) -> bool:
    return "metric" in origin.columns or "metric" in origin.reading.constants


def difference_among(rows: Sequence[Row]) -> Difference | None:
    """Columns that hold results are never named: no choice among copies may rest on them."""
    if len(rows) < 2 or any(row.origin is not rows[0].origin for row in rows):
        return None
    origin = rows[0].origin
    found = list(_daily_copies(rows))
    for index, name in enumerate(origin.table.header):
        cells = [_text(row, index) for row in rows]
        if not name or index in origin.columns.values() or len(set(cells)) < 2:
            continue
        if is_outcome(origin, index):
            continue
        if header_key(name) in FIELDS["variant"] and "variant" not in origin.columns:
            columns = origin.reading.columns | {"variant": name}
            found.append(Difference(name, "If it names the arm", {"columns": columns}))
        elif header_key(name) in _METRIC_NAMES and not _has_metric(origin):
            columns = origin.reading.columns | {"metric": name}
            found.append(Difference(name, "If it names the metric", {"columns": columns}))
        elif all(map(_is_time, cells)):
            found.append(Difference(name, "If it dates daily copies", _as_snapshots(rows, name)))
        elif not all(map(_is_number, cells)):
            whole = [cell for cell in cells if header_key(cell) in _WHOLE_POPULATION]
            # Any one value might be a segment, or a regression's covariate.
            keys: Keys = {"filter": {**origin.reading.filter, name: min(whole, default="…")}}
            found.append(
                Difference(name, "To keep the one that is the whole result", keys, bool(whole))
            )
    return max(found, key=lambda one: one.is_clear, default=None)


def _daily_copies(rows: Sequence[Row]) -> Iterator[Difference]:
    """The column that was taken for an experiment's end may date each day's row."""
    origin, index = rows[0].origin, rows[0].origin.columns.get("completed_at")
    is_dated = index is not None and not (origin.reading.snapshot or origin.reading.version)
    if index is not None and is_dated and len({row.completed_at for row in rows}) == len(rows):
        name = origin.table.header[index]
        purpose = 'If it dates daily rows, set `unit = "experiment"` under [defaults]. Then'
        yield Difference(name, purpose, _as_snapshots(rows, name), header_key(name) == "date")


def _as_snapshots(rows: Sequence[Row], name: str) -> Keys:
    """Results so far have ever more users, and no fewer conversions."""
    index = rows[0].origin.table.header.index(name)
    try:
        days = sorted(rows, key=lambda row: parse_time(row.raw.cells[index]))
    except (ValueError, TypeError, IndexError, AmbiguousError):
        days = list(rows)
    users = [row.treatment_users or 0 for row in days]
    conversions = [[row.control_conversions or 0, row.treatment_conversions or 0] for row in days]
    shrinks = any(list(one) != sorted(one) for one in (users, *zip(*conversions, strict=True)))
    is_daily = (
        users[0]
        and (shrinks or users[-1] < 1.2 * users[0])
        and len(set(users)) + len(set(map(tuple, conversions))) > 2
    )
    return {"snapshot": name, "cumulative": False} if is_daily else {"snapshot": name}


def _text(row: Row, index: int) -> str:
    cell = row.raw.cells[index] if index < len(row.raw.cells) else None
    return "" if cell is None else str(cell).strip()


def _is_number(text: str) -> bool:
    try:
        parse_effect(text or "0", ".")
    except ValueError:
        return False
    return True


def _is_time(text: str) -> bool:
    try:
        parse_time(text)
    except AmbiguousError:
        return True
    except ValueError:
        return False
    # A number of five digits is a count more often than a spreadsheet's day.
    return not _is_number(text) or (len(text) >= 8 and text.isdigit())
