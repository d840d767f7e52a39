"""The report, in a real browser."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.project import Project, row, synthetic_rows

HOSTILE = '</script><img src=x onerror="window.hit=1"><a href="https://example.com">x</a>'
PATIENCE = 120_000
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("report"))
    hostile = [
        row(HOSTILE, 1e-9, family=HOSTILE, team=HOSTILE),
        row("bad", HOSTILE, family=HOSTILE),
    ]
    project.write([*synthetic_rows(300), *hostile, row("zero", 0, family="family-1", effect=1)])
    project.night("2024-03-06")
    project.command("restart", "family-1", "--reason", HOSTILE)
    project.night()
    return project


@contextmanager
def opened(browser, project, **device):
    """Open the report offline. It must raise no error and ask for nothing."""
    path = project.folder / "report.html"
    assert project.command("report", "--out", path).exit_code == 0
    context = browser.new_context(offline=True, **device)
    context.set_default_timeout(PATIENCE)
    page, faults, requests = context.new_page(), [], []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    page.wait_for_selector("#explorer[data-showing]")
    yield page
    assert (faults, requests) == ([], [path.as_uri()])
    context.close()


def choose(page, family):
    page.select_option("#family", label=family)
    expect(page.locator("#explorer")).to_have_attribute("data-showing", family)


def traces(page, chart):
    found = page.evaluate(f"document.querySelector('#{chart} .plot').data")
    return {trace.get("name"): trace for trace in found}


def test_a_familys_charts_show_its_decisions(browser, busy):
    theirs = [one for one in busy.decisions() if one["family"] == "family-1"]
    with opened(browser, busy) as page:
        assert page.inner_text(".tiles b >> nth=0") == "302"
        choose(page, "family-1")
        assert page.locator("#charts figure:visible").count() == 5
        assert page.evaluate("document.querySelector('#p-values .plot').layout.yaxis.type") == "log"
        marks = {name: t for name, t in traces(page, "p-values").items() if t["mode"] == "markers"}
        assert page.locator("#p-values .scatterlayer .point").count() == len(theirs)
        assert len(marks["Ship"]["x"]) == sum(one["verdict"] == "ship" for one in theirs)
        assert len({trace["marker"]["symbol"] for trace in marks.values()}) == len(marks) > 2
        totals = {name: trace["y"][-1] for name, trace in traces(page, "cumulative").items()}
        assert totals == {
            "Discoveries": sum(one["discovery"] for one in theirs),
            "Uncorrected testing": sum(one["p_value"] <= 0.05 for one in theirs),
        }
        assert sum(traces(page, "histogram")[None]["y"]) == len(theirs)
        budget = busy.listed("status")["families"][2]["budget"]
        assert traces(page, "budget")[None]["y"][-1] == pytest.approx(budget, rel=1e-5)
        assert "restart" in page.inner_text("#budget")


def test_decisions_can_be_searched_filtered_and_paged(browser, busy):
    red = [one for one in busy.decisions() if one["team"] == "red"]
    with opened(browser, busy) as page:
        page.select_option("#team", label="red")
        page.click("#older")
        expect(page.locator("#count")).to_have_text(f"26–50 of {len(red)}")
        page.select_option("#kind", label="Near miss")
        near = [one for one in red if one["p_value"] <= 0.05 and not one["discovery"]]
        expect(page.locator("#rows tr")).to_have_count(len(near))
        page.fill("#search", near[-1]["experiment_id"].upper())
        expect(page.locator("#rows")).to_contain_text(
            f"p = {near[-1]['p_value']:.3g}, above the threshold"
        )
        page.fill("#search", "nothing like this")
        expect(page.locator("#count")).to_have_text("No decision matches.")


def test_names_stay_text(browser, busy):
    with opened(browser, busy) as page:
        page.click("#families a >> nth=0")
        expect(page.locator("#explorer")).to_have_attribute("data-showing", HOSTILE)
        assert HOSTILE in page.inner_text("#rows")
        assert "</script><img" in page.inner_text("#quarantine")
        page.evaluate(
            "Plotly.Fx.hover(document.querySelector('#p-values .plot'), "
            "[{curveNumber: 0, pointNumber: 0}])"
        )
        expect(page.locator("#p-values .hovertext")).to_contain_text(
            '<a href="https://example.com">'
        )
        assert page.evaluate(
            "[window.hit, document.querySelectorAll('img, #explorer a').length]"
        ) == [None, 0]


def test_it_fits_a_phone(browser, busy):
    with opened(browser, busy, **PHONE) as page:
        for family in ("family-0", HOSTILE):
            choose(page, family)
            assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_an_empty_ledger_gives_a_page_that_says_so(browser, project):
    with opened(browser, project) as page:
        assert "Nothing has been decided yet" in page.inner_text("#overview")


@pytest.mark.slow
def test_100_000_decisions_stay_a_small_page_that_can_be_searched(browser, project):
    project.write(synthetic_rows(100_000, families=1, days=700))
    project.night()
    with opened(browser, project, **PHONE) as page:
        expect(page.locator("#count")).to_have_text("1–25 of 100,000")
        assert page.evaluate("document.querySelectorAll('*').length") < 12_000
        page.fill("#search", "e0-99999")
        expect(page.locator("#rows tr")).to_have_count(1)
    assert (project.folder / "report.html").stat().st_size < 20e6
