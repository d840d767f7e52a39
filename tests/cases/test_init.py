"""From an export to a decision in two commands."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest

from tests.support.project import fdrflow

HERE = Path(__file__).parent
SHIPPED = {
    "growthbook": {("Three fields", "Signups")},
    "statsig": {("Test", "signups"), ("Test", "page_load_ms")},
    "optimizely": {("Three fields", "Signup")},
    "tea-tasting": {(None, "orders_per_session"), (None, "revenue")},
    "spotify-confidence": {("short", "signups")},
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


def shipped(*command):
    decided = json.loads(fdrflow(*command, "--format", "json").stdout)
    return {(one["variant"], one["metric"]) for one in decided if one["verdict"] == "ship"}


@pytest.mark.parametrize("platform", SHIPPED)
def test_each_platforms_export_is_decided(platform):
    assert f"an export of {platform}" in init_from(f"exports/{platform}.csv").stdout
    assert shipped("decide", f"{platform}.csv") == SHIPPED[platform]
    _, metric = max(SHIPPED[platform])
    config, section = Path("fdrflow.toml"), f"[metrics.{metric}]\n"
    assert section in config.read_text()
    config.write_text(config.read_text().replace(f"{section}# role", f"{section}role"))
    assert fdrflow("run", "--direct").exit_code == 0
    assert shipped("decisions") <= SHIPPED[platform]
    assert "waiting" not in fdrflow("experiments").stdout


def test_each_metric_gets_a_section_and_only_a_plain_role_is_guessed():
    def roles(*metrics):
        rows = "".join(f"a,2024-03-01,{one},0.5,1\n" for one in metrics)
        Path("a.csv").write_text(f"id,date,metric,p,effect\n{rows}")
        fdrflow("init", metrics[-1], "--from", "a.csv")
        return tomllib.loads(Path(metrics[-1], "fdrflow.toml").read_text())["metrics"]

    guardrail = {"role": "guardrail", "higher_is_better": False}
    assert roles("orders", "load_ms") == {"orders": {"role": "primary"}, "load_ms": guardrail}
    assert roles("orders", "load_ms", "Page views") == {
        "orders": {},
        "load_ms": guardrail,
        "Page views": {},
    }
    assert roles("bounce_rate") == {"bounce_rate": {"role": "primary"}}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("one-row-per-arm.csv", {}),
        ("segments.csv", {"filter": {"segment": "All"}}),
        ("significance-column.csv", {"p_scale": "confidence"}),
        (
            "running-snapshots.csv",
            {"columns": {"completed_at": "planned_end"}, "snapshot": "as_of"},
        ),
    ],
)
def test_the_keys_that_a_file_needs_are_written_and_shown(name, keys):
    shown = init_from(f"files/{name}").stdout
    assert source() == {"path": name, **keys}
    assert all(f"`{key} = " in shown for key in keys)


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
    assert "confidence_level" in shown
    assert "Next: edit" in shown
    assert 'path = "../a.csv"' in Path("project/fdrflow.toml").read_text()


@pytest.mark.parametrize("path", ["absent.csv", HERE / "files/uncalculated-formulas.xlsx"])
def test_nothing_is_written_for_a_file_that_no_setting_can_read(path):
    assert fdrflow("init", "--from", path).exit_code == 2
    assert not Path("fdrflow.toml").exists()


def test_the_columns_of_a_table_of_arms_are_guessed_together():
    header = "Experiment Key,Stopped On,Treatment Group,KPI,Exposed Users,Avg Value,Std Dev"
    lines = [
        f"pay,2025-04-02,{arm},{metric},90000,{mean},{sd}"
        for arm, gain in (("control", 0), ("one_tap", 0.006))
        for metric, mean, sd in (("conversion", 0.05 + gain, 0.22), ("latency_ms", 640, 380))
    ]
    Path("export.csv").write_text("\n".join([header, *lines, ""]))
    assert "guessed from their names" in fdrflow("init", "--from", "export.csv").stdout
    assert source()["columns"] == {
        "variant": "Treatment Group",
        "users": "Exposed Users",
        "mean": "Avg Value",
        "completed_at": "Stopped On",
        "metric": "KPI",
    }
    assert fdrflow("run", "--direct").exit_code == 0
    assert shipped("decisions") == {("one_tap", "conversion")}
