"""Each file stands for a kind of export that was once refused, or decided wrongly in silence.

Every value in them is invented. Each is read for its figures, and decided by a nightly run.
"""

import shutil
import tomllib
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.reading import results

pytestmark = pytest.mark.ledger_only

FILES = Path(__file__).parent / "files"


class Case(NamedTuple):
    """`decided` holds (experiment, p-value, effect, verdict) for each result, in the file's order.

    `says` must be in the output.
    """

    file: str
    decided: list[tuple[str, float, float | None, str]]
    keys: tuple[str, ...] = ()
    says: str = ""


SHORT_FORM = ("short-form", 4.7e-6, 0.01045, "ship")
BANNER = ("blue-banner", 0.792, 0.000598, "inconclusive")
LIFTS = [("short-form", 1e-5, 0.209, "ship"), ("blue-banner", 0.79, 0.015, "inconclusive")]
CASES = [
    Case(
        "lower-is-better.csv",
        [("video-header", 1e-5, 0.04, "review"), ("lazy-images", 2e-5, -120, "review")],
        says="[metrics",
    ),
    Case(
        "ratio-effect.csv",
        [
            ("forced-login", 1e-5, -0.09, "roll_back"),
            ("long-form", 2e-5, -0.12, "roll_back"),
            ("popup", 0.4, -0.01, "inconclusive"),
        ],
        keys=('effect_scale = "ratio"',),
    ),
    Case(
        "rounded-zero.csv",
        [
            ("a", 0.005, 0.01, "inconclusive"),
            ("b", 0.31, 0.02, "inconclusive"),
            ("c", 0.07, 0.01, "inconclusive"),
            ("d", 0.88, -0.01, "inconclusive"),
        ],
        says="given as a bound",
    ),
    Case("orphan-guardrail.csv", [("upsell", 1e-5, 1.2, "review")]),
    Case(
        "mixed-metrics.csv", [("upsell", 1e-5, 0.3, "waiting"), ("upsell", 2e-5, -0.02, "waiting")]
    ),
    Case("small-arm.csv", [("canary", 0.00213, 0.009, "ship")]),
    Case("unplanned-split.csv", [("new-router", 3.7e-5, 0.006, "review")], says="no usual split"),
    Case(
        "direction-in-words.csv",
        [("retry-button", 1e-5, 0.04, "roll_back"), ("short-form", 1e-5, 0.209, "ship")],
    ),
    Case("status-running.csv", LIFTS[1:], says="1 running"),
    Case("contradicted-effect.csv", [("coupon", 1e-5, -0.25, "review")], says="contradicts"),
    Case(
        "running-snapshots.csv",
        [("short-form", 0.21, 0.003, "inconclusive")],
        keys=('snapshot = "as_of"', 'columns = { completed_at = "planned_end" }'),
    ),
    Case(
        "row-names.csv",
        [("short-form", 1e-5, 0.011, "ship"), ("blue-banner", 0.79, 0.0006, "inconclusive")],
    ),
    Case("one-row-per-arm.csv", [SHORT_FORM, BANNER]),
    Case("baseline-name.csv", [("short-form", 1e-5, 0.011, "ship")], says="1 context"),
    Case("standard-deviation.csv", [("bundle", 7.6e-7, 1.2, "ship")]),
    Case(
        "standard-error.csv",
        [("bundle", 5.7e-7, 1.2, "ship"), ("badge", 0.739, -0.1, "inconclusive")],
    ),
    Case(
        "interval-only.csv",
        [("bundle", 5.6e-7, 1.2, "ship"), ("badge", 0.74, -0.1, "inconclusive")],
    ),
    Case(
        "significance-column.csv",
        [("short-form", 0.0001, 0.209, "ship"), LIFTS[1]],
        keys=('p_scale = "confidence"',),
    ),
    Case("p-with-counts.csv", [("short-form", 5e-6, 0.01045, "ship")]),
    Case("starred-effect.csv", LIFTS),
    Case(
        "percentage-points.csv",
        [("short-form", 1e-5, 0.011, "ship"), ("blue-banner", 0.79, -0.001, "inconclusive")],
    ),
    Case("nested-list.json", LIFTS[:1]),
    Case(
        "segments.csv",
        [("short-form", 1e-5, 0.011, "ship")],
        keys=('filter = { segment = "All" }',),
        says="2 context",
    ),
    Case("growthbook-short-form.csv", [("growthbook-short-form", 4e-5, 0.209, "ship")]),
    Case("two-header-rows.csv", [SHORT_FORM]),
    Case("total-row.csv", [SHORT_FORM, BANNER], says="1 context"),
    Case("zipped.csv.zip", [("short-form", 1e-5, 0.011, "ship")]),
    Case(
        "partitioned",
        [("short-form", 1e-5, 0.01, "ship"), ("blue-banner", 0.79, 0.01, "inconclusive")],
    ),
]


def through_a_run(project, file, keys=(), sections=""):
    """Return each experiment's verdict, and all that was printed."""
    copy = shutil.copytree if (FILES / file).is_dir() else shutil.copy
    copy(FILES / file, project.folder / file)
    source = "\n".join(("[[sources]]", f'path = "{file}"', "stale_after_days = 1e6", *keys))
    # One export is dated today, a day that has not closed.
    project.configure(f'{sections}[defaults]\nbatch = "run"', sources=source)
    shown = project.command("run", "--direct").output + project.command("quarantine").output
    standings = project.listed("experiments")
    shown += " ".join(row["reason"] for row in standings)
    verdicts = {row["experiment_id"]: row["verdict"] for row in standings}
    undecided = ("running", "waiting")
    return {k: v for k, v in verdicts.items() if v not in undecided}, " ".join(shown.split())


def each_of(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.file)


@each_of([case for case in CASES if (FILES / case.file).is_file()])
def test_a_case_gets_its_right_figures(case):
    keys = tomllib.loads("\n".join(case.keys))
    rows = results((FILES / case.file).read_bytes(), case.file, **keys)
    found = [(row.experiment_id, row.p_value, row.effect) for row in rows if row.role == "primary"]
    assert found == [
        (name, pytest.approx(p_value, rel=0.01, abs=0), pytest.approx(effect, rel=0.01))
        for name, p_value, effect, _ in case.decided
    ]


@pytest.mark.slow
@each_of(CASES)
def test_a_case_gets_its_right_verdicts(project, case):
    verdicts, shown = through_a_run(project, case.file, case.keys)
    assert verdicts == {name: v for name, _, _, v in case.decided if v != "waiting"}
    assert case.says in shown
    assert "voids the guarantee" not in shown


@pytest.mark.parametrize(
    ("file", "fix"),
    [
        ("uncalculated-formulas.xlsx", "recalculate"),
        ("significance-column.csv", 'p_scale = "confidence"'),
        ("segments.csv", 'filter = { segment = "All" }'),
    ],
)
def test_nothing_is_decided_until_the_named_fix_is_made(project, file, fix):
    verdicts, shown = through_a_run(project, file)
    assert verdicts == {}
    assert fix in shown


def test_unmarked_ratios_are_warned_of(project):
    assert through_a_run(project, "ratio-effect.csv")[1].count("none of them ships") == 1


def test_stated_directions_turn_reviews_into_verdicts(project):
    sections = "".join(
        f"[metrics.{name}]\nhigher_is_better = false\n" for name in ("bounce_rate", "page_load_ms")
    )
    verdicts, _ = through_a_run(project, "lower-is-better.csv", sections=sections)
    assert verdicts == {"video-header": "roll_back", "lazy-images": "ship"}


def test_a_night_that_has_only_an_early_snapshot_decides_nothing(project):
    keys = 'snapshot = "as_of"\ncolumns = { completed_at = "planned_end" }'
    source = f'[[sources]]\npath = "inbox"\n{keys}'
    project.configure(sources=source)
    header, *days = (FILES / "running-snapshots.csv").read_text().splitlines()
    for number, day in enumerate(days, 1):
        assert project.decided() == {}
        (project.folder / "inbox" / f"{number}.csv").write_text(f"{header}\n{day}\n")
        project.night(f"2025-04-0{number + 1}T03:00")
    assert project.decided("verdict") == {"short-form": "inconclusive"}


def test_every_file_is_tried():
    tried = {case.file for case in CASES} | {"uncalculated-formulas.xlsx"}
    assert {path.name for path in FILES.iterdir()} == tried
