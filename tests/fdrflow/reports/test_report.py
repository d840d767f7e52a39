"""The report, in real browsers."""

import math
import re
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from urllib.parse import urlencode

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from fdrflow.config.databases import open_ledger
from fdrflow.model.links import panel_link
from fdrflow.model.sentences import lift
from fdrstore.ledger import measurements, standings
from tests.support.browser import NO_BROWSER, launch
from tests.support.project import INBOX, Project, row, synthetic_rows
from tests.support.project import fdrflow as command

pytestmark = pytest.mark.ledger_only

MARKUP = '</script><img src=x onerror="window.hit=1"> [a](b) &open=c#d %41+é.'
PATIENCE = 60_000
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}
GUARDRAIL = "[metrics.load]\nhigher_is_better = false\nmargin = 2\n"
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


def quick_project(folder):
    project = Project(folder)
    project.is_quick = True
    return project


def resolve(project, name, action, *options):
    result = project.command("resolve", name, action, "--reason", MARKUP, *options)
    assert result.exit_code == 0, result.output


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo, in which a ship has been declined and a review launched."""
    project = quick_project(tmp_path_factory.mktemp("demo"))
    project.path.unlink()
    assert command("init", project.folder).exit_code == 0
    with project.path.open("a") as config:
        config.write(f'[report]\npath = "nightly.html"\nurl = "{address(project, "nightly.html")}"')
    project.night()
    resolve(project, "one-click-pay", "declined")
    resolve(project, "express-checkout", "launched")
    return written(project)


def measured(name, effect, metric="sales", **columns):
    """Return a result whose standard error is 1."""
    p_value = math.erfc(abs(effect) / math.sqrt(2))
    role = "guardrail" if metric == "load" else "primary"
    figures = {"effect": effect, "std_error": 1, "metric": metric, "role": role}
    return row(name, p_value, **{"variant": "b", "family": "shop"} | figures | columns)


def looks(name, arms, *, ends=False):
    """Return daily looks at each arm's z-scores. With `ends`, the last is a final result."""
    return [
        measured(name, z, variant=arm, family="watched", started_at="2024-03-01")
        | {"completed_at": f"2024-03-{day + 1:02}" if ends and day == len(scores) else ""}
        | {"as_of": f"2024-03-{day + 1:02}"}
        for arm, scores in arms.items()
        for day, z in enumerate(scores, 1)
    ]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    project = quick_project(tmp_path_factory.mktemp("awkward"))
    project.configure(GUARDRAIL, sources=f'{INBOX}snapshot = "as_of"\n')
    rising = [0.28 * day for day in range(1, 15)]
    rows = [
        measured(MARKUP, 9, MARKUP, family=MARKUP, team=MARKUP, variant=MARKUP),
        row("bad", MARKUP, family=MARKUP),
        *(measured("slow", 0.5), measured("slow", 30, "load")),
        *(measured("just-cleared", 7), measured("just-cleared", 0.35, "load")),
        *(measured("just-failed", 7.5), measured("just-failed", 0.36, "load")),
        *(measured("held-arm", 6.5), measured("held-arm", 0, variant="c") | {"p_value": 7}),
        measured("faster", -8, "wait", family="speed", higher_is_better=False),
        *(measured(name, 0.1, family="names") for name in ("tab", "tab-2", "a-tab", "café")),
        measured("images", 0.2, "Page Weight", family="names"),
        *(measured(f"filler-{number}", 0.01 * number + 0.01) for number in range(30)),
    ]
    rows = [result | {"as_of": "2024-03-01"} for result in rows]
    flat = dict.fromkeys("abcdefg", [0.1] * 14)
    rows += looks("eight-arms", flat | {"h": rising}, ends=True)
    rows += looks("jumpy", {"b": [0.1] * 7 + [9, 9]})
    corrected = {"as_of": "2024-03-01", "family": "fixed"}
    project.write([*rows, measured("corrected", 20, **corrected)])
    project.night("2024-03-16")
    resolve(project, "corrected", "launched")
    project.write([*rows, measured("corrected", -0.4, **corrected)])
    project.night("2024-03-17")
    return written(project)


def address(project, name="report.html"):
    return (project.folder / name).as_uri()


@contextmanager
def opened(browser, url, viewport=DESKTOP, **options):
    """Open a report offline. It must raise no error and ask for nothing."""
    context = browser.new_context(offline=True, viewport=viewport, **options)
    context.set_default_timeout(PATIENCE)
    page, faults, requests = context.new_page(), [], set()
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: requests.add(request.url.partition("#")[0]))
    page.goto(url)
    page.wait_for_selector("#page[data-ready]", state="attached")
    yield page
    assert (faults, requests - {url.partition("#")[0], "data:,"}) == ([], set())
    context.close()


def show(page, **view):
    """Follow a link to a view, and wait until it is drawn."""
    follow = """hash => new Promise(drawn => {
        addEventListener("hashchange", () => drawn(), {once: true});
        location.hash = hash;
    })"""
    page.evaluate(follow, urlencode(view) or "all")


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def names(page, section="#all"):
    return texts(page, f"{section} .name b")


def start_printing(page):
    page.evaluate("dispatchEvent(new Event('beforeprint'))")


def state_of(standing):
    return "reconsider" if standing["reconsider"] else standing["advice"] or standing["verdict"]


def percent(share):
    return lift(share, is_relative=True)


def days_saved(standing):
    is_called = state_of(standing) in ("ship", "roll_back", "stop_harm", "stop_futile")
    if not (is_called and standing["planned_end"]):
        return 0
    end, at = (datetime.fromisoformat(standing[key]) for key in ("planned_end", "evidence_at"))
    return max((end - at).days, 0)


def figures_of_commands(project, team=None, family=None, since=date.min, until=date.max):
    """Return what the page should show, from the commands alone."""

    def is_chosen(record, time="evidence_at"):
        is_named = team in (None, record["team"]) and family in (None, record["family"])
        return is_named and (not time or since <= date.fromisoformat(record[time][:10]) < until)

    of_family = ["--family", family] if family else []
    filters = [*of_family, *(["--team", team] if team else [])]
    every = list(filter(is_chosen, project.listed("experiments", *filters)))
    to_do = list(filter(is_chosen, project.listed("experiments", "--open", *filters)))
    fixes = [entry for entry in project.quarantine() if is_chosen(entry, "seen_at")]
    period = ["--since", since, "--until", until] if until != date.max else []
    impacts = project.listed("impact", *of_family, *period, *(["--by", "team"] if team else []))
    impacts = [impact for impact in impacts if is_chosen(impact, None)]
    verdicts, states = Counter(s["verdict"] for s in every), Counter(map(state_of, every))
    early = list(filter(None, map(days_saved, every)))
    return {
        "chips": +Counter(map(state_of, to_do), fixes=len(fixes)),
        "to do": sorted(standing["experiment_id"] for standing in to_do),
        "running": sorted(s["experiment_id"] for s in every if s["verdict"] == "running"),
        "reasons": {standing["experiment_id"]: standing["reason"] for standing in every},
        "lifts": {
            standing["experiment_id"]: percent(standing["relative_effect"])
            for standing in every
            if standing["metric"] == "conversion"
        },
        "tiles": [
            [len(every) - verdicts["running"] - verdicts["waiting"], verdicts["inconclusive"]],
            [
                sum(impact["shipped"] + impact["no_harm"] for impact in impacts),
                sum(impact["overridden"] for impact in impacts),
            ],
            [states["roll_back"] + states["stop_harm"]],
            [sum(early), len(early)],
        ],
        "sums": {
            f"conversion in {impact['family']}": [
                *(percent(impact[f"relative_{part}"]) for part in ("sum", "low", "high")),
                str(impact["shipped"]),
                *re.findall(r"\S+%", impact["holdout"] or ""),
            ]
            for impact in impacts
            if impact["shipped"]
        },
        "fixes": len(fixes),
    }


def figures_of_page(page, with_lifts):
    def numbers(text):
        return [int(number) for number in re.findall(r"\d+", text)]

    start_printing(page)
    chips = page.locator(".chips a").evaluate_all("all => all.map(a => [a.dataset.figure, a.text])")
    lifts = page.locator("#all .lift").evaluate_all(
        "all => all.map(a => a.firstChild?.textContent)"
    )
    cards = page.locator(".cards > div").evaluate_all(
        "all => all.map(a => [...a.querySelectorAll('h3, .total, small')].map(b => b.innerText))"
    )
    return {
        "chips": {state: numbers(text)[0] for state, text in chips},
        "to do": sorted(names(page, "#to-do")),
        "running": sorted(names(page, "#running")),
        "reasons": dict(zip(names(page), texts(page, "#all .reason"), strict=True)),
        "lifts": {n: text for n, text in zip(names(page), lifts, strict=True) if n in with_lifts},
        "tiles": list(map(numbers, texts(page, ".tiles a"))),
        "sums": {
            title: re.findall(r"[-+][\d.]+%|\d+(?= launch)", " ".join(parts))[:5]
            for title, *parts in cards
        },
        "fixes": page.locator("#fixes li").count(),
    }


def test_every_figure_is_that_of_its_command_under_each_filter(chromium, demo):
    today = datetime.now(UTC).date()
    recent = {"since": today - timedelta(days=30), "until": today + timedelta(days=1)}
    day = today - timedelta(days=45)
    quarter = (day.month + 2) // 3
    since = date(day.year, 3 * quarter - 2, 1)
    of_quarter = {"since": since, "until": (since + timedelta(days=95)).replace(day=1)}
    views = [
        ({}, {}),
        ({"team": "growth"}, {}),
        ({"family": "sample-checkout"}, {}),
        ({"period": "Last 30 days"}, recent),
        ({"period": f"Q{quarter} {day.year}"}, of_quarter),
        ({"team": "payments", "family": "sample-checkout", "period": "Last 30 days"}, recent),
    ]
    with opened(chromium, address(demo)) as page:
        for view, dates in views:
            show(page, **view)
            expected = figures_of_commands(demo, view.get("team"), view.get("family"), **dates)
            assert expected["sums"] and expected["lifts"]
            assert figures_of_page(page, expected["lifts"]) == expected, view
            # Each family's line of launches climbs to the sum that stands beside it.
            for chart in page.locator(".cards svg").all():
                height = float(re.findall(r"V([\d.]+)", chart.inner_html())[-1])
                assert height == pytest.approx(
                    float(chart.locator(".good .dot").get_attribute("cy")), abs=0.1
                )


def test_the_demo_opens_on_something_of_each_kind(browser, demo):
    with opened(browser, address(demo, "nightly.html")) as page:
        kinds = dict(zip(names(page, "#to-do"), texts(page, "#to-do .badge"), strict=True))
        stories = {
            "sticky-header": "Stop: harm",
            "autoplay-video": "Roll back",
            "express-checkout": "Review",
            "free-shipping": "Extend",
            "one-click-pay": "Ship",
        }
        assert kinds.items() >= stories.items()
        box = page.locator("#to-do").bounding_box()
        assert page.locator("#q").bounding_box()["y"] < box["y"] < 800 - box["height"]
    standings = {standing["experiment_id"]: standing for standing in demo.listed("experiments")}
    assert [
        tuple(standings[name][key] for key in ("verdict", "aim", "day"))
        for name in ("guest-checkout", "saved-carts", "payments-api-v2")
    ] == [("ship", "win", 7), ("ship", "win", 28), ("ship", "no_harm", 14)]
    assert "14 more days" in demo.command("explain", "free-shipping").stdout


def test_the_demos_digest_counts_as_its_page_does_and_opens_its_panels(chromium, demo):
    [digest] = demo.printed
    [link] = re.findall(r"free-shipping .* (file:\S+)", digest)
    with opened(chromium, link) as page:
        assert page.inner_text("#panel-name") == "free-shipping"
        for state in ("ship", "roll_back", "review"):
            count = page.text_content(f'[data-figure="{state}"] b')
            assert f" {count} to {state.replace('_', ' ')}" in digest.splitlines()[0]
        assert f"{page.text_content('[data-figure=decided] b')} experiments decided" in digest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("viewport", "scheme"),
    [(DESKTOP, "light"), (PHONE, "dark")],
    ids=["desktop", "dark phone"],
)
def test_the_page_and_a_panel_are_accessible(chromium, demo, viewport, scheme):
    with opened(chromium, address(demo), viewport, color_scheme=scheme) as page:
        for view in ({"team": "payments"}, {"open": "free-shipping"}):
            show(page, **view)
            audit = Axe().run(page)
            assert audit.violations_count == 0, audit.generate_report()


def test_a_link_lists_what_it_counted_and_keeps_the_view_each_time(browser, demo):
    ships = demo.listed("experiments", "--open", "--verdict", "ship", "--team", "payments")
    with opened(browser, address(demo)) as page:
        page.select_option("#team", "payments")
        page.select_option("#sort", "name")
        for link, section in 2 * [("fixes", "#fixes"), ("ship", "#all")]:
            page.click(f'.chips [data-figure="{link}"]')
            expect(page.locator(section)).to_be_focused()
            expect(page.locator(section)).to_be_in_viewport()
        page.reload()
        expect(page.locator("#all .name b")).to_have_text([s["experiment_id"] for s in ships])
        assert "one-click-pay" not in names(page)
        assert (page.input_value("#team"), page.input_value("#sort")) == ("payments", "name")


def test_a_panel_is_opened_and_closed_by_keyboard(browser, demo):
    with opened(browser, address(demo)) as page:
        first = page.locator("#to-do .row").first
        for _ in range(2):
            first.press("Enter")
            expect(page.locator("#panel-name")).to_be_visible()
            page.keyboard.press("Escape")
            page.wait_for_function("() => !location.hash.includes('open')")
            expect(first).to_be_focused()


def test_lifts_sort_by_the_primary_metric_as_it_now_stands(chromium, awkward):
    with opened(chromium, f"{address(awkward)}#sort=lift") as page:
        start_printing(page)
        lifts = dict(zip(names(page), texts(page, "#all .lift"), strict=True))
        assert (lifts["slow"], lifts["corrected"]) == ("+0.5sales", "-0.4sales")
        assert list(lifts)[2:4] == ["faster", "just-failed"]


def positions(page, selector, attribute):
    found = page.locator(selector).evaluate_all(
        f"all => all.map(a => a.getAttribute('{attribute}'))"
    )
    return [float(value.rstrip("%")) for value in found]


def test_a_guardrail_is_drawn_to_the_bound_that_was_tested(chromium, awkward):
    with opened(chromium, address(awkward)) as page:
        for name, tone, crosses in (
            ("just-cleared", "good", False),
            ("just-failed", "amber", True),
        ):
            show(page, open=name)
            line = f"#panel .lines li.{tone}:has(.margin)"
            [end], [margin] = (
                positions(page, f"{line} .{part}", "x2") for part in ("bar", "margin")
            )
            assert (end > margin) == crosses


def test_a_path_agrees_with_its_verdict(chromium, awkward):
    with opened(chromium, f"{address(awkward)}#open=eight-arms") as page:
        assert page.text_content("#panel .verdict").startswith("Ship h")
        assert (page.locator("#panel .arm").count(), texts(page, "#panel .arm.good")) == (8, ["h"])
        [(last_day, height)] = zip(
            *(positions(page, "#panel .arm.good .dot", axis) for axis in ("cx", "cy")), strict=True
        )
        assert [last_day] == positions(page, "#panel .chart text >> text='14'", "x")
        *earlier, needed = positions(page, "#panel .chart .needed", "y1")
        assert max(earlier) < height < needed  # It passed on its last day, and on no other.

        show(page, open="jumpy")
        [height] = positions(page, "#panel .arm.amber .dot", "cy")
        assert height < min(positions(page, "#panel .chart .zero", "y1"))
        assert page.locator("#panel .chart .needed").count() == 1  # Day 7, before the jump.


def test_a_panel_shows_an_arm_in_quarantine_and_a_correction(chromium, awkward):
    with opened(chromium, f"{address(awkward)}#open=held-arm") as page:
        assert "c · primary · in quarantine" in page.text_content("#panel .lines")
        assert "not tested again" in page.text_content("#panel .notes")
        show(page, open="corrected", family="fixed")
        assert "corrected from +20 to -0.4" in page.text_content("#panel .notes")
        assert page.text_content('[data-figure="launched"]') == "1Launched0 against advice"


def test_a_search_puts_an_exact_id_first_and_ignores_spelling(browser, awkward):
    searches = {"tab": ["tab", "tab-2", "a-tab"], "cafe": ["café"], "page_weight": ["images"]}
    with opened(browser, address(awkward)) as page:
        for text, found in searches.items():
            page.fill("#q", text)
            assert names(page) == found
        expect(page.locator("#all .row")).to_be_in_viewport()
        page.select_option("#family", "shop")
        page.click("text=1 more outside the filters")
        assert names(page) == ["images"]


def test_the_page_and_its_recent_periods_are_as_of_the_last_run(chromium, awkward):
    with opened(chromium, f"{address(awkward)}#period=Last 30 days") as page:
        assert page.inner_text("header .small") == "As of 17 Mar 2024, 00:00 UTC"
        assert "eight-arms" in names(page)


def test_a_plain_experiment_has_the_panel_that_deriving_it_gives(awkward, monkeypatch):
    def page():
        return (written(awkward).folder / "report.html").read_bytes()

    with open_ledger(awkward.config).read() as connection:
        assert len(measurements.lone_results(connection, standings.all_keys(connection))) > 30
    usual = page()
    monkeypatch.setattr(measurements, "lone_results", lambda connection, keys: {})
    assert page() == usual


def test_a_link_to_an_unknown_name_says_so(chromium, awkward):
    with opened(chromium, f"{address(awkward)}#team=nobody") as page:
        assert "no team “nobody”" in page.inner_text("#view-alerts")
        assert page.locator(".row").count() == 0
        show(page, open="nothing")
        assert "no experiment “nothing”" in page.inner_text("#view-alerts")


def test_print_has_every_row_and_names_its_filter(chromium, awkward):
    everything = len(awkward.listed("experiments", "--family", "shop"))
    with opened(chromium, f"{address(awkward)}#family=shop") as page:
        assert len(names(page)) == 25 < everything
        page.emulate_media(media="print")
        start_printing(page)
        assert len(names(page)) == everything
        assert page.inner_text("#scope:visible") == "Filtered by family shop."


def test_names_stay_text_in_the_page_and_its_links(browser, awkward):
    family = MARKUP.casefold()
    with opened(browser, panel_link(address(awkward), family, MARKUP), PHONE) as page:
        assert page.inner_text("#panel-name") == MARKUP
        assert texts(page, "#panel .lines b")[0] == MARKUP
        page.click("#panel button")
        page.select_option("#family", family)
        for place in ("#to-do .name b", ".cards h3"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        assert "</script><img" in page.inner_text("#fixes")
        page.select_option("#team", MARKUP)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        page.click("#all .row")
        expect(page.locator("#panel[open] #panel-name")).to_have_text(MARKUP)
        assert page.evaluate("[window.hit, document.images.length]") == [None, 0]
        assert page.evaluate("[...document.links].every(a => a.getAttribute('href')[0] == '#')")


def test_a_launch_whose_ship_was_undone_stands_out(chromium, project):
    project.configure('timezone = "Asia/Tokyo"')
    path = project.write([measured("live", 9, completed_at="2024-03-01T00:30")])
    run_id = project.night().run_id
    resolve(project, "live", "launched")
    path.unlink()
    assert project.command("undo", run_id, "--reason", "A wrong export").exit_code == 0
    with opened(chromium, address(written(project))) as page:
        assert "live is live, but" in page.inner_text("#view-alerts")
        page.click("#view-alerts a")
        expect(page.locator("#panel")).to_contain_text("A wrong export")
        assert page.inner_text("#panel .title small") == "shop · 1 Mar 2024"


def test_a_report_with_no_verdict_gives_the_cause(project):
    def alerts():
        page = (written(project).folder / "report.html").read_text("utf-8")
        return re.search('<div id="alerts">(.*)</div>', page)[1]

    assert "No run has happened yet" in alerts()
    project.configure(sources=INBOX.replace("inbox", "inbox/*.csv"))
    project.night()
    assert "no file matches" in alerts()
    project.write([row("bad", 7), row("worse", 8)])
    project.night()
    assert "No result could be used. See the 2 rows to fix" in alerts()
    project.write([row("bad", 7), row("good")])
    project.night()
    assert alerts() == ""


@pytest.mark.slow
def test_10_000_experiments_stay_a_small_page_that_can_be_searched(chromium, project):
    project.write(synthetic_rows(10_001, families=1, days=700))
    project.night()
    with opened(chromium, address(written(project)), PHONE) as page:
        expect(page.locator("#all .foot")).to_contain_text("The first 25 of 10,001")
        assert page.evaluate("document.querySelectorAll('*').length") < 2_000
        page.click("#all >> text=Show more")
        expect(page.locator("#all .row").nth(25)).to_be_focused()
        page.fill("#q", "e0-9999")
        assert names(page) == ["e0-9999"]
    assert (project.folder / "report.html").stat().st_size < 1e6
