"""Small files that would take gigabytes."""

import pytest

from benchmarks.oversized import FILES
from fdrflow.model.errors import StorageError
from tests.support.reading import read


@pytest.mark.parametrize("name", FILES)
def test_it_is_refused_before_it_is_unpacked(name):
    with pytest.raises(StorageError, match=r"nearly empty|over the limit of 100,000,000"):
        read(FILES[name](), name, config={"limits": {"file_bytes": 10**8}})
