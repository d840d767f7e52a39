"""Many records of one kind as one Arrow table, whose schema is that kind's fields.

pyarrow is imported late, and an empty table does without it, so that a quiet night need not wait.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import repeat
from operator import attrgetter, is_, ne
from types import UnionType
from typing import Any, Generic, TypeVar, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

_R = TypeVar("_R")
_K = TypeVar("_K")
Mask = NDArray[np.bool_]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RECORDS_AT_ONCE = 10_000


class Table(Generic[_R]):
    """It never changes. A field that Arrow has no type for, such as a reason, rides beside it."""

    def __init__(
        self, kind: type[_R], arrow: Any = None, beside: Mapping[str, NDArray[Any]] | None = None
    ) -> None:
        self.kind: Any = kind
        self._arrow, self._beside = arrow, beside or {}
        self._lists: dict[str, list[Any]] = {}

    @staticmethod
    def of(kind: type[_K], records: Sequence[_K]) -> "Table[_K]":
        columns = (list(map(attrgetter(name), records)) for name in _types(kind))
        return Table.from_columns(kind, columns) if records else Table(kind)

    @staticmethod
    def from_columns(kind: type[_K], columns: Iterable[Sequence[Any]]) -> "Table[_K]":
        """Take a column for each field, in order, and with at least one value."""
        pairs = zip(_types(kind), columns, strict=True)
        return _assembled(kind, {name: _packed(kind, name, values) for name, values in pairs})

    @staticmethod
    def joined(kind: type[_K], tables: Iterable["Table[_K]"]) -> "Table[_K]":
        if len(filled := [one for one in tables if one]) < 2:
            return filled[0] if filled else Table(kind)
        import pyarrow as pa

        beside = {n: np.concatenate([one._beside[n] for one in filled]) for n in filled[0]._beside}
        return Table(kind, pa.concat_tables(one._arrow for one in filled), beside)

    def __len__(self) -> int:
        return 0 if self._arrow is None else len(self._arrow)

    def __iter__(self) -> Iterator[_R]:
        """Make records, which is for the few rows that need a closer look."""
        for start in range(0, len(self), _RECORDS_AT_ONCE):
            piece = self[start : start + _RECORDS_AT_ONCE]
            yield from map(self.kind, *map(piece.column, _types(self.kind)))

    def __getitem__(self, chosen: slice | NDArray[Any] | Sequence[int]) -> "Table[_R]":
        """Choose rows by a slice, a mask or their positions."""
        if not isinstance(chosen, slice):
            chosen = np.asarray(chosen)
            if chosen.dtype == bool and chosen.all():
                return self
            chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        if not self or not (isinstance(chosen, slice) or len(chosen)):
            return Table(self.kind)
        arrow = self._arrow[chosen] if isinstance(chosen, slice) else self._arrow.take(chosen)
        return Table(self.kind, arrow, {name: one[chosen] for name, one in self._beside.items()})

    def column(self, name: str) -> list[Any]:
        if not self or name in self._beside:
            return list(self._beside.get(name, ()))
        array, types = self._arrow[name], _types(self.kind)
        if array.null_count == len(self):
            return [None] * len(self)
        if types[name] is str:
            return list(array.to_numpy().tolist())
        values = (array.drop_null() if array.null_count else array).to_numpy()
        if types[name] is datetime:
            distinct, where = np.unique(values.astype(np.int64), return_inverse=True)
            values = _objects([_EPOCH + timedelta(microseconds=x) for x in distinct.tolist()])[
                where
            ]
        if array.null_count:
            present, values = values, np.full(len(self), None)
            values[array.is_valid().to_numpy()] = present
        return list(values.tolist())

    def times_as_text(self, name: str) -> list[str | None]:
        """Spell them in UTC, as in 2025-03-01 02:00:00.000000."""
        import pyarrow as pa

        return list(self._arrow[name].cast(pa.timestamp("us")).cast(pa.string()).to_numpy())

    def at(self, name: str, positions: Iterable[int]) -> list[Any]:
        """Look a few values up. The column is kept, so that asking often is cheap."""
        if name not in self._lists:
            self._lists[name] = self.column(name)
        return list(map(self._lists[name].__getitem__, positions))

    def each(self, *names: str) -> Iterator[tuple[Any, ...]]:
        return zip(*map(self.column, names), strict=True)

    def numbers(self, name: str) -> NDArray[np.float64]:
        """Return NaN where there is no value, and a time as seconds since 1970."""
        values: Any = self._arrow[name].to_numpy() if self else np.zeros(0)
        if values.dtype.kind == "M":
            values = (values - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        return np.asarray(values, dtype=np.float64)

    def lengths(self, name: str) -> NDArray[np.int64]:
        import pyarrow.compute as pc

        return np.asarray(pc.utf8_length(self._arrow[name]).to_numpy(), dtype=np.int64)

    def flags(self, name: str) -> Mask:
        """Say which rows have a value that is true, or not empty."""
        if self and _types(self.kind)[name] is str:
            return ~self.among(name, ("", None))
        if self and _types(self.kind)[name] is bool:
            return self.among(name, [True])
        return np.fromiter(map(bool, self.column(name)), np.bool_, len(self))

    def among(self, name: str, wanted: Collection[object]) -> Mask:
        if not (self and wanted):
            return np.zeros(len(self), np.bool_)
        import pyarrow.compute as pc

        found = pc.is_in(self._arrow[name], _packed(self.kind, name, list(wanted)))
        return np.asarray(found.to_numpy(), dtype=np.bool_)

    def differs(self, other: "Table[_R]", names: Iterable[str]) -> Mask:
        """Say which rows have another value in one of these fields than `other` has there."""
        found = np.zeros(len(self), np.bool_)
        for name in names if self else ():
            if not self._arrow[name].equals(other._arrow[name]):
                found |= np.fromiter(map(ne, self.column(name), other.column(name)), np.bool_)
        return found

    def distinct(self, name: str) -> set[Any]:
        return set(_unpacked(self._arrow[name].unique())) if self else set()

    def codes(self, name: str) -> NDArray[np.int64]:
        """Number the values of a field, in the order in which they first come."""
        if not self:
            return np.zeros(0, np.int64)
        coded = self._arrow[name].combine_chunks().dictionary_encode(null_encoding="encode")
        return np.asarray(coded.indices.to_numpy(), dtype=np.int64)

    def largest(self, name: str, *, by: str) -> dict[Any, Any]:
        """Return one field's largest value for each value of another, where it has any."""
        found: dict[Any, Any] = {}
        if self:
            order = np.argsort(np.nan_to_num(self.numbers(name), nan=-np.inf))
            last = dict(zip(self._arrow[by].take(order).to_numpy(), order.tolist(), strict=True))
            found = dict(self[list(last.values())].each(by, name))
        return {key: value for key, value in found.items() if value is not None}

    def grouped(self, *names: str) -> dict[Any, list[int]]:
        """Return the rows' positions by one field's value, or by a tuple of several."""
        groups = defaultdict(list)
        for position, key in enumerate(self.each(*names) if names[1:] else self.column(*names)):
            groups[key].append(position)
        return dict(groups)

    def firsts(self, *names: str) -> "Table[_R]":
        """Keep the first of the rows that agree in these fields."""
        groups = np.zeros(len(self), np.int64)
        for name in names:
            groups = np.unique(groups * len(self) + self.codes(name), return_inverse=True)[1]
        kept = np.zeros(len(self), np.bool_)
        kept[np.unique(groups, return_index=True)[1]] = True
        return self[kept]

    def repeated(self, name: str) -> Mask:
        if not self:
            return np.zeros(0, np.bool_)
        values, counts = self._arrow[name].value_counts().flatten()
        return self.among(name, values.filter(counts.to_numpy() > 1).to_pylist())

    def sorted_by(self, *names: str) -> "Table[_R]":
        """The sort is stable, and text goes by code point."""
        if not self:
            return self
        import pyarrow.compute as pc

        return self[pc.sort_indices(self._arrow, [(one, "ascending") for one in names]).to_numpy()]

    def cast(self, kind: type[_K], **given: object) -> "Table[_K]":
        """Make these rows another kind's. Each value given is a list, an array or a constant."""
        if not self:
            return Table(kind)
        columns = {}
        for name in _types(kind):
            if name not in given:
                columns[name] = self._beside[name] if name in self._beside else self._arrow[name]
            elif isinstance(values := given.pop(name), list | np.ndarray):
                columns[name] = _packed(kind, name, values)
            else:
                columns[name] = _packed(kind, name, [values]).take(np.zeros(len(self), np.intp))
        assert not given, given.keys()
        return _assembled(kind, columns)

    def replace(self, **given: object) -> "Table[_R]":
        return self.cast(self.kind, **given)

    def updated(self, chosen: NDArray[Any] | Sequence[int], records: Sequence[_R]) -> "Table[_R]":
        """Put records in the places of the rows that they were made from."""
        if not records:
            return self
        order = np.arange(len(self))
        order[chosen] = len(self) + np.arange(len(records))
        return Table.joined(self.kind, [self, Table.of(self.kind, records)])[order]


def _schema(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind).items()
    return {name: get_args(one)[0] if isinstance(one, UnionType) else one for name, one in hints}


_types: Callable[[Any], dict[str, Any]] = cache(_schema)


def _packed(kind: type, name: str, values: Sequence[Any] | NDArray[Any]) -> Any:
    return packed(values, _types(kind)[name])


def packed(values: Sequence[Any] | NDArray[Any], of_type: type) -> Any:
    """Return an Arrow array, or NumPy's array of objects for a type that Arrow lacks."""
    import pyarrow as pa

    known = {str: pa.large_string(), float: pa.float64(), int: pa.int64(), bool: pa.bool_()}
    of_arrow = (known | {datetime: pa.timestamp("us", "UTC")}).get(of_type)
    if of_arrow is None:
        return _objects(values)
    if len(values) > 1 and not isinstance(values, np.ndarray) and _is_constant(values):
        return pa.repeat(pa.scalar(values[0], of_arrow), len(values))
    # In an array of numbers, NaN stands for no value.
    return pa.array(values, of_arrow, from_pandas=isinstance(values, np.ndarray))


def _unpacked(values: Any) -> Any:
    is_text = values.type == "large_string"
    return values.to_numpy(zero_copy_only=False) if is_text else values.to_pylist()


def _is_constant(values: Sequence[Any]) -> bool:
    """Most fields of most tables are, and that is far quicker to see than to convert."""
    return values[0] is values[-1] and all(map(is_, values, repeat(values[0])))


def _objects(values: Collection[Any]) -> NDArray[Any]:
    return np.fromiter(values, object, len(values))


def _assembled(kind: type[_K], columns: Mapping[str, Any]) -> Table[_K]:
    import pyarrow as pa

    beside = {name: one for name, one in columns.items() if isinstance(one, np.ndarray)}
    return Table(kind, pa.table({n: one for n, one in columns.items() if n not in beside}), beside)
