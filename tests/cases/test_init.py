"""From an export to a decision in two commands."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest

from tests.support.answering import answer_in_file
from tests.support.project import fdrflow

pytestmark = [pytest.mark.ledger_only, pytest.mark.usefixtures("no_warehouse")]

HERE = Path(__file__).parent
# The arm that ships, once this metric is primary.
SHIPPED = {
    "growthbook": ("Three fields", "Signups"),
    "statsig": ("Test", "signups"),
    "optimizely": ("Three fields", "Signup"),
    "tea-tasting": (None, "revenue"),
    "spotify-confidence": ("short", "signups"),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init_from(path):
    shutil.copy(HERE / path, ".")
    return fdrflow("init", "--from", Path(path).name)


def source():
    [keys] = tomllib.loads(Path("fdrflow.toml").read_text())["sources"]
    return keys


def night():
    assert fdrflow("run", "--direct").exit_code == 0
    found = json.loads(fdrflow("experiments", "--format", "json").stdout)
    return [(standing["verdict"], standing["variant"]) for standing in found]


@pytest.mark.parametrize("platform", SHIPPED)
def test_each_platforms_export_is_decided(platform):
    assert f"an export of {platform}" in init_from(f"exports/{platform}.csv").stdout
    assert "questions" not in source()
    variant, metric = SHIPPED[platform]
    config, section = Path("fdrflow.toml"), f"[metrics.{metric}]\n"
    assert section in config.read_text()
    config.write_text(config.read_text().replace(f"{section}# role", f"{section}role"))
    verdicts = night()
    assert ("ship", variant) in verdicts and "waiting" not in dict(verdicts)


def test_each_metric_gets_a_section_and_only_a_plain_role_is_guessed():
    def roles(*metrics):
        rows = "".join(f"a,2024-03-01,{one},0.5,1\n" for one in metrics)
        Path("a.csv").write_text(f"id,date,metric,p,effect\n{rows}")
        fdrflow("init", metrics[-1], "--from", "a.csv")
        return tomllib.loads(Path(metrics[-1], "fdrflow.toml").read_text())["metrics"]

    guardrail = {"role": "guardrail", "higher_is_better": False, "required": True}
    assert roles("orders", "load_ms") == {"orders": {"role": "primary"}, "load_ms": guardrail}
    assert roles("orders", "load_ms", "Page views") == {
        "orders": {},
        "load_ms": guardrail,
        "Page views": {},
    }
    assert roles("bounce_rate") == {"bounce_rate": {"role": "primary"}}


@pytest.mark.parametrize(("history", "verdict"), [("aa", "waiting"), ("aab", "review")])
def test_an_upload_that_stalls_before_a_guardrails_rows_does_not_ship(history, verdict):
    """Each letter is an experiment's row. A second one is its guardrail."""
    metrics = zip(history, ("orders", "load_ms", "orders"), strict=False)
    lines = ["id,date,metric,p,effect", *(f"{name},2024-03-01,{m},0.5,1" for name, m in metrics)]
    Path("a.csv").write_text("\n".join([*lines, ""]))
    fdrflow("init", "--from", "a.csv")
    Path("a.csv").write_text("\n".join([*lines, "new,2024-03-02,orders,1e-9,1\n"]))
    assert dict(night()).keys() == {"inconclusive", verdict}


def test_a_clean_export_has_each_column_accounted_for_and_no_question():
    Path("a.csv").write_text("id,date,p,lift,owner,notes\na,2024-03-01,1e-9,3,kim,A bolder font")
    assert "need to answer" not in fdrflow("init", "--from", "a.csv").stdout
    assert source() == {"path": "a.csv", "ignore": ["owner", "notes"]}
    assert '#   effect = "lift"' in Path("fdrflow.toml").read_text()
    assert night() == [("ship", None)]


@pytest.mark.parametrize(
    ("name", "truths", "verdict"),
    [
        ("segments.csv", [{"filter": {"segment": "All"}}], "ship"),
        ("significance-column.csv", [{"p_scale": "confidence"}], "ship"),
    ],
)
def test_what_was_once_guessed_is_asked(name, truths, verdict):
    init_from(f"files/{name}")
    assert source().keys() == {"path", "questions"}
    answer_in_file(Path("fdrflow.toml"), truths)
    assert verdict in dict(night())


def test_bare_p_values_get_a_configuration_that_runs_as_it_is():
    lines = ["a,2015-01-22T03:33:40Z,0.12", "b,2013-07-20T03:55:52Z,1e-9", "c,2014-01-01T00:00Z,"]
    Path("a.csv").write_text("\n".join(["experiment_id,completed_at,p_value", *lines]))
    fdrflow("init", "--from", "a.csv")
    assert "unit" not in tomllib.loads(Path("fdrflow.toml").read_text())["defaults"]
    assert fdrflow("run", "--direct").exit_code == 0
    decided = json.loads(fdrflow("decisions", "--format", "json").stdout)
    verdicts = {decision["experiment_id"]: decision["verdict"] for decision in decided}
    assert verdicts == {"a": "inconclusive", "b": "review"}


@pytest.mark.parametrize(("ends", "days"), [(("08", "22", "23", ""), 21), (("",), None)])
def test_the_plan_is_the_median_length_of_the_history(ends, days):
    lines = [f"e{end},2024-03-01,{end and f'2024-03-{end}'},0.5" for end in ends]
    Path("a.csv").write_text("\n".join(["id,start_date,end_date,p", *lines]))
    fdrflow("init", "--from", "a.csv")
    assert tomllib.loads(Path("fdrflow.toml").read_text())["defaults"].get("planned_days") == days


@pytest.mark.parametrize(
    ("start", "last_day"), [("2024-03-01T15:00", 14), ("2024-03-01", 14), ("2024-03-01", 13)]
)
def test_the_plan_ends_on_the_day_that_its_experiments_do(start, last_day):
    """A z-score of 3.3 ships only on a checkpoint."""
    lines = [
        f"a,{start},2024-03-{last_day + 1},2024-03-{day + 1:02},{3.3 * (day / last_day) ** 0.5},1"
        for day in range(last_day + 1)
    ]
    Path("a.csv").write_text("\n".join(["id,start_date,end_date,ds,effect,std_error", *lines]))
    fdrflow("init", "--from", "a.csv", "--set", "snapshot=ds", "--set", "effect_scale=difference")
    assert tomllib.loads(Path("fdrflow.toml").read_text())["defaults"]["planned_days"] == last_day
    assert fdrflow("run", "--direct").exit_code == 0
    [standing] = json.loads(fdrflow("experiments", "--format", "json").stdout)
    assert (standing["verdict"], standing["day"]) == ("ship", last_day)


def test_a_table_that_cannot_be_seen_without_a_key_asks_for_it_and_is_then_surveyed():
    Path("a.csv").write_text("id,date,p,gone\na,03/04/2024,0.5,true")
    refused = fdrflow("init", "--from", "a.csv")
    assert refused.exit_code == 2 and "date_order" in refused.stderr and "--set" in refused.stderr
    assert "'gone'" in fdrflow("init", "--from", "a.csv", "--set", "date_order=dmy").stdout
    assert source()["date_order"] == "dmy"


def test_a_partitioned_folder_is_dated_by_its_folders():
    shutil.copytree(HERE / "files/partitioned", "export")
    assert "2 results" in fdrflow("init", "--from", "export").stdout
    assert source() == {"path": "export"}


def test_what_cannot_be_told_is_said_and_never_set():
    assert "effect_scale" in init_from("files/ratio-effect.csv").stdout.split("could not tell")[1]
    assert "effect_scale" not in source()


def test_metrics_with_no_direction_get_a_section_to_switch_on():
    init_from("files/lower-is-better.csv")
    text = Path("fdrflow.toml").read_text()
    switched = text.replace("# [metrics.", "[metrics.").replace("# higher_is", "higher_is")
    assert tomllib.loads(switched)["metrics"] == {
        "bounce_rate": {"role": "primary", "higher_is_better": False},
        "page_load_ms": {"role": "primary", "higher_is_better": False},
    }


def test_a_file_that_needs_a_judgement_gets_a_configuration_to_edit():
    Path("a.csv").write_text("id,date,lift,ci_low,ci_high\na,2024-03-01,0.2,0.1,0.3")
    shown = fdrflow("init", "project", "--from", "a.csv").stdout
    assert "interval's level" in shown and "Next: choose the answers" in shown
    assert 'path = "../a.csv"' in Path("project/fdrflow.toml").read_text()


@pytest.mark.parametrize("path", ["absent.csv", HERE / "files/uncalculated-formulas.xlsx"])
def test_nothing_is_written_for_a_file_that_no_setting_can_read(path):
    assert fdrflow("init", "--from", path).exit_code == 2
    assert not Path("fdrflow.toml").exists()


def test_the_columns_of_a_table_of_arms_are_offered_together():
    header = "Experiment Key,Stopped On,Treatment Group,KPI,Exposed Users,Avg Value,Std Dev"
    lines = [
        f"pay,2025-04-02,{arm},{metric},90000,{mean},{sd}"
        for arm, gain in (("control", 0), ("one_tap", 0.006))
        for metric, mean, sd in (("conversion", 0.05 + gain, 0.22), ("latency_ms", 640, 380))
    ]
    Path("export.csv").write_text("\n".join([header, *lines, ""]))
    fdrflow("init", "--from", "export.csv")
    truths = [
        {"columns": {"completed_at": "Stopped On"}},
        {"columns": {"variant": "Treatment Group", "users": "Exposed Users", "mean": "Avg Value"}},
        {"columns": {"metric": "KPI"}},
    ]
    answer_in_file(config := Path("fdrflow.toml"), truths)
    config.write_text(config.read_text() + '[metrics.conversion]\nrole = "primary"')
    assert night() == [("ship", "one_tap")]
