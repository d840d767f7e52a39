"""JSON and JSON Lines."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from fdrstore.errors import StorageError
from fdrstore.sources import json_lists
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError

_Found = tuple[str, Any, str | None]
"""A position, the value there (or why it is none), and its text if it has a line of its own."""
# Keys that differ on every row would otherwise make the table grow with the square of its length.
_MOST_UNKNOWN_COLUMNS = 200
_WHOLE = "the document"
"""The position of an object that is the whole file."""


def read_json(text: str, options: FileOptions, *, lines: bool) -> RawTable:
    items = list(
        _lines(text) if lines and not re.match(r"\s*\[", text) else _document(text, options)
    )
    if not items:
        return RawTable([], [])
    if options.json_path is not None:
        return _table(_chosen(items, options.json_path, options), options)
    if items[0][0] != _WHOLE:
        plain = _table(items, options)
    elif (records := _laid_out(items[0][1], options)) is not None:
        plain = _table(_numbered(records), options)
    else:
        return _nested(items, options) or _table(_numbered(_itself(items[0][1], options)), options)
    return plain if options.readable(plain.header) else _nested(items, options) or plain


def _nested(items: list[_Found], options: FileOptions) -> RawTable | None:
    """Return the one list that holds the results, if any list does."""
    lists = json_lists.find_lists((value for _, value, _ in items), options)
    if items[0][0] == _WHOLE and min(map(len, lists), default=0) > 1:
        itself = _table(_numbered([items[0][1]]), options)
        if options.readable(itself.header):
            return itself
    if not lists:
        return None
    tables = {keys: _table(_rows_at(items, keys, options), options) for keys in lists}
    readable = [keys for keys, table in tables.items() if options.readable(table.header)]
    # Failing that, the refusal should list the columns of the likeliest one.
    likeliest = max(lists, key=lambda keys: (options.known_columns(tables[keys].header), len(keys)))
    best = min(readable, key=len, default=likeliest)
    rivals = [
        keys
        for keys in lists
        if (keys in readable or lists[keys] > 1) and keys[: len(best)] != best[: len(keys)]
    ]
    if rivals:
        first, second = ".".join(best), ".".join(rivals[0])
        raise StorageError(
            f'both {first!r} and {second!r} hold rows. Choose with `json_path = "{first}"`'
        )
    return tables[best]


def _chosen(items: list[_Found], path: str, options: FileOptions) -> Iterator[_Found]:
    roots = [value for _, value, _ in items]
    if (keys := json_lists.keys_of(path, roots)) is not None:
        return _rows_at(items, keys, options)
    lists = [".".join(keys) for keys in json_lists.find_lists(roots, options)]
    remedy = f"Set `json_path` to one of {lists}" if lists else "Correct or remove `json_path`"
    raise StorageError(f"there is no list at {path!r}. {remedy}")


def _rows_at(items: list[_Found], keys: json_lists.Keys, options: FileOptions) -> Iterator[_Found]:
    for position, value, raw in items:
        rows = json_lists.rows_at(value, keys, options, is_item=position != _WHOLE)
        if position == _WHOLE:
            yield from _numbered(rows)
        elif isinstance(value, dict) and keys:
            yield from ((f"{position}, {inner}", row, None) for inner, row, _ in _numbered(rows))
        else:
            yield position, value, raw


def _numbered(records: Iterable[Any]) -> Iterator[_Found]:
    return ((f"item {number}", record, None) for number, record in enumerate(records, 1))


def _table(items: Iterable[_Found], options: FileOptions) -> RawTable:
    columns: dict[str, None] = {}
    rows: list[RawRow] = []
    records = []
    for position, value, raw in items:
        if len(rows) == options.max_rows:
            raise TooManyRowsError
        row = RawRow(position, (), raw)
        if isinstance(value, dict):
            record = dict(json_lists.flattened(value))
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


def _lines(text: str) -> Iterator[_Found]:
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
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
            return _lines(text)
        raise StorageError(f"not valid JSON: {error}") from None
    if isinstance(document, dict):
        return iter([(_WHOLE, document, None)])
    if not isinstance(document, list):
        raise StorageError("the JSON holds a single value, not a list of rows")
    return _numbered(document)


def _laid_out(document: dict[str, Any], options: FileOptions) -> list[Any] | None:
    """Return the rows of an object that holds them as pandas does: as columns, or as its values."""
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
    return None


def _itself(document: dict[str, Any], options: FileOptions) -> list[Any]:
    """An object is a row, unless it is the wrapping of an empty list."""
    names = [name for name, _ in json_lists.flattened(document)]
    is_row = options.known_columns(names) > 1 or options.readable(names)
    return [document] if is_row or not json_lists.has_empty_list(document) else []
