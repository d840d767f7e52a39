"""A table must do what the same list of records would."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from operator import attrgetter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fdrflow.model.table import Table


@dataclass
class Sample:
    name: str
    note: str | None
    size: float | None
    place: int | None
    flag: bool
    at: datetime | None
    parts: tuple[int, ...]


SAMPLES = st.lists(
    st.builds(
        Sample,
        st.sampled_from(["", "a", "Z", "é", "\uffff", "😀"]),
        st.none() | st.text(max_size=3),
        st.none() | st.floats(allow_nan=False),
        st.none() | st.integers(-(2**63), 2**63 - 1),
        st.booleans(),
        st.none() | st.datetimes(timezones=st.just(UTC)),
        st.lists(st.integers(), max_size=2).map(tuple),
    ),
    max_size=8,
)


@settings(deadline=None)
@given(SAMPLES, SAMPLES)
def test_it_agrees_with_a_list(first, second):
    both = first + second
    table = Table.joined(Sample, [Table.of(Sample, first), Table.of(Sample, second)])
    names = [one.name for one in both]

    assert list(table) == both
    assert list(table[1:3]) == both[1:3]
    assert list(table.sorted_by("name", "flag")) == sorted(both, key=attrgetter("name", "flag"))
    assert table.distinct("name") == set(names)
    assert table.repeated("name").tolist() == [names.count(one) > 1 for one in names]
    assert table.firsts("name").column("name") == list(dict.fromkeys(names))
    assert list(table[table.among("name", ["a", "😀"])]) == [
        o for o in both if o.name in ("a", "😀")
    ]
    for field in ("note", "size", "flag", "parts"):
        assert list(table[table.flags(field)]) == [one for one in both if getattr(one, field)]
    assert list(table.replace(parts=(1, 2), size=None, note=names)) == [
        replace(one, parts=(1, 2), size=None, note=one.name) for one in both
    ]
    changed = [replace(one, name="new") if one.flag else one for one in both]
    assert list(table.updated(table.flags("flag"), [o for o in changed if o.flag])) == changed


def test_no_value_is_nan_among_numbers_and_none_among_records():
    noon = datetime(2024, 3, 1, 12, tzinfo=UTC)
    table = Table.of(Sample, [Sample("", "", 1.5, 1, True, at, ()) for at in (noon, None)])
    np.testing.assert_array_equal(table.numbers("at"), [noon.timestamp(), np.nan])
    assert table.replace(size=np.array([np.nan, 2])).column("size") == [None, 2]
