"""Experiments that change while they run, from their files. Every value in them is invented."""

import re
import shutil
from pathlib import Path

import pytest

from tests.support.project import Project

pytestmark = pytest.mark.ledger_only

FOLDERS = Path(__file__).parent / "changes"
INBOX = 'path = "inbox"\n'
NO_HARM = 'constants = { aim = "no_harm" }\n'


def copy_of(name, tmp_path, source_keys=""):
    project = Project(tmp_path)
    shutil.copytree(FOLDERS / name, tmp_path, dirs_exist_ok=True)
    project.path.write_text(project.path.read_text().replace(INBOX, INBOX + source_keys))
    return project


def answers(project, as_of="2026-03-16"):
    """Run a night, and give each experiment its verdict, its advice and its reason."""
    project.night(as_of)
    return {
        found["experiment_id"]: f"{found['verdict']} {found['advice'] or '-'} {found['reason']}"
        for found in project.listed("experiments")
        if not found["reconsider"]
    }


def assert_match(found, expected):
    assert found.keys() == expected.keys()
    for name, pattern in expected.items():
        assert re.match(pattern, found[name]), found[name]


RAMP = {"aa": r"review - .*from 10% to 50% after day 5.*`cumulative = false`"}
ALL_DAYS = {"signup_steps": r"ship - Ship treatment: \w+ \+1\d"}
CASES = [
    ("split-changed-simpson", "", {"wide-banner": "review .*10% to 50% after day 7"}),
    ("ramp-aa", "", RAMP),
    ("ramp-planned-split", "", RAMP),
    ("ramp-aa-daily", "", {"aa": "inconclusive - .* not significant.$"}),
    ("arm-added-late", "", {"search-box": "review .*after day 7"}),
    (
        "odd-split-unwarned-while-running",
        "",
        {"gift-form": "review .*42,000 users in control against 39,200"},
    ),
    (
        "odd-split-unwarned-while-running",
        "constants = { planned_split = 0.483 }\n",
        {"gift-form": "ship"},
    ),
    ("primary-swapped-mid-run", "", {"wish-heart": "review .*saves was not among its claims"}),
    (
        "restart-keeps-old-plan",
        "",
        {"gift-form": "inconclusive", "gift-form (run 2)": "running - .* on day 3 of 14"},
    ),
    ("paused-plan-runs-out", "", {"new-cart": "running - Paused on day 4 of 14.* do not count"}),
    ("role-conflict", "", {"pay": "ship", "rank": "ship"}),
    ("is-primary-flag", "", {"share-cta": "review .*shares got worse", "faq-link": "inconclusive"}),
    ("secondary-harm-unmentioned", "", {"plan-page": "ship .*revenue_per_user is down 20%"}),
    (
        "do-no-harm",
        NO_HARM,
        dict.fromkeys(("mig-as-primary", "mig-as-guardrail", "mig-small-loss"), "ship .*no harm"),
    ),
    ("do-no-harm-running", NO_HARM, {"migration": "ship .*no harm"}),
    ("daily-counts-advice-decides-early", "", ALL_DAYS),
    ("daily-counts-advice-drops-days", "cumulative = false\n", ALL_DAYS),
    (
        "daily-counts-advice-drops-days",
        "",
        {"signup_steps": "running check_data .*set `cumulative = false`"},
    ),
    (
        "extension",
        "cumulative = false\n",
        {"ext": "review .*Remove `cumulative = false`"},
    ),
]


@pytest.mark.parametrize(("name", "keys", "expected"), CASES, ids=[case[0] for case in CASES])
def test_each_case_gets_its_answer(tmp_path, name, keys, expected):
    assert_match(answers(copy_of(name, tmp_path, keys)), expected)


def test_one_that_reopens_with_a_harm_is_told_to_stop(tmp_path):
    found = answers(copy_of("reopened-harm-shown-as-zero", tmp_path), "2026-03-10")
    assert_match(found, {"tour-v2": "running stop_harm .* down 25% on day 8"})


@pytest.mark.parametrize(
    ("name", "nights"),
    [
        (
            "extension",
            {
                "2025-03-15": {"ext": "running - .*day 13 of 14"},
                "2025-03-16": {"ext": "running extend .*14 more days"},
                "2025-03-30": {"ext": "ship"},
            },
        ),
        (
            "relaunch-same-id",
            {
                "2025-03-05": {"pay": "running stop_harm"},
                "2025-03-15": {"pay": "roll_back", "pay (run 2)": r"running - .*\+8% on day 4 of"},
                "2025-03-25": {"pay": "roll_back", "pay (run 2)": "ship"},
            },
        ),
    ],
)
def test_each_night_of_a_case_gets_its_answer(tmp_path, name, nights):
    project, later = copy_of(name, tmp_path), sorted((tmp_path / "later").iterdir())
    for as_of, expected in nights.items():
        assert_match(answers(project, as_of), expected)
        if later:
            shutil.move(later.pop(0), tmp_path / "inbox")
    assert project.command("verify").exit_code == 0
