"""The pacing benchmark runs, and keeps what it did not measure again."""

import numpy as np
import pytest

from benchmarks.pacing.__main__ import main
from benchmarks.pacing.error_rates import excesses
from benchmarks.pacing.monotonicity import later_gains
from fdrcore.simulation import Scenario, simulate


def headings(page):
    return [line[3:] for line in page.read_text("utf-8").splitlines() if line.startswith("## ")]


@pytest.mark.slow
@pytest.mark.release
def test_a_quick_run_writes_every_section_and_a_single_one_keeps_the_rest(tmp_path):
    page, archive = tmp_path / "docs" / "pacing.md", tmp_path / "archive.csv"
    archive.write_text(
        "experiment_id,completed_at,p_value\n"
        "b,2014-01-02T10:00:00Z,0.04\na,2014-01-01T10:00:00Z,1e-9\nc,2014-01-02T11:00:00Z,\n"
    )
    quick = ["--quick", "--workers", "1", "--out", str(page)]

    main(quick)
    simulated = page.read_text("utf-8")
    assert headings(page) == [
        "Power",
        "Small families",
        "False discovery rate",
        "Power of the adaptive rules",
        "False discovery rate of the paced rules",
        "Correlated arms under the paced rules",
        "Monotonicity",
    ]

    main([*quick, "--only", "upworthy", "short", "--upworthy", str(archive)])
    before, after = page.read_text("utf-8").split("\n## Upworthy\n")
    assert before == simulated
    assert "| paced-batch-bh | 1 | 0 | 0.0000 |" in after
    assert "| uncorrected | 2 | 0 | 0.0400 |" in after


def test_a_quick_run_will_not_replace_the_published_page(capsys):
    with pytest.raises(SystemExit):
        main(["--quick"])
    assert "--quick needs --out" in capsys.readouterr().err


def test_the_page_names_a_setting_whose_rate_is_too_high():
    names = ["uncorrected", "step-down-investing"]
    results = simulate(names, Scenario(nights=20, real_share=0), trials=100, workers=1)
    assert excesses(results).endswith("above alpha with uncorrected.")


def test_the_monotonicity_check_counts_only_later_discoveries():
    batches = [np.array([p]) for p in (0.9, 0.9, 0.01, 0.9)]
    assert later_gains("batch-bh", batches, night=1, position=0).tolist() == [1, 1]
