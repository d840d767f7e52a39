"""JSON and JSON Lines."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

from fdrflow.model.errors import SettingNeededError, StorageError
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError

Keys = tuple[str, ...]
"""The way to a list. A list on the way takes no key: each of its items is followed."""

_DEEPEST = 8
_MOST_LISTS = 20
_SAMPLE = 10

_Found = tuple[str, Any, str | None]
"""A position, the value there (or why it is none), and its text if it has a line of its own."""
# Keys that differ on every row would otherwise make the table grow with the square of its length.
_MOST_UNKNOWN_COLUMNS = 200
_WHOLE = "the document"
"""The position of an object that is the whole file."""


def flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def find_lists(roots: Iterable[Any], options: FileOptions) -> dict[Keys, int]:
    """Return each list whose items have known columns, and how many they have."""
    names: dict[Keys, set[str]] = {}
    for root in roots:
        for keys, items in _lists(root, ()):
            for item in items[:_SAMPLE]:
                if isinstance(item, dict):
                    names.setdefault(keys, set()).update(name for name, _ in flattened(item))
    known = ((keys, options.known_columns(list(found))) for keys, found in names.items())
    return dict(islice(((keys, count) for keys, count in known if count), _MOST_LISTS))


def keys_of(path: str, roots: Iterable[Any]) -> Keys | None:
    """Return the way to the list that `path` spells with dots, as "data.results" does."""
    wanted = path.replace("[*]", "").replace("[]", "").removeprefix("$").strip(".")
    ways = (keys for root in roots for keys, _ in _lists(root, ()))
    return next((keys for keys in ways if ".".join(keys) == wanted), None)


def has_empty_list(document: Any) -> bool:
    return any(not items for _, items in _lists(document, ()))


def rows_at(
    value: Any, keys: Keys, options: FileOptions, *, is_item: bool, name: str = "parent"
) -> Iterator[Any]:
    """Yield the rows of a list. `is_item` says that `value` is itself one of several."""
    if isinstance(value, list):
        for item in value:
            yield from rows_at(item, keys, options, is_item=True, name=name)
    elif not keys or not isinstance(value, dict):
        if is_item:
            yield value
    else:
        beside = flattened({key: one for key, one in value.items() if key != keys[0]})
        around = {key: one for key, one in beside if not isinstance(one, list)}
        if not is_item:
            around = {key: one for key, one in around.items() if _is_shared(key, one, options)}
        rows = list(rows_at(value.get(keys[0]), keys[1:], options, is_item=False, name=keys[0]))
        # An experiment with no results yet is still a row.
        for row in rows or ([{}] if is_item else []):
            if not isinstance(row, dict):
                yield row
            elif is_item:
                yield _apart(around, row, name) | _apart(row, around, keys[-1])
            else:
                yield around | row


def _is_shared(key: str, value: Any, options: FileOptions) -> bool:
    """An API's own "status": "ok" is no experiment's."""
    return value not in ("ok", "OK", "success") and bool(options.known_columns([key]))


def _apart(record: dict[str, Any], other: dict[str, Any], prefix: str) -> dict[str, Any]:
    """An experiment's id and its variant's id are two columns, and neither is simply the id."""
    return {f"{prefix}.{key}" if key in other else key: one for key, one in record.items()}


def _lists(value: Any, keys: Keys) -> Iterator[tuple[Keys, list[Any]]]:
    if isinstance(value, list):
        yield keys, value
    for item in value if isinstance(value, list) else (value,):
        if isinstance(item, dict) and len(keys) < _DEEPEST:
            for key, inner in item.items():
                if isinstance(inner, dict | list):
                    yield from _lists(inner, (*keys, key))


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
    lists = find_lists((value for _, value, _ in items), options)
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
        raise SettingNeededError(
            f'both {first!r} and {second!r} hold rows. Choose with `json_path = "{first}"`'
        )
    return tables[best]


def _chosen(items: list[_Found], path: str, options: FileOptions) -> Iterator[_Found]:
    roots = [value for _, value, _ in items]
    if (keys := keys_of(path, roots)) is not None:
        return _rows_at(items, keys, options)
    lists = [".".join(keys) for keys in find_lists(roots, options)]
    remedy = f"Set `json_path` to one of {lists}" if lists else "Correct or remove `json_path`"
    raise SettingNeededError(f"there is no list at {path!r}. {remedy}")


def _rows_at(items: list[_Found], keys: Keys, options: FileOptions) -> Iterator[_Found]:
    for position, value, raw in items:
        rows = rows_at(value, keys, options, is_item=position != _WHOLE)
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
            record = dict(flattened(value))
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
    names = [name for name, _ in flattened(document)]
    is_row = options.known_columns(names) > 1 or options.readable(names)
    return [document] if is_row or not has_empty_list(document) else []
