"""`fdrflow run` on a real Prefect server that the user has configured."""

import json
import socket
from collections import Counter

import pytest
import sqlalchemy as sa
from markdown_it import MarkdownIt

from fdrflow.config import secrets
from fdrstore import bulk
from fdrstore.ledger import tables
from tests.support.prefect_api import PrefectApi
from tests.support.processes import completed
from tests.support.project import COMMAND, INBOX, Project, comparable, row, synthetic_rows


@pytest.fixture
def api(prefect_env):
    return PrefectApi(prefect_env)


@pytest.fixture
def refusing():
    """An address on loopback that refuses every connection."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


def run(project, env, *args):
    return completed([*COMMAND, "run", *args], project.folder, env)


def stored(project):
    """Return as one text all that the ledger and the warehouse hold."""
    with project.ledger.read() as connection:
        rows = [
            list(bulk.stream(connection, sa.select(t))) for t in tables.metadata.tables.values()
        ]
    names = ("decisions", "batches", "quarantine", "revisions", "runs")
    return str([rows, [project.published(name) for name in names]])


@pytest.mark.slow
def test_the_flow_shows_its_steps_and_summary_and_decides_as_a_direct_run(tmp_path, api, webhook):
    project, direct = Project(tmp_path / "flow"), Project(tmp_path / "direct")
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    for one in (project, direct):
        one.write([*synthetic_rows(40), row("bad", 7)])
    direct.night()

    done = run(project, api.env)

    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Run as of")
    assert comparable(project.published()) == comparable(direct.decisions())
    assert len(webhook.received()) == 1
    [flow_run] = api.flow_runs(project)
    assert flow_run["state_type"] == "COMPLETED"
    tasks = api.tasks(flow_run)
    assert {"pull", "check", "decide", "publish", "notify"} <= {t["name"].split()[0] for t in tasks}
    assert {task["state_type"] for task in tasks} == {"COMPLETED"}
    artifacts = {one["key"]: one["data"] for one in api.artifacts(flow_run)}
    assert "41 rows, of which 1 quarantined" in artifacts["fdrflow-summary"]
    checks = {result["check"]: result for result in json.loads(artifacts["fdrflow-checks"])}
    assert checks["p_value_present"]["rows"] == 41
    table = {
        one["experiment_id"]: one["verdict"] for one in json.loads(artifacts["fdrflow-decisions"])
    }
    assert table == direct.decided("verdict")


@pytest.mark.slow
def test_failures_fail_the_flow_run_while_the_rest_finish(project, api, webhook):
    def configure(alpha, sources):
        project.configure(
            f'[defaults]\nnotify = ["{webhook.url("good")}", "{webhook.url("other")}"]\n'
            f"[families.x]\nalpha = {alpha}\n[families.y]\n[delivery]\nattempts = 2",
            sources=sources,
        )

    configure(0.05, INBOX)
    project.write([row("a", family="x")])
    project.night()
    missing = '[[sources]]\nurl = "sqlite:///state.db"\ntable = "absent"'
    configure(0.1, INBOX + missing)
    webhook.answers["other"] = 500
    project.write([row("b", day=2, family="x"), row("c", day=2, family="y")], "next.csv")

    done = run(project, api.env)

    assert (done.returncode, done.stderr) == (1, "")
    assert {one["experiment_id"] for one in project.published()} == {"a", "c"}
    assert len(webhook.received("good")) == 2
    [flow_run] = api.flow_runs(project)
    assert flow_run["state_type"] == "FAILED"
    assert "3 failures, first: source absent" in flow_run["state"]["message"]
    [summary] = [one["data"] for one in api.artifacts(flow_run) if one["key"] == "fdrflow-summary"]
    for named in ("source absent", "family x", "the digest for"):
        assert f"FAILED    {named}" in done.stdout
        assert named in summary
    # A missing table would be missing the second time too.
    failed = (task for task in api.tasks(flow_run) if task["state_type"] == "FAILED")
    assert {t["name"].split()[0]: t["run_count"] for t in failed} == {"pull": 1, "notify": 2}


@pytest.mark.slow
@pytest.mark.release
def test_a_passing_failure_is_retried_and_the_run_completes(project, api, webhook):
    project.configure(f'[defaults]\nnotify = ["{webhook.url()}"]')
    project.write([row("a")])
    webhook.answers["hook"] = [500]

    assert run(project, api.env).returncode == 0

    first, second = (body for _, body in webhook.attempts)
    assert first["id"] == second["id"]
    [flow_run] = api.flow_runs(project)
    retried = [t["name"].split()[0] for t in api.tasks(flow_run) if t["run_count"] > 1]
    assert (flow_run["state_type"], retried) == ("COMPLETED", ["notify"])


@pytest.mark.slow
@pytest.mark.release
def test_blocks_are_destinations_and_one_that_fails_is_sent_to_later(project, api, webhook):
    tokens = [f"t0ken{number}abcdefgh" for number in range(3)]
    api.python(
        "from prefect.blocks.system import Secret\n"
        "from prefect.blocks.notifications import CustomWebhookNotificationBlock, SlackWebhook\n"
        f"Secret(value={webhook.url(tokens[0])!r}).save('hook')\n"
        f"SlackWebhook(url={webhook.url(tokens[1])!r}).save('chat')\n"
        f"CustomWebhookNotificationBlock(name='own', url='http://{webhook.address}/{{{{token}}}}',"
        f" json_data={{'message': '{{{{body}}}}'}}, secrets={{'token': {tokens[2]!r}}}).save('own')"
    )
    project.configure(
        '[delivery]\nattempts = 1\n[defaults]\nnotify = ["${prefect-secret:hook}", '
        '"prefect-block://slack-webhook/chat", "prefect-block://custom-webhook/own"]'
    )
    project.write([row("winner", 1e-9, effect=1)])
    webhook.answers = dict.fromkeys(tokens, 500)

    refused = run(project, api.env)

    assert (refused.returncode, refused.stderr) == (1, "")
    assert refused.stdout.count("FAILED") == 3
    assert Counter(path for path, _ in webhook.attempts) == Counter(tokens)
    [flow_run] = api.flow_runs(project)
    shown = refused.stdout + api.everything(flow_run) + stored(project)
    assert "slack-webhook/chat" in shown
    assert [token for token in tokens if token in shown] == []

    webhook.answers = {}
    assert run(project, api.env).returncode == 0
    for token in tokens:
        [body] = webhook.received(token)
        assert "winner" in body["message"]


@pytest.mark.slow
@pytest.mark.release
def test_a_block_that_does_not_exist_is_named(project, api):
    project.configure(
        '[delivery]\nattempts = 1\n[defaults]\nnotify = ["${prefect-secret:absent}", '
        '"prefect-block://slack-webhook/lacking"]'
    )
    project.write([row("a")])

    done = run(project, api.env)

    assert (done.returncode, done.stderr) == (1, "")
    assert "secret block 'absent' cannot be loaded" in done.stdout
    assert "slack-webhook/lacking could not be loaded" in done.stdout
    assert len(project.published()) == 1


@pytest.mark.slow
def test_no_secret_is_shown_or_stored_when_connections_fail(
    tmp_path, api, postgres, webhook, refusing
):
    secret = {
        name: f"{name}S3cr3t" for name in ("state", "source", "block", "token", "basic", "db")
    }
    api.python(
        f"from prefect.blocks.system import Secret\nSecret(value='{secret['block']}').save('pw')"
    )
    url = sa.make_url(postgres.new_database())
    state = url.set(password=secret["state"]).render_as_string(hide_password=False)
    project = Project(tmp_path, state=state)
    # The server repeats the name of a database that it does not have.
    echoed = postgres.url("DATABASE").replace("DATABASE", "${DATABASE}")
    settings = (
        "[delivery]\nattempts = 2\n[defaults]\n"
        f'notify = ["${{HOOK}}", "json://me:{secret["basic"]}@{refusing}/{secret["token"]}"]'
    )
    project.configure(
        settings,
        warehouse=f'url = "postgresql://me:${{prefect-secret:pw}}@{refusing}/warehouse"',
        sources=f'{INBOX}[[sources]]\nurl = "postgresql://me:${{PASSWORD}}@{refusing}/x"\n'
        f'table = "down"\n[[sources]]\nurl = "{echoed}"\ntable = "unknown"',
    )
    project.write([row("a")])
    webhook.answers[secret["token"]] = 500
    env = {
        "PASSWORD": f"{secret['source']}@/",
        "DATABASE": secret["db"],
        "HOOK": webhook.url(secret["token"]),
        "PREFECT_LOGGING_LEVEL": "DEBUG",
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "DEBUG",
    }

    done = run(project, api.env | env)

    assert (done.returncode, done.stdout.count("FAILED")) == (1, 5), done.stdout
    assert 'database "***" does not exist' in done.stdout
    [flow_run] = api.flow_runs(project)
    on_server = api.everything(flow_run)
    assert "Traceback" in on_server
    assert "Traceback" in done.stderr
    project.configure(settings)
    in_ledger = stored(project)
    project.configure()
    project.night()  # This publishes the failed run's own row.
    shown = done.stdout + done.stderr + on_server + in_ledger + stored(project)
    assert [name for name, value in secret.items() if value in shown] == []


def test_secrets_are_hidden_however_an_error_quotes_them():
    secrets.expand("mailto://me:short1@mail.example?to=a@b.example", secret=True)
    secrets.hide_passwords("postgresql://db/x?sslPassword=0123456789abcdefgh")

    assert secrets.scrub("login short1 refused") == "login *** refused"
    assert secrets.scrub("url=x%3D0123456789abcdefgh") == "url=x%3D***"


@pytest.mark.slow
@pytest.mark.release
def test_users_text_is_inert_in_the_artifact_and_in_task_names(project, api):
    name = "[a](http://x.example) <img src=x> **b** | `c` {step} {0 \\u001b[31m\\n# d"
    project.configure(sources=f'[[sources]]\nname = "{name}"\npath = "inbox"')

    done = run(project, api.env)

    assert (done.returncode, done.stderr) == (0, "")
    [flow_run] = api.flow_runs(project)
    [artifact] = api.artifacts(flow_run)
    parsed = MarkdownIt().enable("table").parse(artifact["data"])
    spans = [span for block in parsed for span in block.children or ()]
    assert {span.type for span in spans} == {"text"}
    assert sum(block.type == "heading_open" for block in parsed) == 1
    assert any("**b** | `c`" in span.content for span in spans)
    [pull] = [task["name"] for task in api.tasks(flow_run) if task["name"].startswith("pull")]
    assert pull.endswith("{step} {0 \\x1b[31m\\n# d")
    assert "\x1b" not in done.stdout + artifact["data"]


@pytest.mark.slow
def test_a_server_that_does_not_answer_is_one_line_and_nothing_is_touched(project, refusing):
    project.write([row("a")])

    done = run(project, {"PREFECT_API_URL": f"http://me:hunter2@{refusing}/api"})

    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert f"the Prefect server at http://{refusing}/api" in line
    assert "--direct" in line
    assert not (project.folder / "state.db").exists()
