"""What a Prefect server holds, as its web interface would show it."""

import json
import sys
from contextlib import closing, contextmanager

import httpx

from tests.support.listeners import Relay
from tests.support.processes import output_of
from tests.support.servers import wait_for

_FINAL = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")


@contextmanager
def losable(env):
    """Yield the environment of a process that uses the server, and a function that cuts it off."""
    url = httpx.URL(env["PREFECT_API_URL"])
    with closing(Relay(url.port)) as relay:
        relayed = {"PREFECT_API_URL": str(url.copy_with(port=relay.port))}
        yield env | relayed | {"PREFECT_CLIENT_MAX_RETRIES": "0"}, relay.close


class PrefectApi:
    def __init__(self, env):
        self.env = env

    def request(self, method, path, body=None):
        url = f"{self.env['PREFECT_API_URL']}/{path}"
        user, _, password = self.env.get("PREFECT_API_AUTH_STRING", "").partition(":")
        auth = (user, password) if user else None

        def answered():
            answer = httpx.request(method, url, json=body, auth=auth, timeout=120)
            # The server says 503 while its SQLite is busy, and Prefect's own client tries again.
            return answer.status_code != 503 and answer

        answer = wait_for(answered, path).raise_for_status()
        return answer.json() if answer.content else None

    def flow_runs(self, project):
        """Return the runs of a project's configuration, oldest first."""
        found = self.request("POST", "flow_runs/filter", {"sort": "EXPECTED_START_TIME_ASC"})
        return [run for run in found if run["parameters"].get("config") == str(project.path)]

    def ended(self, project):
        return [run for run in self.flow_runs(project) if run["state_type"] in _FINAL]

    def tasks(self, run, last="finish"):
        """Return a run's tasks. The server records them a little after they happen."""

        def recorded():
            found = self._of_run("task_runs", run)
            settled = all(task["state_type"] in _FINAL for task in found)
            return settled and any(task["name"] == last for task in found) and found

        return wait_for(recorded, "the run's tasks")

    def artifacts(self, run):
        return self._of_run("artifacts", run)

    def logs(self, run):
        return self._of_run("logs", run)

    def everything(self, run):
        """Return as one text all that the server shows of a run."""
        tasks = self.tasks(run)
        states = [self.request("GET", f"task_run_states/?task_run_id={t['id']}") for t in tasks]
        states += self.request("GET", f"flow_run_states/?flow_run_id={run['id']}")
        return json.dumps([run, tasks, states, self.artifacts(run), self.logs(run)])

    def python(self, code):
        """Run code as a user of this server would, to save a block for one."""
        return output_of([sys.executable, "-c", code], self.env["PREFECT_HOME"], self.env)

    def _of_run(self, kind, run):
        query = {kind: {"flow_run_id": {"any_": [run["id"]]}}}
        return self.request("POST", f"{kind}/filter", query)
