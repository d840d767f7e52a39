import csv
import io
import json
import os

import pandas as pd
import pytest

import fdrcore
import fdrflow as library
from tests.fdrcore.test_reference import CASES, REFERENCE, UPWORTHY_DISCOVERIES
from tests.support.project import INBOX, fdrflow, row, synthetic_rows

P_VALUES = [0.4, 1e-05, 0.03, 0.9, 0.0002, 0.5, 0.11, 0.7, 0.002, 0.6, 0.0001]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "results.csv").write_text(text)
        return path

    return write


def decided(path, *options):
    result = fdrflow("decide", path, "--format", "json", *options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def sets(**keys):
    return [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]


@pytest.mark.ledger_only
@pytest.mark.parametrize(
    "keys",
    [{}, {"procedure": "saffron", "lam": 0.4, "batch": "week"}],
    ids=["defaults", "settings"],
)
def test_the_decisions_are_those_of_a_nightly_run(project, keys):
    rows = [one | {"version": 2} for one in synthetic_rows(90)]
    rows += [one | {"variant": "c", "p_value": 0.01} for one in rows[:20]]
    rows += [one | {"role": "guardrail", "p_value": 0.01, "effect": -1} for one in rows[20:40]]
    rows += [one | {"p_value": p, "version": 1} for one in rows[40:45] for p in (1e-9, "oops")]
    rows += [rows[50], rows[51] | {"p_value": 0.123}, row("bad", 2), row("x", "", completed_at="")]
    path = project.write(rows)
    defaults = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    project.configure(
        f'timezone = "Asia/Tokyo"\n[defaults]\n{defaults}', sources=INBOX + 'version = "version"'
    )
    counts = project.night().rows

    options = sets(**keys, timezone="Asia/Tokyo", version="version")
    found = decided(path, *options)
    nightly = {}
    for listed in (*project.decisions(), *project.listed("experiments")):
        nightly.setdefault((listed["family"], listed["experiment_id"]), {}).update(listed)
    expected = {
        names: {key: known.get(key) for key in found[0]} for names, known in nightly.items()
    }
    assert len(found) == len(expected)
    for one in found:
        one["reason"] = one["reason"].replace(str(path), "inbox/results.csv")
        assert one == expected[one["family"], one["experiment_id"]]
    assert {one["verdict"] for one in found} >= {"ship", "roll_back", "review", "inconclusive"}
    said = fdrflow("decide", path, *options).stderr
    for kind in ("running", "context", "duplicate", "quarantined"):
        assert f" {counts[kind]} {kind}" in said


def as_r_writes(frame, call):
    """write.csv and write.table quote text, and number the rows from 1."""
    frame = frame.rename(index=lambda n: str(n + 1))
    keys = {"sep": " ", "index_label": False} if call == "write.table" else {}
    return frame.to_csv(quoting=csv.QUOTE_NONNUMERIC, **keys)


def one_case_for_each_use():
    longest = sorted(CASES, key=lambda case: len(case["rejected"]))
    return {case["uses"]: case for case in longest}.values()


@pytest.mark.parametrize("call", ["write.csv", "write.table"])
@pytest.mark.parametrize("case", one_case_for_each_use(), ids=lambda case: case["uses"])
def test_data_frames_of_onlinefdr_give_its_figures(file, case, call):
    stream = REFERENCE["streams"][case["stream"]]
    frame = pd.DataFrame({"id": [f"A{n}" for n in range(len(stream["p"]))], "pval": stream["p"]})
    if case["uses"] == "p":
        frame["date"] = pd.date_range("2014-12-01", periods=len(frame)).astype(str)
    else:
        frame[case["uses"].replace("_", ".")] = stream[case["uses"]]
    path = file(as_r_writes(frame, call))
    found = decided(path, "--procedure", case["procedure"], *sets(**case["params"]))

    assert [one["experiment_id"] for one in found] == list(frame["id"])
    assert [n for n, one in enumerate(found) if one["discovery"]] == case["rejected"]
    assert [one["level"] for one in found] == pytest.approx(case["levels"], rel=1e-9, abs=0)


LONE_COLUMNS = {
    "bare": "\n".join(map(str, P_VALUES)),
    "decimal commas": "\r\n".join(str(p).replace(".", ",") for p in P_VALUES),
    "headed": "p-value\n" + "\n".join(map(str, P_VALUES)),
    "pandas": pd.Series(P_VALUES).to_csv(),
    "pandas with semicolons": pd.Series(P_VALUES, name="p").to_csv(sep=";"),
    **{
        f"{call} of {name}": as_r_writes(pd.DataFrame({name: P_VALUES}), call)
        for call in ("write.csv", "write.table")
        for name in ("x", "pval")
    },
}


@pytest.mark.parametrize("form", LONE_COLUMNS)
def test_a_lone_column_is_tested_in_file_order(file, form):
    found = decided(file(LONE_COLUMNS[form]), "--procedure", "lord++", "--alpha", 0.1)
    expected = fdrcore.create("lord++", alpha=0.1).test(P_VALUES)
    assert [one["p_value"] for one in found] == P_VALUES
    assert [one["level"] for one in found] == expected.levels.tolist()
    assert [one["experiment_id"] for one in found] == [str(n) for n in range(1, 12)]


def test_a_missing_value_in_a_lone_column_keeps_its_place(file):
    path = file(pd.DataFrame({"p": [0.1, None, 0.3]}).to_csv(index=False))
    assert [(one["experiment_id"], one["sequence"]) for one in decided(path)] == [
        ("1", 1),
        ("3", 2),
        ("2", None),
    ]
    assert "line 3: p_value is missing" in fdrflow("decide", path).stderr


@pytest.mark.slow
def test_upworthy_has_the_discoveries_of_onlinefdr_by_every_front_door(public_data, project):
    path = public_data / "upworthy_tests.csv"
    expected = UPWORTHY_DISCOVERIES | {"uncorrected": 2203}
    backtested = library.backtest(path, list(UPWORTHY_DISCOVERIES)).set_index("procedure")
    assert backtested.discoveries[list(expected)].to_dict() == expected

    found = library.decide(path, procedure="batch-bh")
    assert (len(found), found.sequence.count(), found.discovery.sum()) == (4873, 4872, 1450)

    project.path.unlink()
    started = fdrflow("init", project.folder, "--from", path)
    assert started.exit_code == 0, started.output
    text = project.path.read_text()
    assert "[defaults]\n" in text
    project.path.write_text(text.replace("[defaults]\n", '[defaults]\nprocedure = "batch-bh"\n'))
    project.night()
    nightly = {name for name, is_found in project.decided("discovery").items() if is_found}
    assert nightly == set(found.experiment_id[found.discovery.fillna(False)])


def test_set_takes_the_keys_of_a_source(file):
    options = ["columns.p_value=2024", "constants.variant=007", "constants.effect=.5"]
    options += ["date_order=dmy", r"separator=\t", "p_scale=percent", "id_from_filename=true"]
    [one] = decided(file("date\t2024\n01/02/2024\t3"), *(f"--set={text}" for text in options))
    names = ("experiment_id", "variant", "p_value", "effect", "completed_at")
    assert [one[n] for n in names] == ["results", "007", 0.015, 0.5, "2024-02-01T00:00:00+00:00"]


def test_a_batch_column_beside_dates_is_followed_unless_told_otherwise(file):
    path = file("id,date,pval,batch\na,2024-03-01,0.1,10\nb,2024-03-02,0.2,9")
    assert [one["experiment_id"] for one in decided(path)] == ["b", "a"]
    assert "--set batch=day" in fdrflow("decide", path).stderr
    assert [one["experiment_id"] for one in decided(path, "--set=batch=day")] == ["a", "b"]


def test_data_goes_to_standard_output_and_the_rest_to_standard_error(file):
    path = file("id,arm,family,p\na,b,x,<0.001\na,c,x,0.5\na,b,y,0.5\nb,b,x,n.s.")
    result = fdrflow("decide", path, "--format", "csv", "--procedure", "saffron")

    assert result.exit_code == 0
    found = [one["p_value"] for one in csv.DictReader(io.StringIO(result.stdout))]
    assert found == ["0.002", "0.5", ""]
    for text in (
        "results.csv line 5: p_value 'n.s.' is not a number",
        "voids the guarantee",
        "given as a bound",
        "also in another family",
    ):
        assert text in result.stderr


def test_a_column_of_lags_that_the_procedure_ignores_is_pointed_out(file):
    said = fdrflow("decide", file("pval,lags\n0.1,0"), "--procedure", "batch-bh").stderr
    assert "batch-bh takes no account of the lags column" in said


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", [], "results.csv has no rows"),
        ("a,b\n1,2", [], "results.csv: there is no column for p_value among 'a', 'b'"),
        ("p\nn.s.", [], "no row that can be tested"),
        ("0\n0.3\n0.4", [], "could be a p-value, or pandas' name"),
        ("date,p\n1/2/2024,0.1", [], '`"mdy"` (here, with --set KEY=VALUE)'),
        ("p,batch\n0.1,1\n0.2,NA", [], "line 3: batch is missing"),
        ("p,lags\n0.1,0\nNA,0", ["--procedure=lord-star"], "lags counts positions"),
        ("p,lags\n0.1,0\n0.2,x", ["--procedure=lord-star"], "line 3: lags 'x' is not a number"),
        ("p,lags\n0.1,0\n0.2,0\n0.3,2", ["--procedure=lord-star"], "results.csv: lags[2] must be"),
        ("p\n0.1", ["--procedure=safron"], "saffron"),
        ("p\n0.1", ["--alpha=5"], "alpha"),
        ("p\n0.1", ["--set=lam"], "write KEY=VALUE"),
        ("p\n0.1", ["--set=encodng=cp1252"], "did you mean 'encoding'"),
        ("p\n0.1", ["--procedure=lond", "--set=lam=0.4"], "lam"),
        ("p\n0.1", ["--procedure=saffron", "--set=lam=2"], "lam"),
        ("p\n0.1\n0.2", ["--set=limits.rows=1"], "`rows` under [limits]"),
        ("p\n0.1\n0.2", ["--set=limits.file_bytes=5"], "`file_bytes` under [limits]"),
    ],
)
def test_a_bad_file_or_option_exits_with_2(file, text, options, message):
    result = fdrflow("decide", file(text), *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("name", "message"), [("absent.csv", "does not exist"), (".", "has no rows")]
)
def test_a_path_with_nothing_to_read_exits_with_2(tmp_path, name, message):
    result = fdrflow("decide", tmp_path / name)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("text", "options", "mendable"),
    [
        ("p\n0.1\n0.2", ["--set=limits.rows=1"], True),
        ("p,`x`\n0.1,1", ["--set=columns.team=y"], False),
    ],
)
def test_set_is_suggested_only_where_the_error_advises_a_setting(file, text, options, mendable):
    result = fdrflow("decide", file(text), *options)
    assert (result.exit_code, "--set KEY=VALUE" in result.stderr) == (2, mendable)


def test_it_says_how_to_give_a_direction_with_no_configuration(file):
    path = file("p,effect,metric\n1e-9,1,bounce_rate")
    assert "--set metrics.NAME.higher_is_better=false" in fdrflow("decide", path).stderr
    stated = fdrflow("decide", path, "--set=metrics.bounce_rate.higher_is_better=false")
    assert (stated.exit_code, "--set" in stated.stderr) == (0, False)


def test_a_pipe_is_read_like_a_file():
    reading, writing = os.pipe()
    os.write(writing, b"id,p\na,0.25\n")
    os.close(writing)
    assert [one["p_value"] for one in decided(f"/dev/fd/{reading}")] == [0.25]
    os.close(reading)


def test_a_procedure_that_has_stopped_says_so(file):
    result = fdrflow("decide", file("p\n0.5\n0\n0"), "--procedure=lond", "--set=gamma=[1.0]")
    assert "No p-value could pass in 2 experiments" in result.stderr
    assert "3 inconclusive" in result.stderr
