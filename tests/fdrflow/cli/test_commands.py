import csv
import io
import json
import os
import pty
import re
import subprocess
import sys
from datetime import timedelta

import pytest
from rich.cells import cell_len

import fdrcore
from fdrflow.cli.options import Format
from fdrflow.cli.output import listing
from fdrflow.reports.status import never_extends
from fdrstore.warehouse.layout import COLUMNS
from tests.support.project import fdrflow, row

pytestmark = pytest.mark.ledger_only

_LIST_HEAVY_IMPORTS = """
import json, sys
from typer.testing import CliRunner
from fdrflow.cli.main import app
for command in json.loads(sys.argv[1]):
    assert CliRunner().invoke(app, command).exit_code == 0, command
print([name for name in ("prefect", "great_expectations") if name in sys.modules])
"""


@pytest.mark.slow
def test_init_writes_a_sample_that_runs_and_overwrites_nothing(tmp_path):
    assert fdrflow("init", tmp_path / "new").exit_code == 0
    config = tmp_path / "new" / "fdrflow.toml"
    result = fdrflow("run", "--direct", "--config", config)
    assert result.exit_code == 0
    assert "of 3 families" in result.stdout and "1 quarantined" in result.stdout
    standings = json.loads(fdrflow("experiments", "--format", "json", "--config", config).stdout)
    verdicts = {one["experiment_id"]: (one["verdict"], one["variant"]) for one in standings}
    assert [verdicts[name] for name in ("one-click-pay", "express-checkout", "autoplay-video")] == [
        ("ship", "b"),
        ("review", "b"),
        ("roll_back", "b"),
    ]

    config.write_text("mine")
    assert fdrflow("init", tmp_path / "new").exit_code == 2
    assert config.read_text() == "mine"


def test_init_adds_no_made_up_rows_to_a_real_inbox(tmp_path):
    (tmp_path / "inbox").mkdir()
    (tmp_path / "inbox" / "ours.csv").touch()
    fdrflow("init", tmp_path)
    assert [path.name for path in (tmp_path / "inbox").iterdir()] == ["ours.csv"]


@pytest.mark.slow
def test_help_and_reading_import_neither_prefect_nor_great_expectations(project):
    project.write([row("a")])
    project.night()
    commands = [
        ["--help"],
        ["run", "--help"],
        ["status"],
        ["decisions"],
        ["quarantine"],
        ["explain", "a"],
    ]
    commands += [["report"], ["verify"], ["procedures"]]
    found = subprocess.run(
        [sys.executable, "-P", "-c", _LIST_HEAVY_IMPORTS, json.dumps(commands)],
        cwd=project.folder,
        capture_output=True,
        text=True,
    )
    assert found.stdout == "[]\n", found.stderr


def test_reading_before_the_first_run_creates_nothing(project):
    project.is_quick = False  # A quick one would publish before each command.
    for command in ("status", "decisions", "quarantine", "verify"):
        assert project.command(command).exit_code == 0
    assert project.decisions() == []
    assert sorted(path.name for path in project.folder.iterdir()) == ["fdrflow.toml", "inbox"]


def test_decisions_can_be_filtered(project):
    project.write(
        [
            row("ship", 1e-9, family="x", team="Red", effect=1),
            row("near", 0.04, family="x", team="blue"),
            row("back", 1e-9, day=2, family="y", team="red", effect=-1),
        ]
    )
    project.night()

    def ids(*options):
        return [one["experiment_id"] for one in project.listed("decisions", *options)]

    assert ids("--family", "X") == ["near", "ship"]
    assert ids("--team", "RED") == ["ship", "back"]
    assert ids("--discoveries") == ["ship"]
    assert ids("--verdict", "roll_back") == ids("--limit", "1") == ["back"]
    assert ids("--near-misses") == ["near"]
    assert project.command("decisions", "--family", "z").exit_code == 2
    assert "did you mean 'blue'" in project.command("decisions", "--team", "bleu").stderr


def test_csv_defuses_formulas_in_text_and_leaves_numbers_alone(project):
    names = ["+cmd", "-1", "=SUM(A1)", "@x", "plain"]
    project.write([row(name, 0.25, effect=-0.5) for name in names])
    project.night()
    listed = list(
        csv.DictReader(io.StringIO(project.command("decisions", "--format", "csv").stdout))
    )

    assert list(listed[0]) == list(COLUMNS["decisions"])
    assert [one["experiment_id"] for one in listed] == ["'+cmd", "'-1", "'=SUM(A1)", "'@x", "plain"]
    assert {(one["effect"], one["p_value"], one["discovery"]) for one in listed} == {
        ("-0.5", "0.875", "false")  # One-sided, for a gain.
    }
    assert list(project.decided()) == names


@pytest.mark.slow
def test_an_export_keeps_its_letters_in_an_ascii_locale(project):
    file = project.write([row("Noë-試験")])
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    process = project.process("decide", file, "--format=csv", env=ascii_only, encoding="utf-8")
    assert ",Noë-試験," in process.communicate()[0]


def test_names_are_neither_markup_nor_escape_codes_on_the_terminal(project):
    name = "[bold]a[/red]\x1b[2J\x07:smile:"
    project.write([row(name, 1e-9, family=name, team=name), row(f"{name}2", name, family=name)])
    for command in (
        ["run", "--direct"],
        ["status"],
        ["decisions"],
        ["quarantine"],
        ["explain", name],
    ):
        result = project.command(*command)
        assert result.exit_code == 0
        assert "[bold]a[/red]\\x1b[2" in result.stdout
        assert "\x1b" not in result.output and "\x07" not in result.output


@pytest.mark.slow
def test_a_terminal_is_shown_progress(project):
    project.write([row("a")])
    ours, theirs = pty.openpty()
    with project.process("run", "--direct", stderr=theirs, env={"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # How Linux reports that the other end has closed.
            os.close(ours)
        assert "Checking" not in process.stdout.read()
    assert b"Checking the rows" in shown


@pytest.mark.parametrize("width", [40, 80, 200])
def test_a_narrow_terminal_cuts_no_name_or_number(width, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    one = {"experiment_id": "one-click-pay-on-mobile", "p_value": 1.08e-5, "threshold": 0.00098}
    one |= {"effect": -1.76e-5, "verdict": "roll_back", "family": "sample-checkout"}
    listing([one], list(one), Format.TABLE)

    shown = capsys.readouterr().out
    assert {str(value) for value in one.values()} <= set(shown.split())
    assert max(map(len, re.sub(r"\x1b.*?m", "", shown).splitlines())) <= width


@pytest.mark.parametrize("reason", ["the roll-back was late " * 5, "結帳 " * 30, "x" * 100])
def test_prose_is_wrapped_beside_whole_numbers(reason, monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "44")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    one = {"experiment_id": "a", "p_value": 0.125, "reason": reason}
    listing([one], list(one), Format.TABLE)

    *heading, rule, first = (lines := capsys.readouterr().out.splitlines())[:4]
    assert [line.split() for line in heading] == [["experiment", "p"], ["id", "value", "reason"]]
    assert first.split()[:2] == ["a", "0.125"]
    assert "".join("".join(line[19:].split()) for line in lines[3:]) == reason.replace(" ", "")
    assert max(map(cell_len, lines)) == len(rule) == 44


def test_the_demos_listings_are_tables_in_80_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fdrflow("init")
    fdrflow("run", "--direct")
    monkeypatch.setattr("fdrflow.cli.output.terminal_width", lambda: 80)
    for command in ("decisions", "experiments", "impact", "impact --by team", "status"):
        lines = fdrflow(*command.split()).stdout.splitlines()
        table = lines[: lines.index("")] if "" in lines else lines
        assert "─" * 60 in "".join(table[:3]) and max(map(len, table)) <= 80, command
    assert "--format csv, also shows metric, completed_at, effect." in fdrflow("decisions").stderr


def test_a_long_table_has_every_row_in_columns(capsys):
    listing([{"id": f"e{n}", "p_value": 0.5} for n in range(1500)], ["id", "p_value"], Format.TABLE)
    lines = capsys.readouterr().out.splitlines()
    assert (len(lines), lines[2], lines[-1]) == (1502, "e0         0.5", "e1499      0.5")


def test_a_starved_family_is_flagged_once_in_the_digest_and_always_in_status(project):
    project.configure('[defaults]\nprocedure = "saffron"')
    project.write([row(f"e{number}", 0.9) for number in range(200)])
    project.night()
    assert "too low for most experiments" in project.printed[0]
    assert "fdrflow restart default" in project.printed[0]

    project.write([row("more", 0.9, day=2)], "next.csv")
    project.night()
    assert "too low" not in project.printed[0]
    assert "default is starved" in project.command("status").stdout
    project.command("restart", "default", "--reason", "starved")
    assert "starved" not in project.command("status").stdout


def test_status_gives_the_p_value_that_a_platform_shows_and_each_teams_spending(project):
    project.write(
        [
            row("win", 1e-9, effect=1, family="signed", team="Red"),
            row("miss", 0.5, effect=1, family="signed", team="blue"),
            row("bare", 0.5, family="bare"),
        ]
    )
    project.night()
    found = project.listed("status")
    bare, signed = found["families"]
    assert bare["p_needed"] == bare["next_threshold"]
    assert signed["p_needed"] == 2 * signed["next_threshold"]
    *_, blue, red = found["teams"]
    assert (red["team"], red["earned"], blue["earned"]) == ("red", pytest.approx(0.05), 0)
    assert blue["spent"] > 0
    text = project.command("status").stdout
    assert f"{signed['p_needed']:.3g}" in text and f"{signed['next_threshold']:.3g}" not in text
    assert re.search(rf"signed +blue +1 +{blue['spent']:.3g} +0\n", text)


@pytest.mark.parametrize(
    ("days_past_plan", "expected"),
    [([0] * 20, True), ([0] * 19 + [-7], False), ([0] * 30 + [14], False), ([], False)],
)
def test_only_many_experiments_that_all_stop_as_planned_show_a_habit(days_past_plan, expected):
    assert never_extends([timedelta(days=days) for days in days_past_plan]) is expected


def test_a_family_that_never_extends_is_told_until_it_says_so(project):
    plan = {"started_at": "2024-03-01T12:00:00Z", "planned_days": 14}
    project.write([row(f"e{n}", 0.3, day=15, effect=1, **plan) for n in range(20)])
    project.night()
    assert "`extend = false`" in project.command("status").stdout
    project.configure("[defaults]\nextend = false")
    assert "extend" not in project.command("status").stdout


def test_a_stopped_family_says_so_and_rejects_not_even_zero(project):
    project.configure('[defaults]\nprocedure = "alpha-spending"\ngamma = [0.5, 0.5]')
    project.write([row("a"), row("b"), row("c", 0.0)])
    project.night()

    last = project.decisions()[-1]
    assert (last["threshold"], last["verdict"]) == (fdrcore.REJECT_NOTHING, "inconclusive")
    assert "Every later experiment is inconclusive" in project.printed[0]
    assert project.listed("status")["families"][0]["state"] == "stopped"


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["restart", "defualt", "--reason", "x"], "did you mean 'default'"),
        (["restart", "default", "--reason", " "], "--reason is empty"),
        (["run", "--direct", "--as-of", "03/04/2024"], "not a clear time"),
        (["report", "--out", "/dev/null/report.html"], "cannot be written"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(project, args, message):
    project.write([row("a")])
    project.night()
    result = project.command(*args)
    assert result.exit_code == 2
    assert message in result.stderr and result.stderr.count("\n") == 1


def test_procedures_lists_every_guarantee():
    listed = json.loads(fdrflow("procedures", "--format", "json").stdout)
    assert [one["name"] for one in listed] == list(fdrcore.names())
    [saffron] = [one for one in listed if one["name"] == "saffron"]
    assert (saffron["guarantee"], saffron["dependence"], saffron["parameters"]["lam"]) == (
        "FDR",
        "independent tests",
        0.5,
    )
    shortlist, table = fdrflow("procedures").stdout.split("All procedures")
    assert "FWER" in table
    assert all(
        one.question in shortlist and one.procedure in shortlist for one in fdrcore.SHORTLIST
    )
    assert "source:" in fdrflow("procedures", "lond").stdout
    assert fdrflow("procedures", "safron").exit_code == 2


@pytest.mark.ledger_only
def test_status_lists_only_the_teams_that_spent_most_unless_asked(project):
    project.write([row(f"e{n}", 0.5, team=f"team-{n}", effect=1) for n in range(52)])
    project.night()
    short, whole = (project.command("status", *more).output for more in ([], ["--all"]))
    assert (short.count("team-"), whole.count("team-")) == (50, 52)
    assert "These 50 of 52 spent most" in short
