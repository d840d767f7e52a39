"""Parquet."""

import pyarrow
import pyarrow.parquet

from fdrflow.model.errors import StorageError
from fdrstore.sources.table import FileOptions, RawRow, RawTable, TooManyRowsError, spell_uuids


def read_parquet(content: bytes, options: FileOptions) -> RawTable:
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        if file.metadata.num_rows > options.max_rows:
            raise TooManyRowsError
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        options.refuse_oversize(sum(group.total_byte_size for group in groups), "unpacks to")
        table = file.read().flatten()
        columns = [spell_uuids(_widened(column).to_pylist()) for column in table.columns]
    except (pyarrow.ArrowException, OSError, OverflowError) as error:
        raise StorageError(f"the Parquet file cannot be read ({error}); export it again") from None
    rows = [RawRow(f"row {n}", cells) for n, cells in enumerate(zip(*columns, strict=True), 1)]
    return RawTable(table.column_names, rows)


def _widened(column: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    """Go by a 32-bit float's digits, so that 0.05 does not become 0.05000000074."""
    if pyarrow.types.is_float32(column.type):
        return column.cast(pyarrow.string()).cast(pyarrow.float64())
    return column
