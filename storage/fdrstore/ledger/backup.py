"""A copy of the ledger as of one moment, which is safe to take during a run."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from fdrflow.model.errors import StorageError
from fdrstore.engines import database_file

_TIMEOUT_SECONDS = 3600


def back_up(url: sa.URL, target: Path) -> None:
    """Copy the ledger to `target`, which appears only once it is whole."""
    draft = target.with_name(f"{target.name}.{os.getpid()}.tmp")
    try:
        if file := database_file(url):
            _copy(file, draft)
        else:
            _dump(url, draft)
        draft.replace(target)
    except (OSError, sqlite3.Error, subprocess.TimeoutExpired) as error:
        raise StorageError(f"the ledger could not be backed up to {target}: {error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _copy(file: Path, target: Path) -> None:
    with closing(sqlite3.connect(file)) as ledger, closing(sqlite3.connect(target)) as copy:
        shutil.copymode(file, target)
        ledger.backup(copy)


def _dump(url: sa.URL, target: Path) -> None:
    if (program := shutil.which("pg_dump")) is None:
        raise StorageError("a PostgreSQL ledger is backed up by pg_dump, which is not installed")
    # Other users of the machine can read a command line.
    password = url.password or url.query.get("password")
    plain = sa.URL.create(
        "postgresql", url.username, None, url.host, url.port, url.database, url.query
    )
    address = plain.difference_update_query(["password"]).render_as_string()
    done = subprocess.run(
        [program, "--format=custom", "--no-password", f"--file={target}", address],
        env=os.environ | ({"PGPASSWORD": str(password)} if password else {}),
        capture_output=True,
        text=True,
        timeout=_TIMEOUT_SECONDS,
    )
    if done.returncode:
        raise OSError(" ".join(done.stderr.split()))
