from datetime import UTC, date, datetime

import pytest

from fdrflow.model.errors import ReadingError
from tests.support.reading import column, read, read_one


@pytest.mark.parametrize(
    "header",
    [
        "id,date,pval",
        "Experiment ID,Completed At,P-Value",
        "EXPERIMENT_ID,COMPLETED_AT,P_VALUE",
        "experimentId,endDate,pValue",
        " Test-ID ,end.date,p.value",
        "ｉｄ,Finished\xa0at,p",
    ],
)
def test_headers_match_whatever_their_case_spaces_and_punctuation(header):
    [row] = read(f"{header}\na,2024-03-01,0.03").rows
    assert (row.experiment_id, row.completed_at.day, row.p_value) == ("a", 1, 0.03)


def test_two_candidates_are_an_error_that_columns_resolves():
    text = "id,date,p_value,pval\na,2024-03-01,0.1,0.2"
    with pytest.raises(ReadingError, match=r"'p_value' and 'pval' could both be.*`columns ="):
        read(text)
    assert column("p_value", text, columns={"p_value": "PVAL"}) == [0.2]


@pytest.mark.parametrize(
    ("header", "source", "message"),
    [
        ("id,date,p,p", {}, "Rename one"),
        ("id,date,p,p", {"columns": {"p_value": "p"}}, "2 columns are called 'p'"),
        ("id,date,prob", {}, "no column for p_value among 'id', 'date', 'prob'"),
        ("id,date,p value (%)", {}, "no column for p_value"),
        ("id,date,adjusted p", {}, "no column for p_value"),
        ("id,date,prob", {"columns": {"p_value": "prbo"}}, "did you mean 'prob'"),
        ("id,date,n_c,n_t,conversions_c", {}, "add treatment_conversions to compute it"),
    ],
)
def test_a_header_that_leaves_doubt_is_refused(header, source, message):
    with pytest.raises(ReadingError, match=message):
        read(header + "\n", **source)


def test_a_column_that_is_named_is_no_candidate_for_another():
    [row] = read("id,arm,date,p\nx,a,2024-03-01,0.1", columns={"team": "arm"}).rows
    assert (row.team, row.variant) == ("a", "")


@pytest.mark.parametrize(
    "id_", ["007", "1e5", "1.10", "NA", "null", "true", "2024-03-01", "9" * 30]
)
def test_ids_are_text_whatever_they_look_like(id_):
    assert read_one(experiment_id=id_, p_value=0.5).experiment_id == id_


def test_composed_and_decomposed_accents_are_one_id():
    assert read_one(experiment_id=" Cafe\u0301 ", p_value=0.5).experiment_id == "Café"


def test_an_export_with_no_id_or_date_takes_them_from_its_name_and_the_source():
    text = "metric,variation,users,pValue\nSignups,Control,1000,\nSignups,Bold,1010,0.03"
    constants = {"completed_at": date(2024, 3, 1), "team": "web", "higher_is_better": False}
    control, arm = read(text, "hero.v2.csv", id_from_filename=True, constants=constants).rows

    assert control.is_context
    assert (arm.experiment_id, arm.variant, arm.team) == ("hero.v2", "Bold", "web")
    assert (arm.completed_at, arm.higher_is_better) == (datetime(2024, 3, 1, tzinfo=UTC), False)


def test_a_cell_outranks_the_sources_family():
    text = "id,date,p,family\na,2024-03-01,0.1,Search\nb,2024-03-01,0.1,"
    assert column("family", text, family="Checkout") == ["search", "checkout"]


@pytest.mark.parametrize(
    ("field", "cell"), [("role", "guard"), ("higher_is_better", "maybe"), ("effect", "up")]
)
def test_an_optional_cell_that_cannot_be_read_is_not_taken_for_empty(field, cell):
    assert repr(cell) in read_one(p_value=0.5, **{field: cell}).unreadable[field]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "Inf", "NaN"])
def test_an_undefined_lift_is_no_effect_and_holds_no_p_value_back(cell):
    row = read_one(p_value=0.01, lift=cell)
    assert (row.p_value, row.effect, row.unreadable) == (0.01, None, {})


def test_the_version_column_is_the_time_only_where_there_is_no_other():
    both = "date,id,p,end_time\n2024-03-09,a,0.1,1709294400000"
    assert column("completed_at", both, version="date")[0].day == 1
    assert column("completed_at", "date,id,p\n2024-03-09,a,0.1", version="date")[0].day == 9


def test_versions_are_numbers_or_times():
    def version(cell):
        return read_one(source={"version": "v"}, p_value=0.5, v=cell)

    assert version("v9").version < version("10").version
    assert version("2024-03-01T23:00+02:00").version < version("1 Mar 2024 22:00").version
    assert "no clear order" in version("v1.10").unreadable["version"]
    assert "neither a number nor a time" in version("final").unreadable["version"]


def test_a_loose_name_yields_to_a_firm_one_and_to_a_constant():
    row = read_one(p=0.1, estimate=5, effect=1, experiment_name="x", group="y")
    assert (row.experiment_id, row.variant, row.effect) == ("a", "", 1)
    assert read_one(source={"constants": {"effect": 1}}, p=0.1, estimate=5).effect == 1
    assert read_one(p=0.1, variant_name="b").variant == "b"


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("status", "QA"),
        ("estimate", "big"),
        ("estimate", '"1,234"'),
        ("start_date", "01/02/2024"),
        ("directionality", "?"),
        ("is_control", "?"),
    ],
)
def test_beside_a_p_value_an_unknown_value_under_a_loose_name_only_warns(header, cell):
    found = read(f"id;date;p;{header}\na;2024-03-01;1e-3;{cell}")
    [row], [warning] = found.rows, found.warnings
    assert (row.is_result, row.unreadable) == (True, {})
    assert header in warning.text
    assert cell.strip('"') in warning.text
