"""A disk that fills just as the warehouse's file is created does no lasting harm."""

import resource

import pytest

from fdrflow.config.databases import open_warehouse
from fdrflow.model.errors import StorageError
from tests.support.project import Project, row


@pytest.mark.parametrize("room", [0, 5000])
def test_a_duckdb_file_that_could_not_be_written_does_not_block_the_next_run(tmp_path, room):
    project = Project(tmp_path)
    project.ledger.prepare()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with project.ledger.read() as ledger, pytest.raises(StorageError, match="File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            open_warehouse(project.config).publish(ledger, {})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    project.write([row("a")])
    project.night()

    assert len(project.published()) == 1
    assert len(list(project.folder.glob("*duckdb*"))) == 1
