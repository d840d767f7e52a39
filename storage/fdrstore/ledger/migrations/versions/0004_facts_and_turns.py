"""TEMPORARY: only makes the tables of an empty ledger."""

from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    import sqlalchemy as sa

    from fdrstore.ledger.tables import metadata

    connection = op.get_bind()
    for name in reversed(sa.inspect(connection).get_table_names()):
        if name != "ledger_format":
            op.execute(f"DROP TABLE {name}" + " CASCADE" * (connection.dialect.name != "sqlite"))
    metadata.create_all(connection)
