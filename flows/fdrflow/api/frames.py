"""Listings as DataFrames, with the same dtypes whether they have many rows or none."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import get_args, get_type_hints

import pandas as pd

from fdrstore.bulk import Record
from fdrstore.records import field_names, part_of

_DTYPES = {float: "float64", int: "int64", bool: "bool", datetime: "datetime64[us, UTC]"}


def frame_of(rows: Iterable[Record], columns: Sequence[str], kind: type) -> pd.DataFrame:
    """Return rows whose `columns` are fields of `kind`, which gives their types."""
    hints = get_type_hints(kind)
    frame = pd.DataFrame(list(rows), columns=list(columns))
    plain = {name: (get_args(hints[name]) or [hints[name]])[0] for name in columns}
    return frame.astype({name: _DTYPES[one] for name, one in plain.items() if one in _DTYPES})


def frame_of_records(records: Iterable[object], kind: type) -> pd.DataFrame:
    return frame_of((part_of(record, kind) for record in records), field_names(kind), kind)
