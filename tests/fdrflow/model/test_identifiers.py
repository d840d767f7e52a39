"""The recipe for ids, which every ledger depends on."""

import hashlib
import json
from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st

from fdrflow.model.names import derive_id

TIMES = st.just(datetime(2024, 3, 1, tzinfo=UTC))
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | TIMES,
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=5,
)


@given(st.lists(VALUES, max_size=3))
def test_an_id_is_a_digest_of_compact_json(parts):
    text = json.dumps(parts, separators=(",", ":"), sort_keys=True, default=str)
    assert derive_id(*parts) == hashlib.sha256(text.encode()).hexdigest()[:32]
