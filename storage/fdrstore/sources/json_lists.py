"""Lists of rows inside a JSON document, at any depth. A row inherits the values around it."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from fdrstore.sources.table import FileOptions

Keys = tuple[str, ...]
"""The way to a list. A list on the way takes no key: each of its items is followed."""

_DEEPEST = 8
_MOST_LISTS = 20
_SAMPLE = 10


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
