import re

import numpy as np
import pytest

from benchmarks.papers.__main__ import SECTIONS, main
from benchmarks.papers.trials import mean, sweep


@pytest.mark.slow
@pytest.mark.release
def test_a_quick_run_writes_every_section_and_one_can_be_rerun_alone(tmp_path):
    path = tmp_path / "README.md"
    main(["--quick", "--out", str(tmp_path)])
    page = path.read_text(encoding="utf-8")
    assert re.findall(r"<!-- section: (\S+) -->", page) == list(SECTIONS)
    images = re.findall(r"!\[.*\]\((.*)\)", page)
    assert {tmp_path / image for image in images} == set((tmp_path / "figures").iterdir())
    # With no rewards, a constant allocation runs exactly ten tests, here as in the paper.
    assert "| Alpha-spending | 10.000 ± 0.000 [10.000] |" in page

    path.write_text(page.replace("## JM, table 1", "stale").replace("## FS", "kept"), "utf-8")
    main(["jm-table", "--quick", "--out", str(tmp_path)])
    timing = re.compile(r"\d+\sCPU-seconds")
    assert timing.sub("", path.read_text("utf-8")) == timing.sub("", page.replace("## FS", "kept"))


def test_an_unknown_section_is_refused_before_anything_is_written(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["jm", "--out", str(tmp_path)])
    assert "unknown section 'jm'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_sweep_scores_discoveries_against_the_truth():
    stream = np.array([0.0, 0.0, 0.0, 1.0, 1.0]), np.array([True, True, False, True, True])
    counts = sweep({"rule": lambda p: p < 0.5}, lambda share: stream, [0.1], trials=1)["rule"]
    assert (counts.fdp.item(), counts.power.item()) == (1 / 3, 1 / 2)


def test_a_mean_leaves_out_the_trials_with_nothing_to_measure():
    estimate = mean(np.array([1.0, np.nan, 3.0]))
    assert (estimate.value, estimate.error) == (2, 1)
