"""How the ledger stores the values that SQL has no type for."""

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from fdrflow.model.reasons import Code, Reason
from fdrflow.model.records import NO_SOURCE_VALUES, Margin, SourceValues
from fdrstore.records import Marker, Remote

ColumnType = sa.types.TypeEngine[Any]


def _stored_as(
    native: ColumnType, write: Callable[[Any], Any], read: Callable[[Any], Any]
) -> ColumnType:
    # Most rows hold one of a few texts, so each is parsed once.
    read_text = lru_cache(maxsize=1024)(read)

    class Converted(sa.TypeDecorator[Any]):
        impl = native
        cache_ok = True

        def process_bind_param(self, value: Any, dialect: sa.Dialect) -> Any:
            return write(value)

        def process_result_value(self, value: Any, dialect: sa.Dialect) -> Any:
            return read(value)

        def result_processor(self, dialect: sa.Dialect, coltype: Any) -> Any:
            if isinstance(native, sa.String):
                return read_text
            return super().result_processor(dialect, coltype)

    return Converted()


def _as_text(value: object) -> str | None:
    return json.dumps(value, separators=(",", ":")) if value else None


def _reasons(text: str | None) -> tuple[Reason, ...]:
    pairs = json.loads(text) if text else ()
    return tuple(Reason(Code(code), tuple(arguments)) for code, arguments in pairs)


def _reason(text: str | None) -> Reason | None:
    if text is None:
        return None
    code, *arguments = json.loads(text)
    return Reason(Code(code), tuple(arguments))


def _marker(value: dict[str, Any]) -> Marker:
    remote = value.pop("remote", None)
    return Marker(**value, remote=Remote(**remote) if remote else None)


JSON = sa.JSON(none_as_null=True)
MARKER = _stored_as(JSON, asdict, _marker)
REASONS = _stored_as(sa.String(), _as_text, _reasons)
REASON = _stored_as(
    sa.String(), lambda why: json.dumps([why.code, *why.arguments]) if why else None, _reason
)
SOURCE_VALUES = _stored_as(
    sa.String(),
    lambda said: None if said == NO_SOURCE_VALUES else _as_text(said),
    lambda text: SourceValues(*json.loads(text)) if text else NO_SOURCE_VALUES,
)
MARGIN = _stored_as(sa.String(), _as_text, lambda text: Margin(*json.loads(text)) if text else None)
