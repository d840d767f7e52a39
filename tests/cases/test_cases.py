"""Each file stands for a kind of export that was once refused, or decided wrongly in silence.

Every value in them is invented. Each is decided by `decide` and by a nightly run.
"""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.project import fdrflow

pytestmark = pytest.mark.ledger_only

FILES = Path(__file__).parent / "files"


class Case(NamedTuple):
    """`decided` holds (experiment, p-value, effect, verdict). `says` must be in the output."""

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
        "mixed-metrics.csv", [("upsell", 1e-5, 0.3, "review"), ("upsell", 2e-5, -0.02, "roll_back")]
    ),
    Case("small-arm.csv", [("canary", 0.00213, 0.009, "inconclusive")]),
    Case("unplanned-split.csv", [("new-router", 3.7e-5, 0.006, "ship")], says="no usual split"),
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


def through_decide(project, file, keys=()):
    settings = [word for key in keys for word in ("--set", key)]
    result = fdrflow("decide", FILES / file, *settings, "--format", "json")
    if result.exit_code:
        return [], result.output
    return json.loads(result.stdout), fdrflow("decide", FILES / file, *settings).output


def through_a_run(project, file, keys=(), sections=""):
    copy = shutil.copytree if (FILES / file).is_dir() else shutil.copy
    copy(FILES / file, project.folder / file)
    source = "\n".join(("[[sources]]", f'path = "{file}"', "stale_after_days = 1e6", *keys))
    if file.startswith("growthbook"):  # It is dated today, a day that has not closed.
        sections += '[defaults]\nbatch = "run"'
    project.configure(sections, sources=source)
    shown = project.command("run", "--direct").output
    return project.decisions(), shown + project.command("quarantine").output


each_way = pytest.mark.parametrize(
    "way", [through_decide, pytest.param(through_a_run, marks=pytest.mark.slow)]
)


def unwrapped(text):
    return " ".join(text.split())


@each_way
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.file)
def test_a_case_gets_its_right_answer(project, way, case):
    decisions, shown = way(project, case.file, case.keys)

    assert [(one["experiment_id"], one["verdict"]) for one in decisions] == [
        (experiment, verdict) for experiment, _, _, verdict in case.decided
    ]
    for one, (_, p_value, effect, _) in zip(decisions, case.decided, strict=True):
        assert (one["p_value"], one["effect"]) == pytest.approx((p_value, effect), rel=0.01, abs=0)
    assert case.says in unwrapped(shown)
    assert "voids the guarantee" not in unwrapped(shown)


@each_way
@pytest.mark.parametrize(
    ("file", "fix"),
    [
        ("uncalculated-formulas.xlsx", "recalculate"),
        ("significance-column.csv", 'p_scale = "confidence"'),
        ("segments.csv", 'filter = { segment = "All" }'),
    ],
)
def test_nothing_is_decided_until_the_named_fix_is_made(project, way, file, fix):
    decisions, shown = way(project, file)
    assert decisions == []
    assert fix in unwrapped(shown)


@each_way
def test_unmarked_ratios_are_warned_of(project, way):
    assert unwrapped(way(project, "ratio-effect.csv")[1]).count("none of them ships") == 1


def test_stated_directions_turn_reviews_into_verdicts(project):
    sections = "".join(
        f"[metrics.{name}]\nhigher_is_better = false\n" for name in ("bounce_rate", "page_load_ms")
    )
    decisions, _ = through_a_run(project, "lower-is-better.csv", sections=sections)
    assert [one["verdict"] for one in decisions] == ["roll_back", "ship"]


def test_a_night_that_has_only_an_early_snapshot_decides_nothing(project):
    keys = 'snapshot = "as_of"\ncolumns = { completed_at = "planned_end" }'
    project.configure(sources=f'[[sources]]\npath = "inbox"\n{keys}')
    header, *days = (FILES / "running-snapshots.csv").read_text().splitlines()
    for number, day in enumerate(days, 1):
        assert project.decided() == {}
        (project.folder / "inbox" / f"{number}.csv").write_text(f"{header}\n{day}\n")
        project.night(f"2025-04-0{number + 1}T03:00")
    assert project.decided() == {"short-form": 0.21}


def test_every_file_is_tried():
    tried = {case.file for case in CASES} | {"uncalculated-formulas.xlsx"}
    assert {path.name for path in FILES.iterdir()} == tried
