"""JSON and JSON Lines."""

import json
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from fdrstore.errors import StorageError
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError

_Found = tuple[str, Any, str | None]
"""A position, the value there (or why it is none), and its text if it has a line of its own."""
# Keys that differ on every row would otherwise make the table grow with the square of its length.
_MOST_UNKNOWN_COLUMNS = 200


def read_json(text: str, options: FileOptions, *, lines: bool) -> RawTable:
    columns: dict[str, None] = {}
    rows: list[RawRow] = []
    records = []
    by_line = lines and not re.match(r"\s*\[", text)
    for position, value, raw in _lines(text, options) if by_line else _document(text, options):
        if len(rows) == options.max_rows:
            raise TooManyRowsError
        row = RawRow(position, (), raw)
        if isinstance(value, dict):
            record = dict(_flatten(value))
        else:
            record = {}
            row.text = raw or json.dumps(value, default=str)
            row.defect = (
                str(value) if isinstance(value, ValueError) else "this is not a JSON object"
            )
        columns |= dict.fromkeys(record)
        rows.append(row)
        records.append(record)
    if rows and not columns:
        raise StorageError(f"{rows[0].position}: {rows[0].defect or 'the object is empty'}")
    header = [
        name
        for number, name in enumerate(columns)
        if number < _MOST_UNKNOWN_COLUMNS or options.known_columns([name])
    ]
    for row, record in zip(rows, records, strict=True):
        row.cells = [record.get(name) for name in header]
    return RawTable(header, rows)


def _parse(text: str) -> Any:
    try:
        # Decimal keeps the digits that were written.
        return json.loads(text, parse_float=Decimal, object_pairs_hook=_unique_keys)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except ArithmeticError:
        raise ValueError("a number is out of range") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"an object has the key {max(keys, key=keys.count)!r} twice")
    return record


def _lines(text: str, options: FileOptions) -> Iterator[_Found]:
    lines = re.split(r"\r\n?|\n", text)
    if sum(bool(line.strip()) for line in lines) > options.max_rows:
        raise TooManyRowsError
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                yield f"line {number}", _parse(line), line
            except ValueError as error:
                yield (
                    f"line {number}",
                    ValueError(f"not valid JSON: {getattr(error, 'msg', error)}"),
                    line,
                )


def _document(text: str, options: FileOptions) -> Iterator[_Found]:
    if not text.strip():
        return iter(())
    try:
        document = _parse(text)
    except ValueError as error:
        if getattr(error, "msg", "") == "Extra data" and re.match(r"\s*\{.*\}\s*[\r\n]", text):
            return _lines(text, options)
        raise StorageError(f"not valid JSON: {error}") from None
    records = _records(document, options) if isinstance(document, dict) else document
    if not isinstance(records, list):
        raise StorageError("the JSON holds a single value, not a list of rows")
    return ((f"item {number}", record, None) for number, record in enumerate(records, 1))


def _records(document: dict[str, Any], options: FileOptions) -> list[Any]:
    """Find the rows in an object: as columns, as its values, under one key, or itself."""
    values = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        names = [str(name) for name in document["columns"]]
        if all(isinstance(row, list) and len(row) == len(names) for row in document["data"]):
            return [dict(zip(names, row, strict=True)) for row in document["data"]]
    if options.known_columns(list(document)):
        if all(isinstance(value, dict) for value in values):
            labels = dict.fromkeys(label for column in values for label in column)
            return [
                {name: column.get(label) for name, column in document.items()} for label in labels
            ]
        if all(isinstance(value, list) for value in values) and len(set(map(len, values))) == 1:
            return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    elif values and all(
        isinstance(value, dict) and options.known_columns(list(value)) > 1 for value in values
    ):
        return values
    lists = [
        key
        for key, value in document.items()
        if isinstance(value, list)
        and any(isinstance(item, dict) and options.known_columns(list(item)) for item in value[:10])
    ]
    if len(lists) > 1:
        raise StorageError(
            f"both {lists[0]!r} and {lists[1]!r} hold rows; put each in its own file"
        )
    if not lists:
        return [] if [] in values and not options.known_columns(list(document)) else [document]
    # What stands beside the list, such as the family, holds for each of its rows.
    shared = {
        key: value
        for key, value in document.items()
        if not isinstance(value, list | dict) and options.known_columns([key])
    }
    return [shared | row if isinstance(row, dict) else row for row in document[lists[0]]]


def _flatten(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
