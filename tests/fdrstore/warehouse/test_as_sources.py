"""MariaDB and Snowflake as sources."""

import pytest

from tests.support.project import Project
from tests.support.system_servers import execute

pytestmark = pytest.mark.slow


def reading(folder, url, keys=""):
    project = Project(folder)
    source = f'[[sources]]\nurl = "{url}"\ntable = "results"\nstale_after_days = 1e6\n{keys}'
    project.configure(sources=source)
    return project


@pytest.mark.parametrize("kind", ["mariadb", "snowflake"])
def test_recent_rows_and_watched_ones_are_read_again(request, tmp_path, kind):
    url = request.getfixturevalue(kind).new_database()
    text = "VARCHAR(300)" + " CHARACTER SET utf8mb4" * (kind == "mariadb")
    long_name = "結帳-👩-" * 30
    execute(
        url,
        f"CREATE TABLE results (id {text}, date DATETIME(6), p DOUBLE)",
        f"INSERT INTO results VALUES ('{long_name}', '2024-03-01 12:00:00.000001', 1e-300), "
        "('old', '2024-03-01 12:00:00', 0.5), ('bad', '2024-03-02 12:00:00', 7), "
        "('new', '2024-03-20 12:00:00', 0.5)",
    )
    project = reading(tmp_path, url)
    assert project.night().read == 4
    assert project.decided() == {long_name: 1e-300, "old": 0.5, "new": 0.5}
    assert project.decided("completed_at")[long_name] == "2024-03-01T12:00:00.000001+00:00"

    execute(url, "UPDATE results SET p = 0.25 WHERE id = 'bad'")
    assert project.night().read == 2
    assert project.decided()["bad"] == 0.25


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
def test_a_mariadb_timestamp_is_an_instant_whatever_the_zones(tmp_path, mariadb, zone):
    url = mariadb.new_database()
    # The server's own zone is nine hours ahead of UTC.
    execute(
        url,
        "CREATE TABLE results (id TEXT, date TIMESTAMP(6) NULL, p DOUBLE)",
        "INSERT INTO results VALUES ('a', '2024-03-02 08:00:00.5', 0.5)",
    )
    project = reading(tmp_path, url.replace("mysql+pymysql", "mariadb"), f'timezone = "{zone}"')
    project.night()
    assert project.decided("completed_at") == {"a": "2024-03-01T23:00:00.500000+00:00"}
