"""A whole publish as the dialects of BigQuery, Databricks and Redshift compile it.

Nothing connects to them. sqlglot parses each statement in that dialect and translates it for
DuckDB, which shows that the statements mean what we intend, not that the service accepts them.
"""

import re
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

from fdrstore.dialects import dialect_of
from fdrstore.warehouse.catalog import Catalog, native_table
from fdrstore.warehouse.publication import Publication
from fdrstore.warehouse.statements import delete_among, insert_rows
from fdrstore.warehouse.writer import PROBE_COLUMNS, Warehouse, probe_rows, spoiled
from tests.support.project import Project, synthetic_rows

pytestmark = pytest.mark.slow

PACKAGES = {
    "bigquery": "sqlalchemy_bigquery",
    "databricks": "databricks.sqlalchemy",
    "redshift": "sqlalchemy_redshift",
}
HASHES = ("FARM_FINGERPRINT", "XXHASH64", "FNV_HASH")


class Translating:
    """Stands for a connection, and keeps each statement as the dialect wrote it."""

    def __init__(self, backend):
        reason = f"the `{backend}` extra is not installed; `make test-slow` installs it"
        pytest.importorskip(PACKAGES[backend], reason=reason)
        self.sqlglot = pytest.importorskip("sqlglot", reason=reason)
        self.engine = SimpleNamespace(url=sa.make_url(f"{backend}://nowhere/analytics"))
        style = "named" if backend == "databricks" else "pyformat"
        self.dialect = self.engine.url.get_dialect()(paramstyle=style)
        self.sent = []
        self.duckdb = sa.create_engine("duckdb:///:memory:").connect()

    def execute(self, statement):
        is_ddl = isinstance(statement, sa.schema.ExecutableDDLElement)
        options = {} if is_ddl else {"render_postcompile": True}
        compiled = statement.compile(dialect=self.dialect, compile_kwargs=options)
        values = compiled.params or {}
        self.sent.append((str(compiled), values))

        exp, name = self.sqlglot.exp, self.dialect.name
        text = re.sub(r"%\((\w+)(?::\w+)?\)s|:`(\w+)`", r"bound_\1\2", str(compiled))
        tree = self.sqlglot.parse_one(text, name)
        assert not isinstance(tree, exp.Command), text

        def translated(node):
            if isinstance(node, exp.Column) and node.name.startswith("bound_"):
                value = values[node.name.removeprefix("bound_")]
                return exp.convert(value.isoformat() if isinstance(value, datetime) else value)
            if isinstance(node, exp.Func) and node.sql(name).upper().startswith(HASHES):
                return exp.Literal.number(0)
            return None if isinstance(node, exp.Properties) else node

        # sqlglot leaves Spark's schema for JSON as it is.
        text = tree.transform(translated).sql("duckdb")
        return self.duckdb.exec_driver_sql(text.replace("array<array<string>>", '[["VARCHAR"]]'))

    def statements(self, beginning):
        return [one for one in self.sent if one[0].strip().startswith(beginning)]


@pytest.fixture(params=PACKAGES)
def cloud(request):
    return Translating(request.param)


def empty_catalog(cloud, monkeypatch):
    nothing = SimpleNamespace(has_schema=lambda _: False, get_schema_names=list)
    with monkeypatch.context() as patched:
        patched.setattr(sa, "inspect", lambda _: nothing)
        return Catalog(cloud, "analytics")


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("history"))
    project.write(synthetic_rows(300))
    project.night()
    return project


def test_a_history_goes_in_one_insert_and_the_views_count_it(cloud, history, monkeypatch):
    layout = Warehouse(cloud.engine.url, schema="analytics", prefix="fdr_", timeout=1)._layout
    with history.ledger.read() as ledger:
        publication = Publication(cloud, empty_catalog(cloud, monkeypatch), layout, ledger)
        assert publication.write({}, [], None).decisions == 300

    inserts = [text.split("(")[0] for text, _ in cloud.statements("INSERT")]
    inserts = [text for text in inserts if "receipts" not in text]
    assert len(inserts) == len(set(inserts))
    assert all("WHERE" in text for text, _ in cloud.statements("DELETE"))
    discoveries = sum(one["discovery"] for one in history.decisions())
    for view in ("fdr_family_status", "fdr_team_summary"):
        totals = f"SELECT sum(tests), sum(discoveries) FROM analytics.{view}"
        assert cloud.duckdb.exec_driver_sql(totals).one() == (300, discoveries)


def test_the_types_keep_awkward_values(cloud, monkeypatch):
    table = native_table("probe", PROBE_COLUMNS, ["place"], "analytics", dialect_of(cloud))
    empty_catalog(cloud, monkeypatch).empty(table)
    insert_rows(cloud, table, probe_rows())

    [(definition, _)] = cloud.statements("CREATE TABLE")
    types = {
        "bigquery": ["FLOAT64", "STRING", "TIMESTAMP"],
        "databricks": ["DOUBLE", "STRING", "TIMESTAMP"],
        "redshift": ["DOUBLE PRECISION", "VARCHAR(65535)", "TIMESTAMP WITH TIME ZONE"],
    }
    found = re.findall(r"(?:p_value|team|decided_at)`? (.*),", definition)
    assert found == types[cloud.dialect.name]
    assert spoiled(cloud.duckdb.exec_driver_sql("FROM analytics.probe").mappings()) == []


def test_statements_stay_within_the_limits(cloud, monkeypatch):
    table = native_table("probe", PROBE_COLUMNS, ["place"], "analytics", dialect_of(cloud))
    empty_catalog(cloud, monkeypatch).empty(table)
    one = {"p_value": 0.5, "decided_at": datetime.now(UTC), "discovery": True, "run_id": ""}
    rows = [one | {"place": number, "team": f"{number:x>3000}"} for number in range(600)]
    insert_rows(cloud, table, rows)
    delete_among(cloud, table.c.team, (f"{number}" for number in range(600)))

    assert len(cloud.statements("INSERT")) == 4
    assert cloud.duckdb.exec_driver_sql("SELECT count(*) FROM analytics.probe").scalar() == 600
    for text, values in cloud.sent:
        assert len(text) + len(str(values)) < 1_000_000
        assert len(values) <= 256 or cloud.dialect.name == "redshift"


def test_databricks_alters_a_view_so_that_it_keeps_its_grants(monkeypatch):
    cloud, sent = Translating("databricks"), []
    catalog = empty_catalog(cloud, monkeypatch)
    monkeypatch.setattr(catalog, "has", lambda name: True)
    monkeypatch.setattr(catalog, "_run", sent.append)
    catalog.define_view("summary", sa.select(sa.literal("ship").label("verdict")))

    [statement] = sent
    assert " ".join(statement.split()) == "ALTER VIEW analytics.summary AS SELECT 'ship' AS verdict"
