"""Small files that would take gigabytes."""

import pytest

from benchmarks.oversized import FILES
from tests.support.project import row

pytestmark = pytest.mark.ledger_only


@pytest.mark.parametrize("name", FILES)
def test_it_is_refused_by_name_and_the_good_file_is_decided(project, name):
    (project.folder / "inbox" / name).write_bytes(FILES[name]())
    project.write([row("good")])
    [failure] = project.night(fails=True).failures
    assert failure.startswith(f"inbox/{name}: ")
    assert "nearly empty" in failure or "over the limit" in failure
    assert list(project.decided()) == ["good"]
