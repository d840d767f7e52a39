"""The report, in a real browser."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import fdrflow
from tests.support.browser import NO_BROWSER, chromium_path
from tests.support.project import Project, row, synthetic_rows

pytestmark = pytest.mark.ledger_only

HOSTILE = '</script><img src=x onerror="window.hit=1"><a href="https://example.com">x</a>'
PATIENCE = 120_000
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        if (path := chromium_path(playwright)) is None:
            pytest.skip(NO_BROWSER)
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("report"))
    project.configure(
        'allow_new_families = true\n[families.family-0]\ndirections = "separate"\n'
        'procedure = "step-down-investing"'
    )
    hostile = [
        row(HOSTILE, 1e-9, family=HOSTILE, team=HOSTILE, metric=HOSTILE, effect=1),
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


def series(page, chart, name):
    return page.locator(f'#{chart} .plot [data-series="{name}"] path')


def marks(page, chart, name):
    """Return where a series has marks, in pixels from the chart's corner."""
    path = series(page, chart, name).get_attribute("d")
    return [(float(x), float(y)) for x, y in re.findall(r"M(\S+) ([\d.]+)", path)]


def tip(page, chart, x=None, y=100):
    """Point at a place in a chart, by default near its right edge, and read the tip."""
    plot = page.locator(f"#{chart} .plot")
    plot.hover(position={"x": x or plot.bounding_box()["width"] - 12, "y": y})
    return plot.locator(".tip").inner_text()


def test_a_familys_charts_show_its_decisions(browser, busy):
    theirs = [one for one in busy.decisions() if one["family"] == "family-1"]
    with opened(browser, busy) as page:
        assert page.inner_text(".tiles b >> nth=0") == "302"
        choose(page, "family-1")
        assert page.locator("#charts figure:visible").count() == 7
        kinds = ("Ship", "Roll back", "Review", "Near miss", "Inconclusive")
        drawn = {name: marks(page, "p-values", name) for name in kinds}
        assert sum(map(len, drawn.values())) == len(theirs)
        assert len(drawn["Ship"]) == sum(one["verdict"] == "ship" for one in theirs)
        [(_, alpha)] = marks(page, "p-values", "Alpha 0.05")
        assert (
            max(y for _, y in drawn["Inconclusive"]) < alpha < min(y for _, y in drawn["Near miss"])
        )
        assert tip(page, "cumulative").splitlines()[1:] == [
            f"Discoveries: {sum(one['discovery'] for one in theirs)}",
            f"Uncorrected testing: {sum(one['p_value'] <= 0.05 for one in theirs)}",
        ]
        last_bin = sum(one["p_value"] > 0.95 for one in theirs)
        assert tip(page, "histogram") == f"p from 0.95 to 1: {last_bin}"
        budget = busy.listed("status")["families"][2]["budget"]
        assert float(tip(page, "budget").split()[-1]) == float(f"{budget:.3g}")
        assert "restart" in page.inner_text("#budget")
        assert "Since the restart the family has made" in page.inner_text("#outlook")


def test_a_chart_zooms_and_its_keys_hide_series(browser, busy):
    with opened(browser, busy) as page:
        choose(page, "family-1")
        whole, plot = marks(page, "p-values", "Inconclusive"), page.locator("#p-values .plot")
        plot.drag_to(plot, source_position={"x": 300, "y": 99}, target_position={"x": 600, "y": 99})
        # The path of a dot begins at its left edge.
        inside = sum(300 <= x + 3.3 <= 600 for x, _ in whole)
        assert 0 < len(marks(page, "p-values", "Inconclusive")) == inside < len(whole)
        plot.dblclick()
        assert marks(page, "p-values", "Inconclusive") == whole
        page.click("#p-values .legend >> text=Inconclusive")
        assert series(page, "p-values", "Inconclusive").count() == 0


def test_separate_directions_and_the_worth_of_the_ships_are_shown(browser, busy):
    theirs = [one for one in busy.decisions() if one["family"] == "family-0"]
    ships = [one for one in theirs if one["verdict"] == "ship"]
    [impact] = busy.listed("impact", "--family", "family-0")
    measured, adjusted = (f"{impact[name]:+.3g}" for name in ("effect_sum", "adjusted_sum"))
    with opened(browser, busy) as page:
        choose(page, "family-0")
        for side, direction in (("improvements", "better"), ("harms", "worse")):
            found = [one["discovery"] for one in theirs if one["direction"] == direction]
            record = f"{side} has made {sum(found)} discoveries in {len(found)} tests"
            assert record in page.inner_text("#outlook")
            assert len(marks(page, "p-values", f"Threshold for {side}")) == 1
        assert "Harms: " in tip(page, "budget")
        assert page.locator("#sum b").all_inner_texts() == [measured, adjusted]
        assert tip(page, "running-sum").endswith(f"Measured: {measured}\nAdjusted: {adjusted}")
        for name in ("Measured", "Adjusted", "Interval"):
            assert len(marks(page, "effects", name)) == len(ships)
        page.select_option("#kind", label="Ship")
        page.fill("#search", ships[-1]["experiment_id"])
        interval = "{effect_low:+.3g} to {effect_high:+.3g}".format(**ships[-1])
        expect(page.locator("#rows")).to_contain_text(interval)


def test_registrations_and_retractions_are_listed(browser, project):
    project.configure('[defaults]\nregister = true\nprocedure = "saffron-star"')
    front = fdrflow.Project(project.path)
    told = [front.register("default", name, as_of="2024-03-01") for name in ("wrong", "open")]
    project.write([row("wrong", 1e-9, day=2, effect=1)])
    project.night("2024-03-04")
    assert project.command("undo", "last", "--reason", HOSTILE).exit_code == 0
    with opened(browser, project) as page:
        assert re.search("wrong.*decided as ship.*</script>", page.inner_text("#retractions"))
        listed = page.inner_text("#registrations li:has-text('open')")
        assert f"fixed at {told[1].threshold:.3g}. Its result has been overdue" in listed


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
        assert HOSTILE in page.inner_text("#sum")
        assert "too few results" in page.inner_text("#sum")
        assert HOSTILE in tip(page, "p-values", *marks(page, "p-values", "Ship")[0])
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
        assert page.evaluate("document.querySelectorAll('*').length") < 2_000
        page.fill("#search", "e0-99999")
        expect(page.locator("#rows tr")).to_have_count(1)
    assert (project.folder / "report.html").stat().st_size < 5e6
