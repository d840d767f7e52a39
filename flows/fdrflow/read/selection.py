"""Which rows of a table count: filters, footers, and what tells copies of a result apart."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from fdrflow.config.keys import SELECTS_ON_RESULTS, ReadSettings
from fdrflow.model.errors import SettingNeededError
from fdrflow.model.fields import FIELDS, OUTCOMES
from fdrflow.model.names import stored_name
from fdrflow.model.wording import quoted
from fdrflow.read.cells import AmbiguousError, flag_of, is_empty, parse_count, parse_name
from fdrflow.read.contents import Column
from fdrflow.read.headers import find_column, header_key
from fdrflow.read.questions import Option, advice_on, as_looks, as_parts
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

_MOST_COLUMNS = 3
_COUNTS_TIME = re.compile(r"since|elapsed|^(day|week|hour)s?$")


def holds_results(heading: str) -> bool:
    """Say whether a heading is that of a result, which no choice among rows may rest on."""
    key = header_key(heading)
    is_ours = any(key in (header_key(field), *FIELDS[field]) for field in OUTCOMES)
    return is_ours or bool(_OUTCOME_NAME.search(key))


def is_outcome(origin: Origin, index: int) -> bool:
    """Say whether a column holds results, as far as its use or its name shows."""
    used = (origin.columns.get(field) for field in (*OUTCOMES, "sequential_p_value"))
    return index in used or holds_results(origin.table.header[index])


class Filter:
    def __init__(self, origin: Origin) -> None:
        reading = origin.reading
        self._has_kept = False
        self._wanted: dict[int, set[str]] = {}
        self._keeps_gaps: set[int] = set()
        self._header, self._table = origin.table.header, origin.table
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
            # An empty flag may be written NULL or NA. Among names, NA may be North America.
            if "" in wanted and Column.of(name, wanted).is_flag:
                self._keeps_gaps.add(index)
            if wanted == [""] and "effect" in origin.columns:
                self._refuse_own_levels(index, reading)

    def _refuse_own_levels(self, index: int, reading: ReadSettings) -> None:
        """Refuse a column that marks some rows as differences, as the rest are the arms' levels."""
        name = self._header[index]
        for value in Column.of(name, self._table.cells(index)).values:
            if header_key(value) in FIELDS["effect"]:
                effects = Option("the effects are in those rows", {"filter": {name: value}})
                raise SettingNeededError(
                    f"`filter` leaves out the rows with {quoted(value)} in {name!r}, so it may "
                    f"keep each arm's own level as an effect. {advice_on([effects], reading)}"
                )

    def keeps(self, row: Row) -> bool:
        for index, wanted in self._wanted.items():
            cell = row.original.cell(index)
            is_kept_gap = index in self._keeps_gaps and is_empty(cell)
            if not is_kept_gap and _comparable(cell) not in wanted:
                return False
        self._has_kept = True
        return True

    def warning(self) -> str | None:
        """Say what the filtered columns hold, if the filter has kept nothing."""
        if self._has_kept or not self._table.rows:
            return None
        described = []
        for index in self._wanted:
            seen = set(map(quoted, self._table.cells(index)))
            described.append(f"{self._header[index]!r} has {', '.join(sorted(seen)[:5])}")
        return f"`filter` keeps none of its rows: {'; '.join(described)}"


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name) or _SUMMARY.fullmatch(name))


def is_footer(row: Row, values: Values) -> bool:
    """Recognise a total or a remark among rows that have no date of their own."""
    cells = ((index, cell) for index, cell in enumerate(row.original.cells) if not is_empty(cell))
    filled = list(islice(cells, 2))
    if not filled or not isinstance(label := filled[0][1], str):
        return False
    index, label = filled[0][0], label.strip()
    if len(filled) == 1 and _REMARK.fullmatch(label):
        return True
    has_id = values.is_own(row, "experiment_id")
    if has_id and not values.is_own(row, "completed_at"):
        undated = "completed_at" in values.columns
        return is_total(row.experiment_id) if undated else bool(_TOTAL.fullmatch(row.experiment_id))
    # A metric may be called Total, and has a variant then.
    is_metric = index == values.columns.get("metric") and (row.variant or row.has("p_value"))
    return not has_id and not is_metric and bool(_TOTAL.fullmatch(label))


def _comparable(cell: object) -> str:
    try:
        text = stored_name(parse_name(cell))
    except ValueError:
        return "\0"
    # A database's true may arrive as 1. A lone letter may be a name, such as F for female.
    if (flag := flag_of(text)) is not None and text not in ("t", "f", "y", "n"):
        return str(flag)
    return text.removesuffix(".0") if text[:1].isdigit() else text


def advice_on_copies(rows: list[Row]) -> str:
    """Say which columns tell conflicting rows apart, with the lines to add for each meaning.

    The text has no final stop. It is empty if the rows differ only in their results.
    """
    return ". ".join(
        f"They differ in the column {column}. {advice_on(options, rows[0].origin.reading)}"
        for column, options in differences([rows])[:_MOST_COLUMNS]
    )


def differences(groups: Sequence[Sequence[Row]]) -> list[tuple[Column, list[Option]]]:
    """Return each column that tells the rows of some group apart, with what it can mean.

    Columns that hold results are never named, since no choice among copies may rest on them.
    """
    origin = groups[0][0].origin
    reading, found = origin.reading, []
    # The column that was taken for an experiment's end may date each day's row.
    taken = {
        index
        for field, index in origin.columns.items()
        if field != "completed_at" or reading.snapshot or reading.version
    }
    for index, name in enumerate(origin.table.header):
        if not name or index in taken or name in reading.add_up or is_outcome(origin, index):
            continue
        split = [rows for rows in groups if len({_text(row, name) for row in rows}) > 1]
        if split:
            column = Column.of(name, (_text(row, name) for rows in split for row in rows))
            found.append((column, list(_meanings(column, split[0]))))
    found = [(column, options) for column, options in found if options]
    # A column of numbers is more often one more result than a label.
    labels = [
        (column, options) for column, options in found if column.is_flag or not column.numbers
    ]
    return labels if labels and not _lacks_ids(origin) else found


def _meanings(column: Column, rows: Sequence[Row]) -> Iterator[Option]:
    origin, name = rows[0].origin, column.name
    has_sums = any(field.endswith("users") for field in origin.columns) and any(
        field.endswith(("conversions", "mean", "sum")) for field in origin.columns
    )
    if column.is_time:
        totals = not (has_sums and _users_fall(rows, name))
        if not origin.reading.snapshot:
            yield from as_looks(name, origin.reading, totals=totals, daily=has_sums)
        yield Option("a later row corrects an earlier one", {"version": name})
        return
    if _lacks_ids(origin) and (column.is_text or column.is_whole):
        keys = {"id_from_filename": False} if origin.reading.id_from_filename else {}
        yield Option("it names the experiment", {"columns": {"experiment_id": name}, **keys})
    if column.numbers and (column.is_label or _COUNTS_TIME.search(header_key(name))):
        yield Option("a row with a higher number replaces the others", {"version": name})
    if column.is_label or column.is_text:
        yield from as_parts(column, {*origin.columns, *origin.reading.constants}, has_sums=has_sums)


def _lacks_ids(origin: Origin) -> bool:
    return origin.named_by_file or "experiment_id" not in origin.columns


def _users_fall(rows: Sequence[Row], name: str) -> bool:
    """Say whether a later row has fewer users, as running totals cannot."""
    try:
        days = sorted(rows, key=lambda row: parse_time(_text(row, name)))
        users = [
            parse_count(row.cell("users") or row.cell("treatment_users"), None) for row in days
        ]
    except (ValueError, TypeError, AmbiguousError):
        return False
    return users != sorted(users)


def _text(row: Row, name: str) -> str:
    """Return a row's cell under a heading, since rows may come from files in other orders."""
    header = row.origin.table.header
    cell = row.original.cell(header.index(name)) if name in header else None
    return "" if cell is None else str(cell).strip()
