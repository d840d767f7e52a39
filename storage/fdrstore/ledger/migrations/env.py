"""Alembic's entry point; `fdrstore.ledger.schema.migrate` supplies the connection."""

from alembic import context

from fdrstore.ledger.schema import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"],
    version_table=VERSION_TABLE,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
