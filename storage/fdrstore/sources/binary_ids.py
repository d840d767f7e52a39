"""UUIDs that a database, Parquet or a DataFrame holds as 16 bytes."""

from collections.abc import Sequence
from uuid import UUID


def spell_uuids(column: Sequence[object]) -> Sequence[object]:
    """Return a column of 16-byte values as UUID text, and any other column as it is."""
    filled = False
    for cell in column:
        if cell is not None:
            if not isinstance(cell, bytes | bytearray | memoryview) or len(cell) != 16:
                return column
            filled = True
    return [_spelled(cell) for cell in column] if filled else column


def _spelled(cell: object) -> object:
    if not isinstance(cell, bytes | bytearray | memoryview):
        return cell
    # Text is stored as bytes too, and a name may well have 16 letters.
    is_text = bytes(cell).decode("utf-8", "surrogateescape").isprintable()
    return bytes(cell) if is_text else str(UUID(bytes=bytes(cell)))
