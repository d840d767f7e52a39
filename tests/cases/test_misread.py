"""Exports that were once misread. Every value is invented."""

import json
import shutil
from pathlib import Path

import pytest

import fdrflow
from tests.support.answering import answer_in_file
from tests.support.project import INBOX, row
from tests.support.project import fdrflow as command

pytestmark = [pytest.mark.ledger_only, pytest.mark.usefixtures("no_warehouse")]

FOLDERS = Path(__file__).parent / "misread"
DATED = 'completed_at_from = "filename"\n'
GUARDED = DATED + '[metrics.retention]\nrole = "guardrail"'
NOTHING = "inconclusive"

# The source's keys and any sections after them; then each experiment's verdict, its arm if
# that matters, and words of its reason.
CASES = {
    "control-named-in-column": ("", {"new-checkout": ("ship", "a", "")}),
    "sharded-arms": ("", {"hero": ("roll_back", "variant_a", "")}),
    "tea-tasting-pair-reversed": (DATED, {"button": ("review", "bigger_button", "reversed")}),
    "not-treatments": ("", {"signup-copy": (NOTHING, None, "")}),
    "one-sided-guardrail": (GUARDED, {"new-cart": ("review", None, "retention")}),
    "non-inferiority-guardrail": (GUARDED, {"autoplay": ("review", "test", "retention")}),
    "goal-column": ("", {"new-menu": ("roll_back", None, "")}),
    "ratio-unsaid": (
        "",
        {
            "new-menu": ("review", None, "effect_scale"),
            "new-font": (NOTHING, None, ""),
            "new-logo": ("review", None, "effect_scale"),
        },
    ),
    "effect-against-rates": ("", {"later-gate": ("review", None, "0.19 in control and 0.175")}),
    "p-against-counts": (
        "",
        {
            "new-font": ("review", None, "too small, as its arms' figures give p = 0.66"),
            "new-menu": (NOTHING, None, ""),
            "new-cart": (NOTHING, None, ""),
        },
    ),
    "growthbook-bayes-cuped": (DATED, {"same-page-twice": (NOTHING, None, "")}),
    "errors-as-deviations": (
        'columns = { control_users = "control_units", treatment_users = "test_units" }',
        {"new-font": ("review", None, 'spread = "standard_error"')},
    ),
    "failed-check-columns": (
        "",
        {
            "new-cart": ("review", None, "'srm_detected' is '1'"),
            "new-menu": ("review", None, "'guardrail_status' is 'FAIL'"),
            "new-font": (NOTHING, None, ""),
        },
    ),
    "metric-slice": (DATED, {"menu": (NOTHING, None, "")}),
    "regression-intercept": ("", {"new-font": (NOTHING, None, "")}),
    "daily-counts": ("", {"banner": ("waiting", None, "cumulative = false")}),
    "expectation-passes-empty": (
        '[[families.default.expectations]]\ntype = "expect_column_values_to_be_between"\n'
        'column = "days_run"\nmin_value = 7',
        {
            "short": ("waiting", None, "quarantine"),
            "blank": ("review", None, "'days_run' is empty"),
            "full": (NOTHING, None, ""),
        },
    ),
    "statsig-pulse-summary": ("", {"hero": (NOTHING, None, "")}),
    "tea-tasting-quantile": (
        DATED + 'confidence_level = 0.95\n[metrics.median_revenue]\nrole = "primary"',
        {"new-cart": ("ship", None, "median_revenue")},
    ),
    "cuped-ignored": ("", {"cuped-win": ("ship", "b", ""), "cuped-flat": (NOTHING, None, "")}),
    "cuped-lift-raw": ("", {"cuped": ("ship", "b", "")}),
    "ratio-metric-sums": ("", {"tile-order": (NOTHING, None, "")}),
    "segments-without-total": (
        'add_up = "customer_segment"',
        {"row-order": ("ship", "treatment", "")},
    ),
    "p-shown-as-one": (
        'id_from_filename = true\nconstants = { completed_at = "2025-04-01" }',
        {"results": (NOTHING, None, "")},
    ),
    "dlt-variant-column": (
        "",
        {
            "new-font": (NOTHING, None, ""),
            "new-cart": ("ship", None, ""),
            "new-menu": (NOTHING, None, ""),
            "new-logo": ("roll_back", None, ""),
        },
    ),
}


def night(project, folder, keys=""):
    shutil.copytree(FOLDERS / folder, project.folder / "inbox", dirs_exist_ok=True)
    project.configure(sources=INBOX + keys)
    return project.night("2025-05-01")


@pytest.mark.parametrize("folder", CASES)
def test_a_case_gets_its_right_answer(project, folder):
    keys, expected = CASES[folder]
    night(project, folder, keys)
    found = {row["experiment_id"]: row for row in project.listed("experiments")}
    assert found.keys() == expected.keys()
    for name, (verdict, arm, words) in expected.items():
        standing = found[name]
        assert standing["verdict"] == verdict, standing["reason"]
        assert arm in (None, standing["variant"])
        assert words in standing["reason"]


def test_every_folder_is_tried():
    assert {path.name for path in FOLDERS.iterdir()} == CASES.keys()


def test_only_a_treatment_is_decided_and_an_intercept_is_not_even_if_it_is_asked_for(project):
    night(project, "not-treatments")
    night(project, "regression-intercept")
    assert {row["verdict"] for row in project.listed("experiments")} == {NOTHING}
    with pytest.raises(fdrflow.UsageError, match="regression's intercept"):
        fdrflow.decide(FOLDERS / "regression-intercept", filter={"term": "(Intercept)"})


@pytest.mark.parametrize("late", ["results-000000000000.csv", "results-000000000001.csv"])
def test_arms_are_paired_with_a_file_that_an_earlier_night_read(project, late):
    shutil.copytree(FOLDERS / "sharded-arms", project.folder / "inbox", dirs_exist_ok=True)
    (project.folder / "inbox" / late).unlink()
    project.night("2025-04-02T20:00")
    assert ("guessed_baseline" in project.warnings()) == late.endswith("0.csv")
    night(project, "sharded-arms")
    assert [row["verdict"] for row in project.listed("experiments")] == ["roll_back"]
    assert "guessed_baseline" not in project.warnings()
    assert project.night("2025-05-02").read == 0


def test_one_file_for_each_arm(project):
    header = "id,date,variant,users,conversions\n"
    (project.folder / "inbox/1.csv").write_text(header + "e,2025-04-02,A,20000,1000")
    project.night("2025-04-02T20:00")
    (project.folder / "inbox/2.csv").write_text(
        "conversions,users,variant,id,date\n1300,20000,B,e,2025-04-02"
    )
    project.night()
    [standing] = project.listed("experiments")
    assert (standing["variant"], standing["verdict"]) == ("B", "ship")
    assert not project.quarantine()


@pytest.mark.parametrize(
    ("control", "treatment"),
    [("e,CONVERSION", "e,conversion"), ("e,ｃｏｎｖ", "e,conv"), ("e\0,m", "e,m")],
)
def test_arms_are_paired_by_the_one_rule_for_names(tmp_path, control, treatment):
    rows = f"{control},control,20000,1000\n{treatment},b,20000,1300\n"
    (tmp_path / "a.csv").write_text(f"id,metric,variant,users,conversions\n{rows}", "utf-8")
    assert fdrflow.decide(tmp_path / "a.csv").verdict.tolist() == ["ship"]


def test_a_table_with_no_id_says_what_its_ids_are_and_keeps_its_guardrail(tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("variant,users,conversions\ncontrol,20000,1000\nb,20000,1300")
    assert "all its rows are one experiment" in fdrflow.decide(file).attrs["notes"][0]
    file.write_text("metric,role,p,effect\norders,primary,1e-9,3\nspeed,guardrail,1e-9,-3")
    assert fdrflow.decide(file).verdict.tolist() == ["review"]


def test_several_experiments_with_guardrails_and_no_ids_are_refused(tmp_path):
    rows = "orders,primary,1e-9,1\nuptime,guardrail,1e-9,-1\n"
    (path := tmp_path / "results.csv").write_text(f"metric,role,p_value,effect\n{rows * 2}")
    refused = command("decide", path)
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert "which result each guardrail belongs to" in refused.stderr


def test_init_asks_about_daily_counts_and_does_not_ship_their_first_day(tmp_path):
    command("init", tmp_path, "--from", FOLDERS / "daily-counts")
    answer_in_file(tmp_path / "fdrflow.toml", [{"snapshot": "date", "cumulative": False}])
    command("run", "--direct", "--as-of", "2025-04-05", "--config", tmp_path / "fdrflow.toml")
    said = command("experiments", "--format", "json", "--config", tmp_path / "fdrflow.toml").stdout
    assert [one["verdict"] for one in json.loads(said)] == ["running"]


def test_init_and_check_show_how_a_file_was_understood(tmp_path):
    rows = [f"hero,2025-04-02 23:30,{one},20000,kim" for one in ("A,1000", "B,1300")]
    (tmp_path / "a.csv").write_text("\n".join(["id,date,arm,conversions,users,author", *rows]))
    shown = command("init", tmp_path, "--from", tmp_path / "a.csv").stdout
    config = tmp_path / "fdrflow.toml"
    config.write_text(
        'timezone = "Asia/Tokyo"\n'
        + config.read_text().replace("\npath", '\ntimezone = "UTC"\npath')
    )
    checked = command("check", "--config", config).stdout
    for text in (shown, checked):
        assert "'hero' compares 'B' with the control 'A'; is judged on its result (higher" in text
        assert "the columns 'author'" in text
        assert 'baseline = "A"' in text
    assert "ended on 2025-04-03 at 08:30 Asia/Tokyo, written '2025-04-02 23:30'" in checked


def test_experiments_that_are_alike_get_one_example(project):
    project.write([row("a"), row("b", day=2), row("c", metric="revenue")])
    said = project.command("check").stdout
    assert "'a' compares" in said and "'c' is judged on 'revenue'" in said
    assert "'b'" not in said


def test_check_and_a_dry_run_name_a_row_that_would_be_quarantined(project):
    project.write([row("fine"), row("bad", 7)])

    checked, dry = project.command("check").stdout, project.command("run", "--dry-run").stdout

    assert "1 row would go to the quarantine. In 'bad', p_value 7.0 is outside" in checked
    assert "Rows to fix" in dry and "see the digest above" in dry
