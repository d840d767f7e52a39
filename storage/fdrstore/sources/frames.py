"""Tables with typed columns, a DataFrame or a Parquet file, as plain Python cells."""

import re
from collections.abc import Hashable, Iterator
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.parquet

from fdrflow.model.errors import StorageError
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError, spell_uuids

_ROWS_AT_ONCE = 8192
_PLAIN = frozenset((str, int, bool, type(None)))
_NAMES_A_TIME = re.compile(r"date|time|complet|end|finish", re.IGNORECASE)
# What read_csv calls an empty header cell.
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")


def read_frame(frame: pd.DataFrame, options: FileOptions) -> RawTable:
    """Return a DataFrame's columns, and the levels of its index that hold ids or dates."""
    if len(frame) > options.max_rows:
        raise TooManyRowsError
    labels = [_label(label) for label in frame.columns]
    columns = [
        *_index_columns(frame.index, labels, options),
        *((label, frame.iloc[:, place]) for place, label in enumerate(labels)),
    ]
    rows = zip(*(spell_uuids(_cells(column)) for _, column in columns), strict=True)
    return RawTable(
        [label for label, _ in columns],
        [RawRow(f"row {number}", cells) for number, cells in enumerate(rows, 1)],
    )


def _label(label: Hashable) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    words = (str(part).strip() for part in map(_plain, parts) if part is not None)
    return " ".join(word for word in words if word and not _UNNAMED.fullmatch(word))


def _index_columns(
    index: "pd.Index[Any]", labels: list[str], options: FileOptions
) -> Iterator[tuple[str, "pd.Series[Any]"]]:
    """Yield the index levels that say something, which leftover row numbers do not."""
    dated = any(_NAMES_A_TIME.search(label) and options.known_columns([label]) for label in labels)
    for place, name in enumerate(index.names):
        level = index.get_level_values(place)
        label = _label(name)
        if not label:
            first = next((cell for cell in map(_plain, level) if cell is not None), None)
            if isinstance(first, date) and not dated:
                label, dated = "date", True
            elif not isinstance(first, str):
                continue
        if not label or label not in labels:
            yield label, pd.Series(level)


def _cells(column: "pd.Series[Any]") -> list[object]:
    """Return a column as plain Python values, with None for whatever is missing."""
    dtype: Any = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = [*_cells(pd.Series(dtype.categories)), None]
        return [categories[code] for code in column.cat.codes.tolist()]
    if isinstance(dtype, pd.SparseDtype):
        return _cells(pd.Series(np.asarray(column)))
    if isinstance(dtype, pd.PeriodDtype):
        starts = column.dt.start_time
        whole_days = (column.dt.end_time - starts).dt.ceil("s").dt.days.min() >= 1
        return _cells(starts.dt.date if whole_days else starts)
    if dtype.kind == "f":
        numbers = column.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan)
        if numbers.itemsize < 8:
            # By its digits, so that a 32-bit 0.05 does not become 0.05000000074.
            numbers = numbers.astype(str)
        return [None if cell != cell else cell for cell in numbers.astype(float).tolist()]
    if dtype.kind == "M" and not isinstance(dtype, pd.ArrowDtype):
        return [None if cell is pd.NaT else cell for cell in column.dt.to_pydatetime().tolist()]
    return [cell if type(cell) in _PLAIN else _plain(cell) for cell in column.tolist()]


def _plain(cell: object) -> object:
    if cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, pd.Timestamp):
        return cell.to_pydatetime(warn=False)
    if isinstance(cell, pd.Period):
        return _cells(pd.Series([cell]))[0]
    if isinstance(cell, np.datetime64):
        return _plain(pd.Timestamp(cell))
    if isinstance(cell, np.floating):
        cell = float(str(cell))
    elif isinstance(cell, np.generic):
        cell = cell.item()
    return None if isinstance(cell, float) and cell != cell else cell


def read_parquet(content: bytes, options: FileOptions) -> RawTable:
    """Return a Parquet file's table, measuring each batch before it is unpacked."""
    try:
        metadata = pyarrow.parquet.read_metadata(pyarrow.BufferReader(content))
        if metadata.num_rows > options.max_rows:
            raise TooManyRowsError
        groups = list(map(metadata.row_group, range(metadata.num_row_groups)))
        size = max(
            sum(group.total_byte_size for group in groups),
            8 * metadata.num_rows * metadata.num_columns,
        )
        options.refuse_oversize(size, "unpacks to")
        # A text that a dictionary repeats is small in the file, and must be measured as it is.
        chunks = [group.column(place) for group in groups for place in range(metadata.num_columns)]
        coded = {chunk.path_in_schema for chunk in chunks if chunk.has_dictionary_page}
        coded -= {chunk.path_in_schema for chunk in chunks if "DELTA_BYTE_ARRAY" in chunk.encodings}
        file = pyarrow.parquet.ParquetFile(
            pyarrow.BufferReader(content), read_dictionary=sorted(coded)
        )
        size, parts = 0, []
        for batch in file.iter_batches(_ROWS_AT_ONCE):
            size += sum(map(_unpacked_size, batch.columns))
            options.refuse_oversize(size, "unpacks to at least")
            parts.append(pyarrow.Table.from_batches([batch]).flatten())
        names = file.schema_arrow.empty_table().flatten().column_names
        columns = [
            spell_uuids([cell for part in parts for cell in _values(part.column(place).chunk(0))])
            for place in range(len(names))
        ]
    except (pyarrow.ArrowException, OSError, OverflowError) as error:
        raise StorageError(f"the Parquet file cannot be read ({error}); export it again") from None
    rows = [RawRow(f"row {n}", cells) for n, cells in enumerate(zip(*columns, strict=True), 1)]
    return RawTable(names, rows)


def _unpacked_size(column: pyarrow.Array) -> int:
    """Return the bytes that a column would take if every repeated value were written out."""
    kind = column.type
    if pyarrow.types.is_struct(kind):
        return sum(map(_unpacked_size, column.flatten()))
    if pyarrow.types.is_nested(kind):
        return 8 * len(column.values) + _unpacked_size(column.values)
    if pyarrow.types.is_dictionary(kind) and not pyarrow.types.is_primitive(kind.value_type):
        lengths = pyarrow.compute.binary_length(column.dictionary).take(column.indices)
        return int(pyarrow.compute.sum(lengths).as_py() or 0)
    return int(column.nbytes)


def _values(column: pyarrow.Array) -> list[object]:
    if pyarrow.types.is_dictionary(column.type):
        # The rows that repeat a text share one copy of it.
        used = column.indices.drop_null().unique()
        words = dict(zip(used.to_pylist(), _values(column.dictionary.take(used)), strict=True))
        return list(map(words.get, column.indices.to_pylist()))
    if pyarrow.types.is_float32(column.type):
        # By its digits, so that 0.05 does not become 0.05000000074.
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    return list(column.to_pylist())
