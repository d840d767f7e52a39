"""GrowthBook as version 5.0.1 was seen to behave, and Statsig as its guides say, on loopback.

Where FDRFLOW_SPECS names a folder with the vendors' spec.yaml and capiopenapi.json, every request
and reply is validated against them.
"""

import json
import os
import re
import threading
import zlib
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import NormalDist
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np

from fdrflow.read.platforms.source import FromPlatform
from fdrflow.read.reader import Reader
from fdrflow.read.units import Visit
from tests.support import growthbook

KEY = "secret_key_0123456789abcdef"
NOW = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
USERS = 4000
CONFIG = '[metrics.Latency]\nmargin = "5%"\n'
WIN = {"B": (0.08, 0)}


def ago(days):
    return NOW - timedelta(days=days)


@dataclass
class Trial:
    """`arms` has each treatment's true lift in revenue and in latency. Times are in days ago.

    `goals` has further primary metrics for GrowthBook, each as two statistics of gbstats.
    `fields` replaces parts of the experiment as the API describes it.
    """

    name: str
    arms: dict = field(default_factory=lambda: {"B": (0, 0)})
    started: float = 34
    ended: float | None = 20
    measured: float | None = 20
    kind: str = "standard"
    engine: str = "frequentist"
    planned: int | None = None
    launched: str | None = None
    tags: tuple = ()
    description: str = "What people wrote."
    lacks: str | None = None
    phases: int = 1
    prior: tuple | None = None
    has_cuped: bool = False
    threshold: float = 0.05
    goals: dict = field(default_factory=dict)
    is_one_sided: bool = False
    fields: dict = field(default_factory=dict)
    updated: datetime = field(default_factory=lambda: datetime.now(UTC))

    def change(self, **fields):
        vars(self).update(fields, updated=datetime.now(UTC))

    @property
    def names(self):
        return ["Old", *self.arms]

    def statistics(self, metric):
        lifts = tuple(one[metric == "Latency"] for one in self.arms.values())
        return _statistics(f"{self.name} {metric}", lifts)

    def export(self, metric, arm):
        """Return the control's and an arm's row of GrowthBook's own export."""
        found = self.goals.get(metric) or self.statistics(metric)
        pair = found[0], found[self.names.index(arm)]
        rows = growthbook.export(pair, self.engine, USERS, metric, self.prior, self.threshold)
        return rows[0] | {"variation": "Old"}, rows[1] | {"variation": arm}

    def pulse(self, metric, arm):
        control, test = (self.statistics(metric)[self.names.index(one)] for one in ("Old", arm))
        errors = [float(one.stddev) / USERS**0.5 for one in (control, test)]
        effect, error = float(test.mean - control.mean), float(np.hypot(*errors))
        sides = 1 if self.is_one_sided else 2
        is_early = self.engine == "sequential" and self.started - self.measured < (
            self.planned or 99
        )
        return {
            "metricID": f"{metric}::user_warehouse",
            "metricName": metric,
            "directionality": "decrease" if metric == "Latency" else "increase",
            "absoluteChange": effect,
            "confidenceIntervalDelta": -NormalDist().inv_cdf(0.05 / sides) * error,
            "sequentialTestingConfidenceIntervalDelta": (3 if is_early else -1) * error,
            "testMean": float(test.mean),
            "controlMean": float(control.mean),
            "testStd": errors[1],
            "controlStd": errors[0],
            "testUnits": USERS,
            "controlUnits": USERS,
            "pValue": sides * NormalDist().cdf(-(abs(effect) if sides == 2 else effect) / error),
        }


@cache
def _statistics(seed, lifts):
    rng = np.random.default_rng(zlib.crc32(seed.encode()))
    return [growthbook.mean_of(rng.normal(10 * (1 + one), 4, USERS)) for one in (0, *lifts)]


def _iso(time):
    return time.isoformat(timespec="microseconds").replace("+00:00", "Z")


@cache
def _spec(name):
    import yaml

    folder = os.environ.get("FDRFLOW_SPECS")
    return folder and yaml.load(Path(folder, name).read_text("utf-8"), yaml.CSafeLoader)


def _with_nulls(schema):
    """OpenAPI 3.0 has a word of its own for a value that may be null."""
    if isinstance(schema, list):
        return list(map(_with_nulls, schema))
    if not isinstance(schema, dict):
        return schema
    plain = {key: _with_nulls(value) for key, value in schema.items() if key != "nullable"}
    if "allOf" in plain:
        # GrowthBook's parts forbid one another's properties, which no reply could obey.
        plain["allOf"] = [one | {"additionalProperties": True} for one in plain["allOf"]]
    return {"anyOf": [plain, {"type": "null"}]} if schema.get("nullable") is True else plain


@cache
def _validator(name, path, method, part):
    from jsonschema import Draft202012Validator

    spec = _spec(name)
    operation = spec["paths"][path][method]
    spec["components"]["schemas"].get("PaginationFields", {}).pop("additionalProperties", None)
    described = operation["requestBody"] if part == "body" else operation["responses"]["200"]
    schema = described["content"]["application/json"]["schema"]
    return Draft202012Validator(_with_nulls(schema | {"components": spec["components"]}))


class Server:
    """`before` may hold a function that sees each request first, and may answer in its place."""

    def __init__(self, *trials):
        self.trials, self.requests, self.faults = list(trials), [], []
        self.before = lambda path, query: None
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        self.address = f"http://127.0.0.1:{self._server.server_port}{self.root}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def source(self, more=""):
        return (
            f'[[sources]]\nformat = "{self.format}"\napi = "{self.address}"\n'
            f'api_key = "${{PLATFORM_KEY}}"\nstale_after_days = 1e6\n{more}\n'
        )

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        assert self.faults == []

    def trial(self, key):
        return next((one for one in self.trials if key in (one.name, f"exp_{one.name}")), None)

    def _validate(self, method, path, query, body, reply):
        if path == "/settings" or not (spec := _spec(self.spec)):  # Most settings are left out.
            return
        path = self.prefix + re.sub(r"(?<=^/experiments/)(?!results$)[^/]+", "{id}", path)
        declared = spec["paths"][path][method].get("parameters", [])
        names = {
            one.get("name") or spec["components"]["parameters"][one["$ref"].split("/")[-1]]["name"]
            for one in declared
        }
        self.faults += query.keys() - names
        for part, content in (("body", body), ("reply", reply)):
            errors = (
                _validator(self.spec, path, method, part).iter_errors(content) if content else ()
            )
            self.faults += [f"{path} {one.json_path}: {one.message[-200:]}" for one in errors]

    def _handler(self):
        server = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                url, method = urlsplit(self.path), self.command.lower()
                path, query = url.path.removeprefix(server.root), parse_qs(url.query)
                body = json.loads(
                    self.rfile.read(int(self.headers["Content-Length"] or 0)) or "null"
                )
                server.requests.append((method, path))
                if not url.path.startswith(server.root):
                    status, reply, headers = 401, {"message": "jwt malformed"}, {}
                elif not server.admits(self.headers):
                    status, reply, headers = 401, {"message": f"Bad key {self.headers}"}, {}
                elif instead := server.before(path, query):
                    status, reply, headers = instead
                else:
                    parts = list(map(unquote, path.split("/")[1:]))
                    (status, reply), headers = server.reply(parts, query, body), {}
                    if status == 200:
                        server._validate(method, path, query, body, reply)
                content = json.dumps(reply).encode()
                self.send_response(status)
                for name, value in (headers | {"Content-Length": len(content)}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

            do_GET = do_POST = do_PATCH = answer

            def log_message(self, *args):
                pass

        return Handler


_COMMON = {"managedBy": "", "dateCreated": _iso(NOW), "dateUpdated": _iso(NOW), "owner": ""}
_COMMON |= {"description": "", "tags": [], "projects": []}
_LIMITS = dict.fromkeys(("riskThresholdSuccess", "riskThresholdDanger", "minPercentChange"), 0)
_LIMITS |= dict.fromkeys(("maxPercentChange", "minSampleSize", "targetMDE"), 0)
_LIMITS |= {"windowSettings": {"type": "none"}}
_IDS = {"Revenue": "met_revenue", "Latency": "fact__latency"}
_KINDS = {"ProportionStatistic": "proportion", "QuantileStatistic": "quantile"}


def _fact_metric(goal):
    name, arms = goal
    return (
        _COMMON
        | _LIMITS
        | {
            "id": _IDS.get(name, name),
            "name": name,
            "datasource": "",
            "inverse": name in ("Latency", "Errors"),
            "metricType": _KINDS.get(type(arms[0]).__name__, "mean"),
            "cappingSettings": {"type": "none"},
            "priorSettings": {"override": False, "proper": False, "mean": 0, "stddev": 1},
            "regressionAdjustmentSettings": {"override": False},
        }
    )


class GrowthBook(Server):
    format, root, prefix, spec = "growthbook", "/api/v1", "/v1", "spec.yaml"
    group_changed = 100
    """How many days ago the group of guardrails was last edited."""

    def admits(self, headers):
        return headers["Authorization"] == f"Bearer {KEY}"

    def reply(self, parts, query, body):
        def page(name, items, shown=lambda item: item):
            limit, offset = (int(query[key][0]) for key in ("limit", "offset"))
            found = list(map(shown, items[offset : offset + limit]))
            more = offset + limit < len(items)
            counts = {"limit": limit, "offset": offset, "count": len(found), "total": len(items)}
            return 200, {
                name: found,
                "hasMore": more,
                "nextOffset": offset + limit if more else None,
            } | counts

        if unknown := query.keys() - {"limit", "offset"}:  # As 4.4 refuses `sortBy`.
            return 400, {"message": f"Unrecognized keys: {unknown}"}
        match parts:
            case ["experiments"]:
                owner = {"ownerEmail": "growth@example.com"}
                return page("experiments", self.trials, lambda t: self._experiment(t) | owner)
            case ["experiments", "results"]:
                # It gives the newest snapshot of any kind: here, of an analyst's best segment.
                reports = [replace(trial, arms={"B": (0.5, 0)}) for trial in self.trials]
                return page("experimentResults", reports, self._result)
            case ["experiments", key, *rest]:
                if (trial := self.trial(key)) is None:
                    return 400, {"message": "Could not find experiment with that id"}
                if body:
                    trial.change(**body)
                if rest and not self._result(trial):
                    return 400, {"message": "No results found for that experiment"}
                return 200, {"experiment": self._experiment(trial)} | (
                    {"result": self._result(trial)} if rest else {}
                )
            case ["metrics"]:
                own = {
                    "id": _IDS["Revenue"],
                    "name": "Revenue",
                    "datasourceId": "",
                    "type": "revenue",
                }
                own |= {"archived": False, "behavior": {"goal": "increase"} | _LIMITS}
                return page("metrics", [_COMMON | own])
            case ["fact-metrics"]:
                goals = {name: arms for t in self.trials for name, arms in t.goals.items()}
                return page("factMetrics", [("Latency", [None]), *goals.items()], _fact_metric)
            case ["settings"]:
                prior = {"override": False, "proper": any(trial.prior for trial in self.trials)}
                defaults = {"priorSettings": prior | {"mean": 0, "stddev": 0.3}}
                threshold = self.trials[0].threshold
                return 200, {"settings": {"pValueThreshold": threshold, "metricDefaults": defaults}}
            case ["metric-groups"]:
                own = {"id": "mg_safety", "name": "Safety", "metrics": [_IDS["Latency"]]}
                group = _COMMON | own | {"datasource": "", "archived": False}
                group["dateUpdated"] = _iso(ago(self.group_changed))
                del group["managedBy"]
                return 200, {"metricGroups": [group]}
            case ["projects"]:
                times = dict.fromkeys(("dateCreated", "dateUpdated"), _iso(NOW))
                return page("projects", [{"id": "prj_1", "name": "Web"} | times])

    def _settings(self, trial):
        texts = ("datasourceId", "assignmentQueryId", "experimentId", "segmentId", "queryFilter")
        return dict.fromkeys(texts, "") | {
            "inProgressConversions": "include",
            "attributionModel": "firstExposure",
            "statsEngine": trial.engine.replace("sequential", "frequentist"),
            "goals": [
                {"metricId": key, "overrides": {}} for key in (_IDS["Revenue"], *trial.goals)
            ],
            "secondaryMetrics": [],
            "guardrails": [{"metricId": "mg_safety", "overrides": {}}],
        }

    def _experiment(self, trial):
        has_ended, started = trial.ended is not None, ago(trial.started)
        phase = dict.fromkeys(("name", "reasonForStopping", "seed", "targetingCondition"), "") | {
            "dateStarted": _iso(started),
            "dateEnded": _iso(ago(trial.ended)) if has_ended else "",
            "coverage": 1,
            "trafficSplit": [
                {"variationId": f"v{n}", "weight": 1 / len(trial.names)} for n in trial.names
            ],
        }
        found = {
            "id": f"exp_{trial.name}",
            "trackingKey": trial.name,
            "dateCreated": _iso(started),
            "dateUpdated": _iso(trial.updated),
            "name": trial.name.title(),
            "type": trial.kind.replace("draft", "standard"),
            "project": "prj_1",
            "hypothesis": "",
            "description": trial.description,
            "tags": trial.tags,
            "owner": "u_1",
            "archived": False,
            "status": "draft" if trial.kind == "draft" else "stopped" if has_ended else "running",
            "autoRefresh": False,
            "hashAttribute": "id",
            "hashVersion": 2,
            "variations": [
                {"variationId": f"v{n}", "key": n, "name": n, "description": "", "screenshots": []}
                for n in trial.names
            ],
            "phases": [phase] * trial.phases,
            "settings": self._settings(trial)
            | {"sequentialTestingEnabled": trial.engine == "sequential"}
            | {"regressionAdjustmentEnabled": trial.has_cuped},
        }
        if trial.planned:
            found["statusUpdateSchedule"] = {
                "stopAt": _iso(started + timedelta(days=trial.planned))
            }
        if trial.launched:
            found["resultSummary"] = {
                "status": "won",
                "winner": "",
                "conclusions": "We like it",
            } | {
                "releasedVariationId": f"v{trial.launched}",
                "excludeFromPayload": False,
            }
        return json.loads(json.dumps(found | trial.fields))

    def _result(self, trial):
        if trial.measured is None:
            return None

        def arm(row):
            def safe(name):
                return float(f"{row.get(name) or 0:.20f}")

            columns = "totalValue denominator perUserValue perUserValueStdDev percentChange"
            columns += (
                " percentChangeCILower percentChangeCIUpper percentChangePValue chanceToBeatControl"
            )
            names = "numerator denominator mean stddev percentChange ciLow ciHigh pValue"
            names += " chanceToBeatControl"
            analysis = dict(zip(names.split(), map(safe, columns.split()), strict=True))
            analysis["engine"] = self._settings(trial)["statsEngine"]
            return {"variationId": f"v{row['variation']}", "users": USERS, "analyses": [analysis]}

        metrics = [
            {
                "metricId": key,
                "variations": list(map(arm, [rows[0][0], *(pair[1] for pair in rows)])),
            }
            for metric, key in (_IDS | {name: name for name in trial.goals}).items()
            if metric != trial.lacks and (rows := [trial.export(metric, one) for one in trial.arms])
        ]
        return {
            "id": "snp",
            "dateUpdated": _iso(ago(trial.measured)),
            "experimentId": f"exp_{trial.name}",
            "phase": str(trial.phases - 1),
            "dateStart": _iso(ago(trial.started)),
            "dateEnd": _iso(ago(trial.measured if trial.ended is None else trial.ended)),
            "dimension": {"type": "none"},
            "settings": self._settings(trial),
            "queryIds": [],
            "results": [
                {"dimension": "", "totalUsers": 0, "checks": {"srm": 1}, "metrics": metrics}
            ],
        }


class Statsig(Server):
    format, root, prefix, spec = "statsig", "/console/v1", "/console/v1", "capiopenapi.json"

    def admits(self, headers):
        return (headers["STATSIG-API-KEY"], headers["STATSIG-API-VERSION"]) == (KEY, "20240601")

    def reply(self, parts, query, body):
        if parts == ["experiments"]:
            limit, number = (int(query[key][0]) for key in ("limit", "page"))
            found = self.trials
            paging = {"itemsPerPage": limit, "pageNumber": number, "previousPage": None}
            paging["nextPage"] = (
                f"{self.root}/experiments?page={number + 1}"
                if number * limit < len(found)
                else None
            )
            data = list(map(self._experiment, found[(number - 1) * limit : number * limit]))
            return 200, {
                "message": "",
                "data": data,
                "pagination": paging | {"totalItems": len(found)},
            }
        trial = self.trial(parts[1])
        if trial is None or (parts[2:] and trial.measured is None):
            return 404, {"message": "Not found"}
        if body:
            trial.change(**body)
        if not parts[2:]:
            return 200, {"message": "", "data": self._experiment(trial)}
        pulse = {"ds": str(ago(trial.measured + 1).date())} | {
            key: [trial.pulse(metric, query["test"][0][1:])] * (metric != trial.lacks)
            for key, metric in (("primaryMetrics", "Revenue"), ("secondaryMetrics", "Latency"))
        }
        if trial.prior:
            pulse["primaryMetrics"][0]["absoluteChange"] = 10 * trial.prior[0]
        return 200, {"message": "", "data": pulse}

    def _status(self, trial):
        if trial.kind != "standard":
            return "setup"
        return "active" if trial.ended is None else "decision_made"

    def _experiment(self, trial):
        def milliseconds(days):
            return None if days is None else ago(days).timestamp() * 1000

        nobody = (
            "lastModifierID lastModifierEmail lastModifierName creatorName targetingGateID layerID"
        )
        return (
            dict.fromkeys((*nobody.split(), "decisionReason", "decisionTime"))
            | {
                "id": trial.name,
                "idType": "userID",
                "description": trial.description,
                "lastModifiedTime": trial.updated.timestamp() * 1000,
                "createdTime": milliseconds(trial.started),
                "tags": list(trial.tags),
                "team": "growth@example.com",
                "hypothesis": "",
                "groups": [
                    {
                        "name": n,
                        "id": f"g{n}",
                        "size": 100 / len(trial.names),
                        "parameterValues": {},
                    }
                    for n in reversed(trial.names)
                ],
                "controlGroupID": "gOld",
                "launchedGroupID": trial.launched and f"g{trial.launched}",
                "allocation": 100,
                "primaryMetrics": [{"name": "Revenue", "type": "user_warehouse"}],
                "secondaryMetrics": [{"name": "Latency", "type": "user_warehouse"}],
                "sequentialTesting": trial.engine == "sequential",
                "bonferroniCorrection": False,
                "defaultConfidenceInterval": "95",
                "status": self._status(trial),
                "startTime": milliseconds(trial.started),
                "endTime": milliseconds(trial.ended),
                "healthCheckStatus": "PASSED",
            }
            | ({"duration": trial.planned} if trial.planned else {})
            | ({"analyticsType": trial.engine} if trial.engine in ("bayesian", "sprt") else {})
            | trial.fields
        )


class Recording(GrowthBook):
    """It gives the replies that were recorded from a real server. `replies` has them by path."""

    def __init__(self, folder):
        super().__init__()
        self.replies = {}
        self.load(folder)

    def load(self, folder):
        for request, reply in json.loads((folder / "index.json").read_text()).items():
            method, url, *remark = request.split()
            if method == "GET" and not remark and "phase=" not in url:
                content = json.loads((folder / reply["file"]).read_text("utf-8"))
                self.replies[urlsplit(url).path.removeprefix(self.root)] = reply["status"], content

    def reply(self, parts, query, body):
        no_results = 400, {"message": "No results found for that experiment"}
        return self.replies.get("/" + "/".join(parts), no_results)


class Reading:
    """Pulls from a project's first source as a night does, and keeps only the markers."""

    def __init__(self, project):
        self._project, self.markers, self.pull = project, {}, None

    def rows(self, now=NOW):
        """Return the rows that are new or have changed. `pull` then has failures and remarks."""
        config = self._project.config
        [source] = config.sources
        reader = Reader(config, source.reading, {}, now=now)
        visit = Visit(reader, "rules", dict(self.markers), set(), now, False, False)
        self.pull = FromPlatform(config, source).pull(visit)
        self.markers |= {unit.unit_id: unit.marker for unit in self.pull.units}
        return self.pull.take()
