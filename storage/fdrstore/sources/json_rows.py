"""JSON and JSON Lines, in which each object of one list is a row."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

from fdrflow.model.errors import SettingNeededError, StorageError
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError

_Keys = tuple[str, ...]
"""The way to a list. A list on the way takes no key: each of its items is followed."""

_MOST_LISTS = 20
# Keys that differ on every row would otherwise make the table grow with the square of its length.
_MOST_UNKNOWN_COLUMNS = 200
_TWO_OBJECTS = re.compile(r"\s*\{.*\}[ \t]*[\r\n]\s*\{")


class _Item(NamedTuple):
    position: str
    """Empty for an object that is the whole file."""
    value: Any
    """A ValueError, for a line that is not JSON."""
    text: str | None = None


def read_json(text: str, options: FileOptions, *, lines: bool) -> RawTable:
    """Return the rows at `json_path`, or else those of the one list that holds results."""
    is_lines = _TWO_OBJECTS.match(text) or (lines and not text.lstrip().startswith("["))
    items = list(_lines(text)) if is_lines or not text.strip() else _document(text, options)
    if not items:
        return RawTable([], [])
    if options.json_path is not None:
        return _table(_rows_at(items, _keys_of(options.json_path, items), options), options)
    outermost = _table(_rows_at(items, (), options), options)
    if items[0].position and options.readable(outermost.header):
        return outermost
    return _likeliest(items, outermost, options)


def _keys_of(path: str, items: list[_Item]) -> _Keys:
    """Return the way to the list that `path` spells with dots. "$" is the outermost level."""
    ways = {"": ()} | {".".join(keys): keys for keys, _ in _lists([item.value for item in items])}
    wanted = re.sub(r"\[\*?\]|^\$", "", path).strip(".")
    if wanted not in ways:
        choices = [way or "$" for way in islice(ways, _MOST_LISTS)]
        raise SettingNeededError(
            f"there is no list at {path!r}. Set `json_path` to one of {choices}"
        )
    return ways[wanted]


def _likeliest(items: list[_Item], outermost: RawTable, options: FileOptions) -> RawTable:
    """Return the table that has the most of what is needed, and refuse if another rivals it."""
    known: dict[_Keys, int] = {}
    has_empty_list = False
    for keys, rows in _lists([item.value for item in items]):
        names = {name for row in rows[:10] if isinstance(row, dict) for name in _flattened(row)}
        has_empty_list |= not rows
        if keys and len(known) < _MOST_LISTS and (count := options.known_columns(list(names))):
            known[keys] = max(count, known.get(keys, 0))
    tables = {keys: _table(_rows_at(items, keys, options), options) for keys in known}
    tables[()] = outermost
    readable = {keys for keys, table in tables.items() if options.readable(table.header)}
    scores = {keys: options.known_columns(table.header) for keys, table in tables.items()}
    best = max(tables, key=lambda keys: (keys in readable, scores[keys], len(keys)))
    for keys in tables:
        lies_apart = keys[: len(best)] != best[: len(keys)]
        if keys != best and (keys in readable or (lies_apart and known[keys] > 1)):
            first, second = ".".join(best) or "$", ".".join(keys) or "$"
            raise SettingNeededError(
                f'both {first!r} and {second!r} hold rows. Choose with `json_path = "{first}"`'
            )
    is_only_wrapping = not (known or readable or items[0].position) and scores[()] < 2
    return RawTable([], []) if has_empty_list and is_only_wrapping else tables[best]


def _lists(value: Any, keys: _Keys = ()) -> Iterator[tuple[_Keys, list[Any]]]:
    """Yield every list within a value, with the way to it."""
    if isinstance(value, list):
        yield keys, value
        for element in value:
            yield from _lists(element, keys)
    elif isinstance(value, dict):
        for key, inner in value.items():
            if isinstance(inner, dict | list):
                yield from _lists(inner, (*keys, key))


def _rows_at(items: list[_Item], keys: _Keys, options: FileOptions) -> Iterator[_Item]:
    """Yield the rows that lie at `keys` within each item."""
    for item in items:
        if not keys or not isinstance(item.value, dict):
            yield item._replace(position=item.position or "item 1")
            continue
        rows = _inheriting(item.value, keys, options, name="parent", in_list=bool(item.position))
        for number, row in enumerate(rows, 1):
            yield _Item(f"{item.position}, item {number}".removeprefix(", "), row)


def _inheriting(
    value: Any, keys: _Keys, options: FileOptions, *, name: str, in_list: bool
) -> Iterator[Any]:
    """Yield the rows at `keys` below a value called `name`, with the keys that surround them."""
    if isinstance(value, list):
        for element in value:
            yield from _inheriting(element, keys, options, name=name, in_list=True)
        return
    if not keys or not isinstance(value, dict):
        yield from [value] if in_list else []
        return
    beside = _flattened({key: inner for key, inner in value.items() if key != keys[0]})
    around = {
        key: cell
        for key, cell in beside.items()
        if not isinstance(cell, list)
        # An API's own "status": "ok" is no experiment's.
        and (in_list or (cell not in ("ok", "OK", "success") and options.known_columns([key])))
    }
    rows = list(_inheriting(value.get(keys[0]), keys[1:], options, name=keys[0], in_list=False))
    # An experiment with no results yet is still a row.
    for row in rows or ([{}] if in_list else []):
        if not isinstance(row, dict):
            yield row
        elif in_list:
            yield _told_apart(around, row, name) | _told_apart(row, around, keys[-1])
        else:
            yield around | row


def _told_apart(record: dict[str, Any], other: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Prefix the keys that `other` has too, as an experiment and its arm may each have an id."""
    return {f"{prefix}.{key}" if key in other else key: cell for key, cell in record.items()}


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Name the keys of nested objects with dots."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _table(items: Iterable[_Item], options: FileOptions) -> RawTable:
    """Make a row of each item. One that is no object has a defect."""
    rows, records = [], []
    for position, value, text in islice(items, options.max_rows + 1):
        if isinstance(value, dict):
            rows.append(RawRow(position, (), text))
            records.append(_flattened(value))
        else:
            defect = str(value) if isinstance(value, ValueError) else "this is not a JSON object"
            rows.append(RawRow(position, (), text or json.dumps(value, default=str), defect))
            records.append({})
    if len(rows) > options.max_rows:
        raise TooManyRowsError
    names = list(dict.fromkeys(name for record in records for name in record))
    if rows and not names:
        raise StorageError(f"{rows[0].position}: {rows[0].defect or 'the object is empty'}")
    header = names[:_MOST_UNKNOWN_COLUMNS]
    header += (name for name in names[_MOST_UNKNOWN_COLUMNS:] if options.known_columns([name]))
    for row, record in zip(rows, records, strict=True):
        row.cells = [record.get(name) for name in header]
    return RawTable(header, rows)


def _lines(text: str) -> Iterator[_Item]:
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if line.strip():
            try:
                yield _Item(f"line {number}", _parse(line), line)
            except ValueError as error:
                fault = ValueError(f"not valid JSON: {getattr(error, 'msg', error)}")
                yield _Item(f"line {number}", fault, line)


def _document(text: str, options: FileOptions) -> list[_Item]:
    """Return the items of a list, the rows that pandas laid out, or else the one object."""
    try:
        document = _parse(text)
    except ValueError as error:
        raise StorageError(f"not valid JSON: {error}") from None
    if isinstance(document, dict) and options.json_path is None:
        document = _from_pandas_layout(document, options)
    if isinstance(document, dict):
        return [_Item("", document)]
    if not isinstance(document, list):
        raise StorageError("the JSON holds a single value, not a list of rows")
    return [_Item(f"item {number}", value) for number, value in enumerate(document, 1)]


def _from_pandas_layout(document: dict[str, Any], options: FileOptions) -> Any:
    """Return the rows of an object as `DataFrame.to_json` writes it, and any other as it is."""
    values = list(document.values())
    kinds = set(map(type, values))
    names, rows = document.get("columns", ()), document.get("data", ())
    is_split = isinstance(names, list) and isinstance(rows, list)
    if is_split and all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return [dict(zip(map(str, names), row, strict=True)) for row in rows]
    if not options.known_columns(list(document)):
        by_index = kinds == {dict} and all(options.known_columns(list(row)) > 1 for row in values)
        return values if by_index else document
    # pandas itself would turn a column of long ids with one gap into floats.
    if kinds == {dict}:
        labels = dict.fromkeys(label for column in values for label in column)
        return [{name: column.get(label) for name, column in document.items()} for label in labels]
    if kinds == {list} and len(set(map(len, values))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    return document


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
