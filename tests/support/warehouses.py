"""An analyst's own connection to a project's warehouse."""

import sqlalchemy as sa


def query(project, *statements):
    """Run statements in one transaction, and return the last one's rows."""
    with sa.create_engine(project.warehouse_url, poolclass=sa.NullPool).begin() as connection:
        for statement in statements:
            result = connection.exec_driver_sql(statement)
        return [dict(found) for found in result.mappings()] if result.returns_rows else []
