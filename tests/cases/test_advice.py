"""Following a setting that a refusal, a warning or a review proposes gives the right verdict."""

import pytest

import fdrflow
from tests.support.answering import fits, proposals

pytestmark = pytest.mark.ledger_only

HEAD = "id,date,"
ARMS = "id,date,variant,users,conversions"
WON = ["control,20000,1000", "b,20000,1300"]


def arms(*lines, extra="", day="2025-04-02"):
    return "\n".join([ARMS + extra, *(f"e,{day},{line}" for line in lines)])


def one(header, *lines):
    return "\n".join(
        [HEAD + header, *(f"{n},2025-04-02,{line}" for n, line in zip("efgh", lines, strict=False))]
    )


# The table; which of the proposed values is the true one, or what fills its blank; e's verdict.
CASES = {
    "decimal": ("id;date;p;effect\ne;2025-04-02;1e-9;-1,250", ",", "roll_back"),
    "date_order": ("id,date,p,effect\ne,03/04/2025,1e-9,3", "dmy", "ship"),
    "p_scale": (one("Statistical significance,effect", "3%,4"), "confidence", "inconclusive"),
    "p_scale, unnamed": (
        one("p,effect,se", "0.0008,0.001,1", "0.9545,-2,1.00"),
        "confidence",
        "inconclusive",
    ),
    "confidence_level": (one("effect,ci_low,ci_high", "-3,-4,-2"), 0.95, "roll_back"),
    "effect_scale": (one("p,effect", "1e-9,0.9"), "ratio", "roll_back"),
    "effect_scale, otherwise": (one("p,effect", "1e-9,0.9"), "difference", "ship"),
    "one_sided": (
        "id,date,metric,role,p,effect,z\ne,2025-04-02,a,primary,2.87e-7,5,5.000\n"
        "e,2025-04-02,b,guardrail,0.9938,-2.5,-2.500",
        True,
        "review",
    ),
    "one_sided, and weak": (one("p,effect,z", "0.02275,3,2.001"), True, "inconclusive"),
    "spread": (
        one("n_c,n_t,mean_c,mean_t,std_c,std_t", "5000,5000,0.620,0.623,0.007,0.007"),
        "standard_error",
        "inconclusive",
    ),
    "spread, otherwise": (
        one("n_c,n_t,mean_c,mean_t,std_c,std_t", "5000,5000,0.620,0.623,0.007,0.007"),
        "deviation",
        "ship",
    ),
    "baseline": (arms("new,20000,1000", "plain,20000,1300"), "plain", "roll_back"),
    "baseline, guessed": (arms("A,20000,1000", "B,20000,1300"), "A", "ship"),
    "filter": (
        one("segment,p,effect", "All,0.8,0.01") + "\ne,2025-04-02,Android,1e-9,4",
        {"segment": "All"},
        "inconclusive",
    ),
    "filter, among terms": (
        one("term,p,effect", "(Intercept),0,9")
        + "\ne,2025-04-02,age,1e-9,4\ne,2025-04-02,treated,0.7,-0.1",
        {"term": "treated"},
        "inconclusive",
    ),
    "snapshot": (
        one("as_of,p,effect", "2025-04-01,1e-9,4") + "\ne,2025-04-02,2025-04-02,0.6,0.1",
        "as_of",
        "inconclusive",
    ),
    "cumulative": (
        arms("control,2000,70", "b,2000,125", day="2025-04-01")
        + "\ne,2025-04-02,control,2000,112\ne,2025-04-02,b,2000,84",
        False,
        "running",
    ),
    "columns": (one("raw_pval,effect", "1e-9,-3"), {"p_value": "raw_pval"}, "roll_back"),
    "columns, the arm": (arms(*WON).replace("variant", "cell"), {"variant": "cell"}, "ship"),
    "columns, the metric": (
        one("kpi,role,p,effect", "orders,,1e-9,4") + "\ne,2025-04-02,revenue,,1e-9,-4",
        {"metric": "kpi"},
        "waiting",
    ),
    "columns, a direction": (
        one("direction,p,effect", "decrease,1e-9,-3"),
        {"higher_is_better": "direction"},
        "ship",
    ),
    "columns, a mark": (one("excluded,p,effect", "1,1e-9,3"), {"failed_check": ""}, "ship"),
    "columns, no p": (
        arms("control,20000,1000,", "b,20000,1010,99%", extra=",Statistical significance"),
        {"p_value": ""},
        "inconclusive",
    ),
    "encoding": (arms("control,20000,1000", "новый,20000,1300").encode("cp1251"), None, "ship"),
}


def attempt(file, **settings):
    """Return e's verdict, and all that was said."""
    try:
        found = fdrflow.decide(file, **settings)
    except fdrflow.UsageError as error:
        return None, str(error)
    held = (entry["reason"] for entry in found.attrs["quarantine"])
    said = " ".join([*found.reason, *found.attrs["warnings"], *held])
    return dict(zip(found.experiment_id, found.verdict, strict=True)).get("e"), said


@pytest.mark.parametrize("name", CASES)
def test_following_the_advice_gives_the_right_verdict(tmp_path, name):
    (table, true, verdict), key = CASES[name], name.split(",")[0]
    file = tmp_path / "a.csv"
    file.write_bytes(table if isinstance(table, bytes) else table.encode())
    before, said = attempt(file)
    assert before != "ship" or verdict == "ship"
    offered = [keys for keys in proposals(said) if key in keys]
    fitting = [keys for keys in offered if true is None or fits(keys[key], true)]
    assert fitting, said
    for keys in fitting:
        assert attempt(file, **keys | ({} if true is None else {key: true}))[0] == verdict
