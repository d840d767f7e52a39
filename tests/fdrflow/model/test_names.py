import pytest

from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.names import name_key, near_names


@pytest.mark.parametrize(
    "metric",
    [
        "bounce_rate",
        "pageLoadMs",
        "p95 latency",
        "Support Tickets",
        "CPA",
        "time-to-first-byte",
        "unsubscribes",
        "drop_off",
    ],
)
def test_names_that_suggest_lower_is_better(metric):
    assert "higher_is_better = false" in str(doubt_if_unstated(metric))


@pytest.mark.parametrize(
    "metric",
    [
        "conversion",
        "items",
        "crash_free_sessions",
        "returning users",
        "downloads",
        "time on site",
        "flags",
        "",
    ],
)
def test_names_that_do_not(metric):
    assert doubt_if_unstated(metric) is None


@pytest.mark.parametrize(
    ("one", "other", "near"),
    [
        *(
            ("checkout", other, True)
            for other in ("chekout", "check-out", "chcekout", "checkouts", "chackout")
        ),
        ("shop-1", "shop-2", False),
        ("shop-1-12", "shop-11-2", False),
        ("store-us", "store-uk", False),
        ("search", "pricing", False),
    ],
)
def test_family_names_that_are_nearly_alike(one, other, near):
    assert list(near_names([other], [one])) == [(other, one)] * near


def test_ids_that_differ_in_more_than_spelling_stay_apart():
    ids = ["10", "100", "1.5", "15", "hero", "hero-2", "hero.1", "0", "hero copy"]
    ids += ["-5", "+5", "5", "price -5", "price 5", "A", "A-", "A+", "1-12", "11-2", "1.50"]
    assert len(set(map(name_key, ids))) == len(ids)


@pytest.mark.parametrize(
    "spellings",
    [
        ("page_weight", "Page Weight", "page-weight", "pageWeight", "ｐａｇｅ　weight"),
        ("101", "101.0", "0101", " 101 "),
        ("Variant 2", "variant_2", "variant-2", "variant2"),
        ("2024_01", "2024-01", "2024 01"),
    ],
)
def test_spellings_of_one_name_have_one_key(spellings):
    assert len(set(map(name_key, spellings))) == 1
