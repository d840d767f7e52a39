"""A real MariaDB and a real PgBouncer from the system's packages, each in a folder of its own."""

import getpass
import os
import shutil
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest
import sqlalchemy as sa

from tests.support.listeners import free_port
from tests.support.processes import background, output_of
from tests.support.servers import wait_for


def program(name, package):
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    return found or pytest.skip(f"{name} is not installed; Debian's package is {package}")


def execute(url, *statements):
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


@contextmanager
def serving(command, folder, url):
    with background(command, folder / "server.log", cwd=folder) as server:

        def answers():
            assert server.poll() is None, (folder / "server.log").read_text()
            try:
                execute(url, "SELECT 1")
            except sa.exc.OperationalError:
                return False
            return True

        wait_for(answers, command[0], seconds=120)
        yield


class MariaDb:
    def __init__(self, port):
        self.url = f"mysql+pymysql://root@127.0.0.1:{port}/"

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        execute(self.url, f"CREATE DATABASE {name}")
        return self.url + name


@contextmanager
def mariadb_server():
    """Yield a server whose defaults are the unkind ones: Latin-1, lax, and not in UTC."""
    pytest.importorskip("pymysql", reason="PyMySQL is not installed; `make test-slow` installs it")
    install, server = (program(one, "mariadb-server") for one in ("mariadb-install-db", "mariadbd"))
    with tempfile.TemporaryDirectory(prefix="fdrflow-mariadb-") as name:
        folder, port = Path(name), free_port()
        common = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}"]
        # Tests kill processes, not the machine, so nothing needs to reach the disk.
        common += ["--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0"]
        common += ["--debug-no-sync", "--innodb-file-per-table=0"]
        output_of([install, *common, "--auth-root-authentication-method=normal"], folder)
        command = [server, *common, "--bind-address=127.0.0.1", f"--port={port}"]
        command += [f"--socket={folder}/socket", "--character-set-server=latin1", "--sql-mode="]
        found = MariaDb(port)
        with serving([*command, "--default-time-zone=+09:00"], folder, found.url):
            yield found


@contextmanager
def mysql_server():
    """Yield Oracle's own server, which FDRFLOW_MYSQLD names, with primary keys required."""
    server = os.environ.get("FDRFLOW_MYSQLD") or pytest.skip("FDRFLOW_MYSQLD names no mysqld")
    with tempfile.TemporaryDirectory(prefix="fdrflow-mysql-") as name:
        folder, port = Path(name), free_port()
        common = [
            server,
            "--no-defaults",
            f"--datadir={folder}/data",
            f"--user={getpass.getuser()}",
        ]
        common += ["--innodb-flush-method=nosync", "--skip-log-bin"]
        output_of([*common, "--initialize-insecure"], folder)
        command = [*common, "--bind-address=127.0.0.1", f"--port={port}", "--mysqlx=OFF"]
        command += [f"--socket={folder}/socket", "--sql-require-primary-key=ON"]
        found = MariaDb(port)
        with serving(command, folder, found.url):
            yield found


@contextmanager
def pgbouncer_before(direct_url):
    """Yield a URL that reaches the same database through PgBouncer in transaction mode."""
    pooler, direct, port = program("pgbouncer", "pgbouncer"), sa.make_url(direct_url), free_port()
    host, behind = direct.host or direct.query["host"], direct.port or 5432
    with tempfile.TemporaryDirectory(prefix="fdrflow-pgbouncer-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={host} port={behind} user={direct.username}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\n"
        )
        # It refuses to run as root, and must be able to reach the server's socket.
        user = ["--user", Path(host).owner()] if os.geteuid() == 0 else []
        url = f"postgresql+psycopg://{direct.username}@127.0.0.1:{port}/{direct.database}"
        with serving([pooler, *user, folder / "pgbouncer.ini"], folder, url):
            yield url
