"""`import fdrflow`"""

import asyncio
import json
import sys

import numpy as np
import pandas as pd
import pytest

import fdrflow
from tests.support.processes import completed
from tests.support.project import Project, awkward_rows, row
from tests.support.project import fdrflow as command


def as_listed(frame):
    return json.loads(
        json.dumps(
            frame.astype(object).where(frame.notna(), None).to_dict("records"),
            default=pd.Timestamp.isoformat,
        )
    )


def test_every_front_door_gives_the_same_decisions_and_warnings(tmp_path):
    by_command, by_frame = Project(tmp_path / "command"), Project(tmp_path / "frame")
    path = by_command.write(awkward_rows())
    by_command.night()
    by_frame.configure(sources="")
    frame = pd.read_csv(path, dtype={"p_value": str})

    decided, summary = fdrflow.decide(frame), fdrflow.Project(by_frame.path).run(results=frame)
    printed = command("decide", path, "--format", "json")

    assert as_listed(decided) == json.loads(printed.stdout)
    shared = [name for name in decided if name in summary.decisions]
    expected = [{name: one[name] for name in shared} for one in by_command.decisions()]
    assert as_listed(decided.dropna(subset="sequence")[shared]) == expected
    assert as_listed(summary.decisions[shared]) == expected
    of_file = fdrflow.Project(by_command.path).status().attrs["warnings"]
    warnings = sorted(text.replace("inbox/results.csv:", "results:") for text in of_file)
    assert sorted(decided.attrs["warnings"]) == sorted(summary.warnings) == warnings
    assert set(warnings) <= set(fdrflow.backtest(frame, "step-down-investing").attrs["warnings"])
    said = printed.stderr.replace(f"{path}:", "results:").replace("results.csv:", "results:")
    assert [text for text in warnings if text not in said] == []
    assert by_command.warnings().keys() == {
        *("bound", "coarse", "left_out", "ratios", "second_family", "similar_family"),
        *("unstated_direction", "winners_only"),
    }
    assert [one["experiment_id"] for one in decided.attrs["quarantine"]] == ["weak"]


def test_a_frame_is_taken_as_pandas_users_have_it():
    frame = pd.DataFrame(
        {
            "completed_at": pd.to_datetime(
                ["2024-03-01 23:30", "2024-03-02 10:00", None]
            ).tz_localize("America/New_York"),
            "p": pd.array([1e-9, 0.5, pd.NA], dtype="Float64"),
            "effect": pd.array([1, pd.NA, 2], dtype="Int64"),
            "team": pd.Categorical(["red", None, "red"]),
        },
        index=pd.Index([101, 102, 103], name="experiment_id"),
    )
    before = frame.copy()

    found = fdrflow.decide(frame, procedure="saffron", alpha=np.float64(0.1), lam=0.4)

    assert found[["experiment_id", "verdict"]].values.tolist() == [
        ["101", "ship"],
        ["102", "inconclusive"],
        ["103", "running"],
    ]
    assert found["alpha"][0] == 0.1
    assert found["completed_at"][0] == pd.Timestamp("2024-03-02 04:30Z")
    assert (found["effect"].dtype, found["discovery"].dtype) == ("float64", "boolean")
    pd.testing.assert_frame_equal(frame, before)


def test_a_project_runs_twice_inside_an_event_loop_and_lists_what_the_commands_do(project):
    project.configure(
        sources='[[sources]]\nname = "results"\ncolumns = { p_value = "prob" }\n'
        "stale_after_days = 1e6"
    )
    frame = pd.DataFrame(
        [row("a", effect=1, prob=1e-9), row("b", day=2, prob=0.4), row("c", prob=7)]
    )
    front = fdrflow.Project(project.path)

    async def as_a_notebook_would():
        rehearsed = front.run(frame, dry_run=True)
        assert not (project.folder / "state.db").exists()
        return (
            rehearsed,
            front.run(frame, as_of="2024-03-02"),
            front.run(results=frame[:0]),
            front.run(frame),
        )

    runs = asyncio.run(as_a_notebook_would())

    assert [list(one.decisions["experiment_id"]) for one in runs] == [["a", "b"], ["a"], ["b"], []]
    assert "1 to ship" in runs[1].printed[0]
    assert dict(runs[3].decisions.dtypes)["p_value"] == "float64"
    assert as_listed(front.decisions()) == project.decisions()
    assert as_listed(front.quarantine()) == project.quarantine()
    assert as_listed(front.status()) == project.listed("status")["families"]
    assert list(front.decisions(verdict="ship")["experiment_id"]) == ["a"]
    assert front.explain("a") + "\n" == project.command("explain", "a").stdout


def test_a_failed_run_raises_with_what_it_did(project):
    project.write([row("a")])
    with pytest.raises(fdrflow.RunError, match="no column for") as raised:
        fdrflow.Project(project.path).run(results=pd.DataFrame({"x": [1]}))
    assert list(raised.value.summary.decisions["experiment_id"]) == ["a"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fdrflow.decide([0.1]), "must be a pandas DataFrame or a path, not list"),
        (lambda: fdrflow.decide(pd.Series([0.1])), "to_frame"),
        (lambda: fdrflow.decide("absent.csv"), "does not exist"),
        (lambda: fdrflow.decide(pd.DataFrame({"p": []})), "the frame has no rows"),
        (lambda: fdrflow.decide(pd.DataFrame({"p": [7]})), "outside"),
        (lambda: fdrflow.decide(pd.DataFrame({"p": [0.1]}), alhpa=0.1), "did you mean 'alpha'"),
        (lambda: fdrflow.backtest(pd.DataFrame({"p": [0.1]}), ["safron"]), "saffron"),
        (lambda: fdrflow.Project("absent.toml"), "no configuration"),
    ],
)
def test_a_mistake_is_an_error_of_ours(call, message):
    with pytest.raises(fdrflow.Error, match=message):
        call()


_SILENT = """
import csv, gc, logging, os, signal, sys, warnings
import fdrflow
assert not {"pandas", "prefect", "sqlalchemy"} & set(sys.modules)
import pandas as pd

def settings():
    root = logging.getLogger()
    named = {name: logging.getLogger(name).level for name in ("apprise", "great_expectations")}
    return [dict(os.environ), root.level, list(root.handlers), named, warnings.showwarning,
            csv.field_size_limit(), gc.get_threshold(), signal.getsignal(signal.SIGINT),
            os.getcwd()]

before = settings()
frame = pd.DataFrame({"id": ["a", "b"], "date": "2024-03-01", "p": ["<0.001", "n.s."]})
fdrflow.decide(frame), fdrflow.backtest(frame), fdrflow.Project().run(frame)
assert [pair for pair in zip(before, settings()) if pair[0] != pair[1]] == []
assert "prefect" not in sys.modules
"""


@pytest.mark.slow
def test_it_prints_nothing_and_changes_no_global_setting(project):
    done = completed([sys.executable, "-c", _SILENT], project.folder)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
