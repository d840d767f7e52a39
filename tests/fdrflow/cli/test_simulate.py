"""`fdrflow simulate`"""

import csv
import json
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from PIL import Image, ImageColor
from pypdf import PdfReader

import fdrcore
from fdrcore.companies import BASELINES, Company, Plan, Scenario, compare
from fdrcore.performance import Estimate
from fdrflow.studies.plot import figure
from tests.support.project import fdrflow

SMALL = ("simulate", "--nights", 15, "--trials", 12, "--workers", 1)


def test_prints_what_the_library_measures():
    options = (
        "--procedure step-down-investing --procedure saffron --set lam=0.3 --alpha 0.1 --seed 7 "
        "--per-night 4 --real-share 30% --harmful-share 20% --effect 3 --arms 2 --correlation 0.5 "
        "--planned-days 10 --min-days 3 --no-extend --unit experiment"
    )
    result = fdrflow(*SMALL, *options.split(), "--format", "json")

    shape = {"real_share": 0.3, "harmful_share": 0.2, "effect": 3, "arms": 2, "correlation": 0.5}
    company = Company(Scenario(nights=15, per_night=4, **shape), Plan(10, 3, extend=False))
    procedures = [
        fdrcore.create("step-down-investing", alpha=0.1, max_p=0.05),
        fdrcore.create("saffron", alpha=0.1, lam=0.3, max_p=0.05),
    ]
    expected = compare([*procedures, *BASELINES], company, alpha=0.1, trials=12, seed=7, workers=1)
    rows = json.loads(result.stdout)
    assert [row["procedure"] for row in rows] == list(expected)
    for row, record in zip(rows, expected.values(), strict=True):
        for name in ("fdr", "mfdr", "power", "discoveries"):
            assert (row[name], row[f"{name}_se"]) == getattr(record.performance, name)
        for name in ("real_wins", "false_ships", "traffic"):
            assert (row[name], row[f"{name}_se"]) == getattr(record, name)
    headline = result.stderr.splitlines()[0]
    assert f"ships {rows[0]['real_wins']:.1f} real wins" in headline
    assert f"p ≤ 0.1 gives {rows[2]['real_wins']:.1f} and {rows[2]['false_ships']:.1f}" in headline


def test_every_procedure_runs_even_where_some_trials_have_no_experiment():
    options = ("--nights", 3, "--per-night", 0.3, "--real-share", 1, "--effect", 30)
    result = fdrflow(*SMALL, *options, "--procedure", ",".join(fdrcore.names()), "--format", "json")
    rows = {row["procedure"]: row for row in json.loads(result.stdout)}
    assert rows.keys() == {*fdrcore.names(), *BASELINES}
    assert rows["e-lond"]["power"] == rows["step-down-investing"]["power"] == 1


def test_the_table_has_errors_and_is_the_same_on_more_workers():
    result = fdrflow(*SMALL)
    assert result.stdout.count("±") == 10 * 5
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
        return SimpleNamespace(power_by_night=curve, fdr_by_night=curve)

    power, false_ships = figure({"a": flat(0.05), "b": flat(0.3)}, 0.05, "").axes
    assert [set(line.get_ydata()) for line in power.lines] == [{0.05}, {0.3}]
    heights = {line.get_label(): set(line.get_ydata()) for line in false_ships.lines}
    assert heights == {"a": {0.05}, "b": {0.3}, "alpha = 0.05": {0.05}}
    ticks = {tick.get_text(): tick.get_position()[1] for tick in false_ships.get_yticklabels()}
    assert (ticks["0.05"], ticks["0.3"]) == pytest.approx((0.05, 0.3))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--real-share", "10"], "must be from 0 to 1"),
        (["--real-share", "few"], "is not a number"),
        (["--correlation", "0.5"], "Set arms to 2 or more"),
        (["--trials", "1"], "trials must be a whole number, 2 or more"),
        (["--planned-days", "0"], "planned_days must be a whole number"),
        (["--nights", "9999999"], "Simulate fewer nights"),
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
