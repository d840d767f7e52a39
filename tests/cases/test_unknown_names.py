"""The advice for an export whose columns have names that fdrflow does not know."""

from tests.support.project import row


def two_metrics(column):
    metrics = (("purchases", 1e-9, 1), ("revenue", 1e-8, -1))
    return [row("a", p, effect=effect, **{column: name}) for name, p, effect in metrics]


def test_a_column_of_metrics_is_to_be_mapped_and_not_filtered(project):
    project.write(two_metrics("kpi"))
    project.night()
    line = 'columns = { metric = "kpi" }'
    assert all(f"`{line}`" in one["reason"] for one in project.quarantine())

    project.configure(sources=f'[[sources]]\npath = "inbox"\n{line}')
    project.night()

    verdicts = {one["metric"]: one["verdict"] for one in project.decisions()}
    assert verdicts == {"purchases": "review", "revenue": "roll_back"}


def test_advice_to_filter_warns_that_the_column_may_name_the_metric(project):
    project.write(two_metrics("what"))
    project.night()

    assert "If it names the metric" in project.quarantine()[0]["reason"]


def test_counts_are_offered_where_no_column_of_results_is_known(project):
    project.write([{"id": "a", "date": "2024-03-01", "cell": "A", "seen": 900, "bought": 40}])

    [failure] = project.night(fails=True).failures

    assert 'conversions = "…", users = "…", variant = "…"' in failure
