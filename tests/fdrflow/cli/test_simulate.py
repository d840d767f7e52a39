"""`fdrflow simulate`"""

import csv
import json
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from PIL import Image, ImageColor
from pypdf import PdfReader

import fdrcore
from fdrcore.performance import Estimate
from fdrcore.simulation import BASELINES, Scenario, simulate
from fdrflow.studies.plot import figure
from tests.support.project import fdrflow

SMALL = ("simulate", "--nights", 15, "--trials", 12, "--workers", 1)


def test_prints_what_the_library_measures():
    options = (
        "--procedure saffron --procedure lond --set lam=0.3 --alpha 0.1 --per-night 4 --seed 7 "
        "--real-share 30% --effect 3 --arms 2 --correlation 0.5 --combine simes --one-sided"
    )
    result = fdrflow(*SMALL, *options.split(), "--format", "json")

    shape = {"arms": 2, "correlation": 0.5, "combine": "simes", "one_sided": True}
    scenario = Scenario(nights=15, per_night=4, real_share=0.3, effect=3, **shape)
    procedures = [fdrcore.create("saffron", alpha=0.1, lam=0.3), "lond", *BASELINES]
    expected = simulate(procedures, scenario, alpha=0.1, trials=12, seed=7, workers=1)
    rows = json.loads(result.stdout)
    assert [row["procedure"] for row in rows] == list(expected)
    for row in rows:
        for name in ("fdr", "mfdr", "power", "discoveries"):
            assert (row[name], row[f"{name}_se"]) == getattr(expected[row["procedure"]], name)


@pytest.mark.parametrize("how", [["--directions", "separate"], ["--set", "directions=separate"]])
def test_reports_the_false_share_of_ships_where_some_changes_harm(how):
    options = ("--procedure", "lond", "--harmful-share", "30%", "--format", "json")
    rows = json.loads(fdrflow(*SMALL, *options, *how).stdout)
    scenario = Scenario(nights=15, harmful_share=0.3, directions="separate")
    expected = simulate(["lond", *BASELINES], scenario, trials=12, workers=1)
    for row, result in zip(rows, expected.values(), strict=True):
        assert (row["ship_fdr"], row["ship_fdr_se"]) == result.ships.fdr
        assert (row["ship_power"], row["power"]) == (result.ships.power.value, result.power.value)


def test_the_table_has_errors_and_is_the_same_on_more_workers():
    result = fdrflow(*SMALL)
    assert result.stdout.count("±") == 9 * 5
    assert "12 trials of 15 nights" in result.stderr
    assert fdrflow(*SMALL, "--workers", 2).stdout == result.stdout


def test_there_is_no_power_without_real_effects():
    nothing_real = (*SMALL, "--real-share", 0)
    assert "power" not in fdrflow(*nothing_real).stdout
    rows = csv.DictReader(fdrflow(*nothing_real, "--format", "csv").stdout.splitlines())
    assert {(row["power"], row["power_se"]) for row in rows} == {("", "")}


def test_shows_progress_on_a_terminal(monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "12 of 12 trials" in fdrflow(*SMALL).stderr


def test_draws_every_procedure(tmp_path):
    plot = tmp_path / "power.svg"
    assert fdrflow(*SMALL, "--procedure", "addis", "--plot", plot).exit_code == 0
    assert {"addis", *BASELINES} <= set(ElementTree.parse(plot).getroot().itertext())


def test_a_pdf_has_the_names_and_a_png_the_curves(tmp_path):
    pdf, png = tmp_path / "power.pdf", tmp_path / "power.PNG"
    for plot in (pdf, png):
        assert fdrflow(*SMALL, "--procedure", "addis", "--plot", plot).exit_code == 0
    [page] = PdfReader(pdf, strict=True).pages
    assert all(name in page.extract_text() for name in ("addis", *BASELINES))
    with Image.open(png) as image:
        assert ImageColor.getrgb("#1f77b4") in {rgba[:3] for _, rgba in image.getcolors(2**24)}


def test_the_line_for_alpha_and_each_curve_stand_where_the_axis_says():
    def flat(share):
        curve = (Estimate(share, 0.0),) * 3
        return SimpleNamespace(power_by_night=curve, fdr_by_night=curve, ships=None)

    power, *rates = figure({"a": flat(0.05), "b": flat(0.3)}, 0.05, "").axes
    assert [set(line.get_ydata()) for line in power.lines] == [{0.05}, {0.3}]
    for panel in rates:
        heights = {line.get_label(): set(line.get_ydata()) for line in panel.lines}
        assert heights == {"a": {0.05}, "b": {0.3}, "alpha = 0.05": {0.05}}
        ticks = {one.get_text(): one.get_position()[1] for one in panel.get_yticklabels()}
        assert (ticks["0.05"], ticks["0.3"]) == pytest.approx((0.05, 0.3))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--real-share", "10"], "must be from 0 to 1"),
        (["--real-share", "few"], "is not a number"),
        (["--correlation", "0.5"], "Set arms to 2 or more"),
        (["--trials", "1"], "trials must be a whole number, 2 or more"),
        (["--set", "directions=both"], "value of directions"),
        (["--directions", "separate", "--one-sided"], "need two-sided tests"),
        (["--directions", "separate", "--procedure", "e-lond"], "cannot keep a budget for each"),
        (["--harmful-share", "95%"], "add up to more than 1"),
        (["--alpha", "5"], "alpha"),
        (["--set", "batch=week"], "no procedure has a parameter 'batch'"),
        (["--plot", "power.txt"], "must end in"),
        (["--plot", "nowhere/power.png"], "there is no folder nowhere"),
    ],
)
def test_bad_usage_says_what_is_wrong(args, message):
    result = fdrflow(*SMALL, *args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
