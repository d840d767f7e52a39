"""The advice for an export whose columns have names that fdrflow does not know."""

import pytest

from fdrflow.read.selection import advice_on_copies
from tests.support.answering import proposals
from tests.support.reading import refusal, results


@pytest.mark.parametrize("heading", ["kpi", "what"])
def test_a_column_that_splits_the_rows_may_name_the_metric(heading):
    text = f"id,date,p,effect,{heading}\na,2024-03-01,1e-9,1,orders\na,2024-03-01,1e-8,-1,revenue"
    true = {"columns": {"metric": heading}}
    assert true in proposals(advice_on_copies(results(text)))
    assert [row.metric for row in results(text, **true)] == ["orders", "revenue"]


def test_segments_are_not_added_to_their_own_total():
    lines = [f"a,2024-03-01,900,900,40,{n},{name}" for n, name in enumerate(("All", "iOS"), 50)]
    text = "\n".join(["id,date,n_c,n_t,conversions_c,conversions_t,zone", *lines])
    offered = list(proposals(advice_on_copies(results(text))))
    assert {"filter": {"zone": "All"}} in offered
    assert not any("add_up" in keys for keys in offered)


def test_users_that_fall_are_not_offered_as_running_totals():
    def offered(*users):
        lines = [f"a,2024-03-0{day},{n},{n},40,50" for day, n in enumerate(users, 1)]
        text = "\n".join(["id,date,n_c,n_t,conversions_c,conversions_t", *lines])
        found = proposals(advice_on_copies(results(text)))
        return [keys.get("cumulative", True) for keys in found if "snapshot" in keys]

    assert offered(900, 950, 990) == [True, False]
    assert offered(900, 950, 940) == [False]


def test_counts_are_offered_only_as_their_cells_allow():
    offered = proposals(refusal("id,date,cell,bought,seen\na,2024-03-01,A,40,900"))
    named = [keys["columns"] for keys in offered if "…" not in str(keys)]
    assert named == [{"conversions": "bought", "users": "seen", "variant": "cell"}]
