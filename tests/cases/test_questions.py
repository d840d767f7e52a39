"""Exports that fdrflow cannot place alone. Every true answer must reach the right verdicts."""

import os
import pty
import subprocess
import tomllib
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import pytest

import fdrflow
from fdrflow.admin.init import start_from
from fdrflow.admin.survey import survey
from fdrflow.config.loading import load_config
from fdrflow.read.headers import toml_line
from tests.support.answering import answer_in_file, fits, proposals, true_answers
from tests.support.project import COMMAND
from tests.support.project import fdrflow as command
from tests.support.reading import read

pytestmark = [pytest.mark.ledger_only, pytest.mark.usefixtures("no_warehouse")]

EXPORTS = Path(__file__).parent / "questions"
TOMORROW = date.today() + timedelta(days=2)
FLOW = {"conversions": "completed_flow", "users": "users_exposed"}
DAILY = {"snapshot": "day", "cumulative": False}
CAMPAIGNS = {"conversions": "Purchases", "users": "Reach", "variant": "Campaign Name"}


class Case(NamedTuple):
    """`truths` are all the answers that are true of the export. `known` is given with --set."""

    truths: list[dict]
    verdicts: dict[str, str]
    known: dict = {}  # noqa: RUF012


CASES = {
    "segments-without-total": Case([{"add_up": ["customer_segment"]}], {"row-order": "ship"}),
    "jetstream-filter": Case(
        [
            {"id_from_filename": True},
            {"constants": {"experiment_id": "toolbar_tip"}},
            {"completed_at_from": "first_seen"},
            {"columns": {"effect": "point"}},
            {"confidence_level": 0.95},
            {"columns": {"variant": "branch"}},
            {"columns": {"compared_with": "comparison_to_branch"}},
            {"filter": {"comparison": "difference"}},
            {"filter": {"comparison": "relative_uplift"}},
        ],
        {"toolbar_tip": "roll_back"},
    ),
    # Neither its last day alone nor its first would ship.
    "daily-counts": Case(
        [DAILY, {"columns": FLOW}],
        {"signup_steps": "ship"},
        {"constants": {"started_at": "2026-03-01", "planned_days": 14}},
    ),
    "test-number-not-id": Case(
        [{"columns": {"experiment_id": "test_number"}}, {"columns": {"effect": "metric_change"}}],
        {"1": "ship", "2": "inconclusive", "3": "inconclusive"},
    ),
    "arm-per-file-id": Case(
        [{"constants": {"experiment_id": "spring"}}, {"columns": CAMPAIGNS}], {"spring": "ship"}
    ),
    "soft-deleted": Case(
        [{"filter": {"_fivetran_deleted": ["false", ""]}}], {"new-font": "inconclusive"}
    ),
}


def night(config):
    """Return the verdicts, and all that was said."""
    project = fdrflow.Project(config)
    try:
        summary = project.run(as_of=TOMORROW)
    except fdrflow.RunError as error:
        return {}, " ".join(error.summary.failures)
    found = project.experiments()
    said = " ".join([*summary.warnings, *project.quarantine().reason])
    return dict(zip(found.experiment_id, found.verdict, strict=True)), said


def configured(folder, export, keys):
    folder.mkdir()
    lines = [toml_line(key, value) for key, value in {"path": str(export), **keys}.items()]
    (config := folder / "fdrflow.toml").write_text("\n".join(["[[sources]]", *lines, "[defaults]"]))
    return config


@pytest.mark.parametrize("name", CASES)
def test_every_way_through_the_true_answers_gives_the_right_verdicts(tmp_path, name):
    case, ways = CASES[name], [[]]
    for number, way in enumerate(ways):
        given = []

        def ask(question, way=way, given=given):
            answers = true_answers([option.keys for option in question.options], case.truths)
            assert answers, question
            if len(given) < len(way):
                answers = [way[len(given)]]
            ways.extend([*given, other] for other in answers[1:])
            given.append(answers[0])
            return answers[0]

        started = start_from(tmp_path / str(number), EXPORTS / name, case.known, ask)
        assert given and not started.questions
        assert night(started.files[0])[0] == case.verdicts, given
    assert len(ways) == (4 if name == "jetstream-filter" else 1)


@pytest.mark.parametrize("name", CASES)
def test_with_no_terminal_a_run_refuses_until_the_file_has_the_answers(tmp_path, name):
    case, config = CASES[name], tmp_path / "fdrflow.toml"
    # An interval's level is asked for only once the effect is known.
    keys = case.known | ({"confidence_level": 0.95} if name == "jetstream-filter" else {})
    known = [f"--set={toml_line(key, value)}" for key, value in keys.items()]
    assert (
        "you need to answer" in command("init", tmp_path, "--from", EXPORTS / name, *known).stdout
    )

    refused = command("run", "--direct", "--config", config)
    assert refused.exit_code == 2 and "still open" in refused.stderr
    assert list(tmp_path.iterdir()) == [config]

    answer_in_file(config, case.truths)
    assert night(config)[0] == case.verdicts


JETSTREAM = {
    "columns": {"effect": "point"},
    "confidence_level": 0.95,
    "id_from_filename": True,
    "completed_at_from": "first_seen",
}
BY_FILE = {"id_from_filename": True, "completed_at_from": "first_seen"}
PLANNED = CASES["daily-counts"].known


@pytest.mark.parametrize(
    ("name", "keys", "true"),
    [
        ("segments-without-total", {}, {"add_up": ["customer_segment"]}),
        ("jetstream-filter", JETSTREAM, {"filter": {"comparison": "difference"}}),
        ("jetstream-filter", JETSTREAM, {"filter": {"comparison": "relative_uplift"}}),
        (
            "jetstream-filter",
            JETSTREAM | {"filter": {"comparison": "", "branch": "treatment"}},
            {"filter": {"comparison": "difference", "branch": ["treatment"]}},
        ),
        ("daily-counts", {"columns": FLOW, **PLANNED}, DAILY),
        ("daily-counts", {"columns": FLOW, "completed_at_from": "first_seen", **PLANNED}, DAILY),
        (
            "daily-counts",
            {"columns": FLOW | {"completed_at": "day"}, **PLANNED},
            DAILY | {"columns": FLOW | {"completed_at": ""}},
        ),
        (
            "test-number-not-id",
            BY_FILE | {"columns": {"effect": "metric_change"}},
            {
                "columns": {"effect": "metric_change", "experiment_id": "test_number"},
                "id_from_filename": False,
            },
        ),
        (
            "arm-per-file-id",
            {"columns": CAMPAIGNS, "id_from_filename": True},
            {"constants": {"experiment_id": "spring"}, "id_from_filename": False},
        ),
    ],
)
def test_a_nights_advice_has_the_true_meaning_among_its_options(tmp_path, name, keys, true):
    verdicts, said = night(configured(tmp_path / "before", EXPORTS / name, keys))
    assert "ship" not in verdicts.values()
    assert any(fits(offered, true) for offered in proposals(said)), said
    after = configured(tmp_path / "after", EXPORTS / name, keys | true)
    assert night(after)[0] == CASES[name].verdicts


def test_a_days_date_does_not_end_its_experiment(tmp_path):
    keys = {"columns": FLOW | {"completed_at": "day"}, **DAILY, **PLANNED}
    config = configured(tmp_path / "project", EXPORTS / "daily-counts", keys)
    assert night(config)[0] == {"signup_steps": "ship"}


def offered(export):
    _, questions = survey(export, {}, lambda question: None)
    return str([option.keys for question in questions for option in question.options])


def test_the_least_of_several_p_values_is_never_proposed(tmp_path):
    export = EXPORTS / "min-p-value-suggested"
    assert "p_value" in offered(export) and "min_p_value" not in offered(export)
    said = night(configured(tmp_path / "project", export, {}))[1]
    assert "p_value" in str(list(proposals(said))) and "min_p" not in str(list(proposals(said)))


def test_one_of_several_segments_is_never_proposed():
    assert "'new'" not in offered(EXPORTS / "segments-without-total")


@pytest.mark.parametrize(
    ("heading", "cells", "true"),
    [
        ("zork", ["true", "false"], {"filter": {"zork": ["false", ""]}}),
        ("zork", ["false", "false"], {"filter": {"zork": "true"}}),
        ("flag", ["Y", ""], {"filter": {"flag": ["n", ""]}}),
        ("zork", ["1", "0"], {"columns": {"lower_is_better": "zork"}}),
        ("zork", ["bounce_rate", "orders"], {"columns": {"metric": "zork"}}),
        ("KPI", ["a", "b"], {"columns": {"metric": "KPI"}}),
        ("zork", ["control", "bold"], {"columns": {"variant": "zork"}}),
        ("zork", ["primary", "guardrail"], {"columns": {"role": "zork"}}),
        ("zork", ["increase", "decrease"], {"columns": {"higher_is_better": "zork"}}),
        ("zork", ["running", "stopped"], {"columns": {"status": "zork"}}),
        ("state", ["Running", "In review"], {"columns": {"status": "state"}}),
        ("start_date", ["2025-03-01", "2025-03-30"], {"snapshot": "date"}),
        ("as_of", ["2025-04-01", "2025-04-01"], {"snapshot": "as_of"}),
        ("owner", ["kim", "ravi"], None),
        ("notes", ["we fixed an error on the second day", ""], None),
        ("days_run", ["14", "21"], None),
        ("loaded_at", ["2025-04-03", "2025-04-04"], None),
        ("is_winner", ["true", "false"], None),
        ("srm_detected", ["true", "false"], None),
    ],
)
def test_only_a_column_that_could_change_a_verdict_is_asked_about(tmp_path, heading, cells, true):
    lines = [f"e{number},2025-04-02,0.5,0.1,{cell}" for number, cell in enumerate(cells)]
    (export := tmp_path / "a.csv").write_text("\n".join([f"id,date,p,effect,{heading}", *lines]))
    started = start_from(tmp_path, export, {}, lambda question: None)
    options = [option.keys for question in started.questions for option in question.options]
    assert true in options if true else not options
    assert heading in started.files[0].read_text()


@pytest.mark.parametrize("cells", ["true false NULL", "1 0 NA", "t f \\N", "Yes No -"])
def test_leaving_out_flagged_rows_keeps_those_with_no_flag(tmp_path, cells):
    lines = [f"e{number},2025-04-02,0.5,{cell}" for number, cell in enumerate(cells.split())]
    (export := tmp_path / "a.csv").write_text("\n".join(["id,date,p,gone", *lines]))
    seen, _ = survey(export, {}, lambda question: question.options[0].keys)
    assert [row.is_result for row in seen.rows] == [False, True, True]


@pytest.mark.parametrize(
    "text",
    [
        "id,date,p,effect,notes,term\na,2025-04-02,1e-9,3,invalid,b\nb,2025-04-02,0,9,,const",
        "id,date,estimate,estimate1,estimate2,p,ci_low,ci_high\na,2025-04-02,3,7,4,1e-9,2,4",
        "id,date,effect,se,statistic_x,Confidence\na,2025-04-02,3,0.5,6.5,0.95",
    ],
)
def test_the_columns_that_init_lists_as_ignored_change_no_row(tmp_path, text):
    def figures(**keys):
        rows = read(text, **keys).rows
        return [(row.p_value, row.effect, row.doubt, row.is_context) for row in rows]

    (export := tmp_path / "a.csv").write_text(text)
    start_from(tmp_path, export, {}, lambda question: question.options[-1].keys)
    [keys] = tomllib.loads((tmp_path / "fdrflow.toml").read_text())["sources"]
    assert figures(ignore=keys["ignore"]) == figures()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('answer = { filter = { kind = "…" } }', "still has a blank"),
        ('answer = { ignore = ["kind"] }\nbaseline = "A"', "`baseline` stands under a question"),
        ('answer = "yes"', "still open: What is it?"),
    ],
)
def test_half_an_answer_is_refused(tmp_path, line, message):
    text = f'[[sources]]\npath = "a"\n[[sources.questions]]\nquestion = "What is it?"\n{line}'
    (config := tmp_path / "fdrflow.toml").write_text(text)
    with pytest.raises(fdrflow.UsageError, match=message):
        fdrflow.Project(config)


@pytest.mark.slow
def test_a_terminal_is_asked_and_the_file_gets_no_question(tmp_path):
    ours, terminal = pty.openpty()
    os.write(ours, b"99\n3\nspring\n1\n")
    arguments = [*COMMAND, "init", tmp_path, "--from", EXPORTS / "arm-per-file-id"]
    subprocess.run(arguments, stdin=terminal, stdout=terminal, check=True, timeout=120)
    shown = os.read(ours, 10_000).decode()
    os.close(ours)
    os.close(terminal)

    assert "What names each experiment?" in shown and "3. The whole source" in shown
    assert night(tmp_path / "fdrflow.toml")[0] == {"spring": "ship"}


def test_the_file_can_name_a_team_an_end_and_the_date_of_a_look(tmp_path):
    lines = ["id,Squad,Ended,Data Through,Cell,users,conversions"]
    for name, team, ended in (("a", "Red", "2025-04-02"), ("b", "Blue", "")):
        lines += [f"{name},{team},{ended},2025-04-02,{arm},900,90" for arm in ("control", "new")]
    (export := tmp_path / "a.csv").write_text("\n".join(lines))
    assert "What names each arm?" in command("init", tmp_path, "--from", export).stdout

    config = tmp_path / "fdrflow.toml"
    columns = {"team": "Squad", "completed_at": "Ended", "variant": "Cell"}
    truths = [{"columns": {field: name}} for field, name in columns.items()]
    answer_in_file(config, [*truths, {"snapshot": "Data Through"}])
    [source] = load_config(config).sources
    assert (source.columns, source.snapshot) == (columns, "Data Through")
