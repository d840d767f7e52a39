"""What each kind of database is told as a transaction begins, whatever its own defaults are."""

import sqlalchemy as sa


def backend_of(url: sa.URL) -> str:
    """Return the kind of database, with MariaDB counted as MySQL."""
    name = url.get_backend_name()
    return "mysql" if name == "mariadb" else name


def opening_statements(backend: str, *, timeout: float, read_only: bool) -> list[str]:
    if backend == "postgresql":
        # All are LOCAL, since a pooler gives the session to someone else after the transaction.
        settings = [
            f"SET LOCAL lock_timeout = {round(timeout * 1000)}",
            # The keep-alive lets the server free the locks of a host that has vanished.
            "SET LOCAL tcp_keepalives_idle = 60",
            # A transaction waits idle while it holds a delivery's lock, or while we decide.
            "SET LOCAL idle_in_transaction_session_timeout = 0",
            "SET LOCAL extra_float_digits = 3",
            "SET LOCAL TIME ZONE 'UTC'",
        ]
        return ["; ".join(settings + ["SET TRANSACTION READ ONLY"] * read_only)]
    if backend == "sqlite":
        # A read that is upgraded to a write would ignore the busy time-out.
        begin = "BEGIN" if read_only else "BEGIN IMMEDIATE"
        return [begin, f"PRAGMA query_only = {int(read_only)}"]
    if backend == "mysql":
        seconds = max(1, round(timeout))
        return [
            f"SET time_zone = '+00:00', sql_safe_updates = 0, lock_wait_timeout = {seconds}, "
            f"innodb_lock_wait_timeout = {seconds}",
            f"SET SESSION TRANSACTION READ {'ONLY' if read_only else 'WRITE'}",
        ]
    return {
        "databricks": ["SET TIME ZONE 'UTC'"],
        # Redshift would otherwise send a double with 15 digits, and it needs 17.
        "redshift": ["SET timezone TO 'UTC'", "SET extra_float_digits TO 2"],
    }.get(backend, [])
