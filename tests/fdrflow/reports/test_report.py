"""The report, in real browsers."""

import re
from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

import fdrflow
from tests.support.browser import NO_BROWSER, launch
from tests.support.project import INBOX, Project, row, synthetic_rows
from tests.support.project import fdrflow as command

pytestmark = pytest.mark.ledger_only

HOSTILE = '</script><img src=x onerror="window.hit=1"><a href="https://example.com">x</a>'
PATIENCE = 120_000
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def playwright():
    with sync_playwright() as started:
        yield started


@pytest.fixture(scope="module")
def chromium(playwright):
    return launch(playwright) or pytest.skip(NO_BROWSER)


@pytest.fixture(
    scope="module", params=["chromium", pytest.param("firefox", marks=pytest.mark.slow)]
)
def browser(request, playwright):
    if request.param == "chromium":
        return request.getfixturevalue("chromium")
    return launch(playwright, "firefox") or pytest.skip(NO_BROWSER)


def written(project):
    assert project.command("report", "--out", project.folder / "report.html").exit_code == 0
    return project


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("sample"))
    project.path.unlink()
    assert command("init", project.folder).exit_code == 0
    project.night()
    return written(project)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("report"))
    project.configure(
        'allow_new_families = true\n[families.family-0]\ndirections = "separate"\n'
        'procedure = "step-down-investing"'
    )
    rows = [
        *synthetic_rows(300),
        row(HOSTILE, 1e-9, family=HOSTILE, team=HOSTILE, metric=HOSTILE, effect=1),
        row("bad", HOSTILE, family=HOSTILE),
        row("zero", 0, family="family-1", effect=1),
        *(row(f"broken-{n}", 7, family="family-2") for n in range(124)),
        *(row(f"win-{n}", 1e-12, family="rich", effect=2.22e7) for n in range(116)),
    ]
    project.write([*rows, row("corrected", 1e-12, family="rich", effect=1)])
    project.night("2024-03-06")
    project.command("restart", "family-1", "--reason", HOSTILE)
    project.write([*rows, row("corrected", 0.62, family="rich", effect=1)])
    project.night()
    return written(project)


@contextmanager
def opened(browser, project, viewport=DESKTOP, **options):
    """Open the report offline. It must raise no error and ask for nothing."""
    address = (project.folder / "report.html").as_uri()
    context = browser.new_context(offline=True, viewport=viewport, **options)
    context.set_default_timeout(PATIENCE)
    page, faults, requests = context.new_page(), [], set()
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: requests.add(request.url.partition("#")[0]))
    page.goto(address)
    page.wait_for_selector("#page[data-showing]", state="attached")
    yield page
    assert (faults, requests - {address, "data:,"}) == ([], set())
    context.close()


def choose(page, family):
    page.select_option("#family", label=family)
    expect(page.locator("#page")).to_have_attribute("data-showing", family)


def names(page):
    return page.locator("#all tbody summary b").all_inner_texts()


def found(page, text):
    page.fill("#search", text)
    return page.locator("#all tbody .badge").all_inner_texts()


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


def test_a_familys_charts_show_its_decisions(chromium, busy):
    theirs = [one for one in busy.decisions() if one["family"] == "family-1"]
    with opened(chromium, busy) as page:
        choose(page, "family-1")
        assert page.locator("#charts figure:visible").count() == 4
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


def test_a_chart_zooms_and_its_keys_hide_series(chromium, busy):
    with opened(chromium, busy) as page:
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


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_it_opens_on_what_needs_a_person_and_is_accessible(browser, sample, viewport):
    with opened(browser, sample, viewport) as page:
        groups = page.locator("#groups > .card").evaluate_all("all => all.map(one => one.id)")
        assert groups == ["stop_harm", "check_data", "stop_futile", "roll_back", "review", "ship"]
        first = page.locator("#groups summary b").first
        assert first.inner_text() == "sticky-header"
        assert first.bounding_box()["y"] < viewport["height"]
        assert "new-wallet" in page.inner_text("#running")
        assert "conversion" in page.inner_text("#worth")

        page.click("#running summary")
        expect(page.locator('#running [data-series="Needed to ship"] path')).to_have_count(1)
        assert "margin +2%" in page.inner_text("#running .arms")
        assert page.locator("#running .arms .margin").count() == 1
        choose(page, "sample-checkout")
        assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
        audit = Axe().run(page)
        assert audit.violations_count == 0, audit.generate_report()


def test_a_dark_scheme_is_dark_and_accessible(playwright, browser, sample):
    is_firefox = browser.browser_type.name == "firefox"
    dark = launch(playwright, "firefox", dark=True) if is_firefox else browser
    with opened(dark, sample, color_scheme="dark") as page:
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        assert max(map(int, re.findall(r"\d+", colour))) < 50
        audit = Axe().run(page)
        assert audit.violations_count == 0, audit.generate_report()


def test_a_corrected_ship_is_flagged_and_found_under_review(browser, busy):
    with opened(browser, busy) as page:
        assert "corrected" in page.inner_text("#reconsider")
        page.select_option("#verdict", "review")
        assert found(page, "corrected") == ["◆Reconsider"]
        assert "outside the filters" not in page.inner_text("#all .count")


def test_a_view_is_sorted_filtered_paged_and_shared(browser, busy):
    red = {one["experiment_id"] for one in busy.listed("experiments", "--team", "red")}
    with opened(browser, busy) as page:
        page.select_option("#team", label="red")
        page.click("#all th >> text=Experiment")
        assert names(page) == sorted(red, key=lambda name: int(name[3:]))[:25]
        page.click("#all th >> text=Experiment")
        page.select_option("#verdict", "inconclusive")
        page.fill("#search", "E0-")
        page.click("#all .pager >> text=Next")
        assert page.evaluate("document.activeElement.tagName") == "TABLE"
        assert 0 <= page.locator("#all table").bounding_box()["y"] < 100
        shown = names(page)
        assert page.inner_text("#all .count").startswith("26–50 of")

        page.reload()
        expect(page.locator("#all tbody summary b")).to_have_text(shown)
        assert page.input_value("#search") == "E0-"


def test_a_printed_list_names_its_filter(chromium, busy):
    with opened(chromium, busy) as page:
        page.select_option("#team", label="red")
        page.emulate_media(media="print")
        shown = page.evaluate(
            "getComputedStyle(document.getElementById('all'), '::before').content"
        )
        assert "Filtered by team red" in shown


def test_a_search_finds_any_experiment_with_its_state(browser, project):
    project.configure("allow_new_families = true")
    project.write([row("undone", 1e-9, effect=1, family="a")], "undone.csv")
    project.night("2024-03-02")
    (project.folder / "inbox" / "undone.csv").unlink()
    assert project.command("undo", "last", "--reason", HOSTILE).exit_code == 0
    project.write(
        [
            row("held", 7, family="a"),
            row("pending", day=9, family="a"),
            row("elsewhere", day=3, family="b", team="Payments"),
        ]
    )
    project.night("2024-03-05")
    with opened(browser, written(project)) as page:
        choose(page, "a")
        states = [found(page, text) for text in ("held", "pending", "undone", "payments", "nil")]
        assert states == [["!Quarantined"], ["…Waiting"], ["×Taken back"], ["•Inconclusive"], []]
        assert re.search(
            "undone.*decided as ship.*</script>", page.inner_text("#retractions"), re.S
        )


def test_every_row_to_fix_is_listed_with_what_to_do(browser, busy):
    with opened(browser, busy) as page:
        page.click("text=125 rows to fix")
        expect(page.locator("#quarantine")).to_be_in_viewport()
        assert page.locator("#quarantine tbody tr").count() == 125
        assert "Correct each row" in page.inner_text("#quarantine")


def test_many_ships_and_large_sums_stay_readable_on_a_phone(browser, busy):
    with opened(browser, busy, PHONE) as page:
        choose(page, "rich")
        assert page.inner_text("#ship > a") == "All 116"
        assert "+22.2M" in page.inner_text("#all")
        for family in ("rich", "family-0", HOSTILE):
            choose(page, family)
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            ends = page.locator(
                '#p-values text[text-anchor="middle"]:not([transform])'
            ).evaluate_all(
                "all => all.map(one => one.getBBox()).flatMap(box => [box.x, box.x + box.width])"
            )
            assert ends and ends == sorted(ends)


def test_a_charts_values_are_read_with_the_keyboard(browser, busy):
    with opened(browser, busy) as page:
        choose(page, "family-1")
        page.focus("#histogram .plot > svg")
        page.keyboard.press("ArrowRight")
        assert page.inner_text("#histogram .tip").startswith("p from 0 to 0.05: ")
        page.keyboard.press("End")
        assert page.inner_text("#histogram .tip").startswith("p from 0.95 to 1: ")


def test_dates_are_those_that_the_source_gave(chromium, project):
    project.configure('timezone = "Asia/Tokyo"')
    rows = [row("a", completed_at="2024-12-19")]
    project.write(rows)
    project.night()
    project.write([*rows, row("late", completed_at="2024-12-01")])
    project.night()
    with opened(chromium, written(project)) as page:
        dates = page.locator('#all td[data-title="Date"]').all_inner_texts()
        assert dates == ["2024-12-19", "2024-12-01"]


def test_separate_directions_are_drawn(chromium, busy):
    theirs = [one for one in busy.decisions() if one["family"] == "family-0"]
    with opened(chromium, busy) as page:
        choose(page, "family-0")
        for side, direction in (("improvements", "better"), ("harms", "worse")):
            made = [one["discovery"] for one in theirs if one["direction"] == direction]
            record = f"{side} has made {sum(made)} discoveries in {len(made)} tests"
            assert record in page.inner_text("#outlook")
            assert len(marks(page, "p-values", f"Threshold for {side}")) == 1
        assert "Harms: " in tip(page, "budget")


def test_registrations_are_listed(chromium, project):
    project.configure('[defaults]\nregister = true\nprocedure = "saffron-star"')
    told = fdrflow.Project(project.path).register("default", "open", as_of="2024-03-01")
    with opened(chromium, written(project)) as page:
        listed = page.inner_text("#registrations")
        assert f"fixed at {told.threshold:.3g}. Its result has been overdue" in listed


def test_names_stay_text(browser, busy):
    with opened(browser, busy) as page:
        page.click("#families a >> nth=0")
        expect(page.locator("#page")).to_have_attribute("data-showing", HOSTILE)
        page.click("#ship summary")
        for place in ("#all", "#worth", "#ship .arms"):
            expect(page.locator(place)).to_contain_text(HOSTILE)
        assert "</script><img" in page.inner_text("#quarantine")
        assert page.evaluate("[window.hit, document.querySelectorAll('img').length]") == [None, 0]


def test_an_empty_report_gives_the_cause_and_the_next_step(chromium, project):
    with opened(chromium, written(project)) as page:
        assert "No run has happened yet" in page.inner_text("#alerts")
    project.configure(sources=INBOX.replace("inbox", "inbox/*.tsv"))
    project.night()
    with opened(chromium, written(project)) as page:
        assert "no file matches 'inbox/*.tsv'" in page.inner_text("#alerts")


@pytest.mark.slow
def test_10_000_experiments_stay_a_small_page_that_can_be_searched(browser, project):
    project.write(synthetic_rows(10_000, families=1, days=700))
    project.night()
    with opened(browser, written(project), PHONE) as page:
        expect(page.locator("#all .count")).to_have_text("1–25 of 10,000")
        assert page.evaluate("document.querySelectorAll('*').length") < 2_000
        assert len(found(page, "e0-9999")) == 1
    assert (project.folder / "report.html").stat().st_size < 1e6
