"""GrowthBook's REST API, from version 4.4."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property
from typing import Any

from fdrflow.model.actions import DECLINED, LAUNCHED
from fdrflow.model.errors import RefusedError, StorageError
from fdrflow.model.reasons import Code, because
from fdrflow.read.platform_figures import ArmSummary, Figures, Lift, MetricSetup, from_growthbook
from fdrflow.read.platforms import growthbook_replies as replies
from fdrflow.read.platforms.platform import (
    PAGE,
    Found,
    Label,
    Launch,
    Line,
    Listed,
    Platform,
    path_of,
    share,
)
from fdrstore.sources.http import Api, Rate

_UNTESTED = {"multi-armed-bandit": "bandit"}
_RATES = ("binomial", "proportion", "retention")
_STRAY_SHARE = 0.01
"""An arm with no weight and fewer users than this share of the control's never ran."""
_MISMATCH_P = 0.001


class GrowthBook(Platform):
    longest_note = 10_000

    def __init__(self, address: str, key: str, timeout: float) -> None:
        headers = {"Authorization": f"Bearer {key}"}
        self.api = Api("GrowthBook", address, headers, timeout, [Rate(60, 60)])
        self._experiments: dict[str, replies.Experiment] = {}
        self._groups: dict[str, replies.MetricGroup] = {}

    def listed(self) -> dict[str, Listed]:
        """Return every experiment by its id. A new snapshot moves its `dateUpdated` too."""
        try:
            groups = self.get(replies.MetricGroups, "/metric-groups")
        except RefusedError as error:
            if "Unknown API endpoint" not in str(error):
                raise
            raise StorageError(
                "fdrflow needs GrowthBook 4.4 or later, and this server has no /metric-groups. "
                "Upgrade it, or correct `api`, which ends in /api/v1"
            ) from None
        self._groups = {group.id: group for group in groups.metric_groups}
        experiments = self._all(replies.Experiment, "/experiments")
        self._experiments = {experiment.id: experiment for experiment in experiments}
        return {
            key: Listed(experiment.date_updated.isoformat(), experiment.status == "running")
            for key, experiment in self._experiments.items()
        }

    def read(self, key: str, remembered: Mapping[str, Any]) -> Found | None:
        """Ask for one experiment's results. The list of all results has custom reports in it."""
        listed = self._experiments.get(key)
        if listed and _untested(listed):
            return self._found(listed, None)
        try:
            results = self.get(replies.Results, f"{path_of(key)}/results")
        except RefusedError as error:
            # It answers 400 to everything, so only its words tell these apart.
            if "Could not find experiment" in str(error):
                return None
            if "No results found" not in str(error):
                raise
            return self._found(listed or self._experiment(key), None)
        if listed:
            results.experiment.owner_email = listed.owner_email  # Only the list has it.
        return self._found(results.experiment, results.result)

    def description(self, key: str) -> str:
        """Return the description. Conclusions can be written but not always read."""
        return self._experiment(key).description

    def describe(self, key: str, text: str) -> None:
        self.api.call("POST", path_of(key), body={"description": text})

    def _experiment(self, key: str) -> replies.Experiment:
        return self.get(replies.Results, path_of(key)).experiment

    def _all(self, kind: type[replies.Item], path: str) -> list[replies.Item]:
        pages = self.unchanging(lambda: list(self._pages(kind, path)), path)
        return [item for page in pages for item in page.items]

    def _pages(self, kind: type[replies.Item], path: str) -> Iterator[replies.Page[replies.Item]]:
        offset = 0
        while True:
            page = self.get(replies.Page[kind], path, {"limit": PAGE, "offset": offset})  # type: ignore[valid-type]
            yield page
            if not page.has_more:
                return
            if page.next_offset is None or page.next_offset <= offset:
                raise StorageError(f"GrowthBook's {path} has more, but names no next page")
            offset = page.next_offset

    @cached_property
    def _metrics(self) -> dict[str, replies.OlderMetric | replies.FactMetric]:
        older = {metric.id: metric for metric in self._all(replies.OlderMetric, "/metrics")}
        return older | {fact.id: fact for fact in self._all(replies.FactMetric, "/fact-metrics")}

    @cached_property
    def _projects(self) -> dict[str, replies.Project]:
        return {project.id: project for project in self._all(replies.Project, "/projects")}

    @cached_property
    def _organisation(self) -> replies.Organisation:
        return self.get(replies.Organisation, "/settings")

    def _found(self, experiment: replies.Experiment, snapshot: replies.Snapshot | None) -> Found:
        name, stamp = experiment.tracking_key or experiment.id, experiment.date_updated.isoformat()
        found = Found(experiment.id, name, stamp, _untested(experiment), tags=experiment.tags)
        if len(experiment.phases) > 1:
            found.run = f"phase {len(experiment.phases)}"
        found.team = experiment.owner_email or experiment.owner
        found.is_abandoned = experiment.archived and experiment.status != "stopped"
        if found.untested:
            return found
        phase = experiment.phases[-1]
        project = self._projects.get(experiment.project) if experiment.project else None
        found.project = project.name if project else experiment.project
        found.control = experiment.variations[0].name
        found.started_at = phase.date_started
        found.planned_end = experiment.stop_at
        if experiment.status == "stopped":
            found.ended_at = phase.date_ended or experiment.date_updated
            found.launch = _launch(experiment)
        if snapshot and snapshot.phase == len(experiment.phases) - 1 and len(snapshot.results) == 1:
            found.measured_at = snapshot.date_updated
            found.lines = list(self._lines(experiment, snapshot))
        return found

    def _lines(self, experiment: replies.Experiment, snapshot: replies.Snapshot) -> Iterator[Line]:
        [result] = snapshot.results
        measured = {
            metric.metric_id: {arm.variation_id: arm for arm in metric.variations}
            for metric in result.metrics
        }
        users = {key: arm.users for arms in measured.values() for key, arm in arms.items()}
        weights = {arm.variation_id: arm.weight for arm in experiment.phases[-1].traffic_split}
        control_id = experiment.variations[0].variation_id
        treatments = [
            Label(arm.name, arm.variation_id)
            for arm in experiment.variations[1:]
            if weights.get(arm.variation_id)
            or users.get(arm.variation_id, 0) > _STRAY_SHARE * users.get(control_id, 0)
        ]
        for key, role in self._roles(experiment, snapshot.date_updated, measured).items():
            metric, arms = self._metrics.get(key), measured.get(key, {})
            for arm in treatments:
                figures, split = None, None
                if metric and users.get(control_id) and users.get(arm.key) and arm.key in arms:
                    figures = self._figures(experiment, key, arms[control_id], arms[arm.key])
                if figures and figures.users == (users[control_id], users[arm.key]):
                    split = share(weights.get(arm.key), weights.get(control_id))
                if figures and not split and result.srm < _MISMATCH_P:
                    figures = figures._replace(doubt=because(Code.SAMPLE_RATIO, result.srm))
                label = Label(metric.name if metric else key, key)
                higher_is_better = not metric.inverse if metric else None
                yield Line(label, arm, role, higher_is_better, split, figures)

    def _roles(
        self, experiment: replies.Experiment, measured_at: datetime, measured: Mapping[str, object]
    ) -> dict[str, str | None]:
        """Return each metric's role, the weightiest first, with groups spelled out."""
        settings, roles = experiment.settings, dict[str, str | None]()
        for role, chosen in (
            ("primary", settings.goals),
            ("guardrail", settings.guardrails),
            (None, settings.secondary_metrics),
        ):
            for metric in chosen:
                group = self._groups.get(metric.metric_id)
                members = group.metrics if group else [metric.metric_id]
                if group and group.date_updated > measured_at:
                    # The API gives a group as it is today, with members that came too late.
                    members = [key for key in members if key in measured]
                for key in members:
                    roles.setdefault(key, role)
        return roles

    def _figures(
        self,
        experiment: replies.Experiment,
        key: str,
        control: replies.ArmResult,
        treatment: replies.ArmResult,
    ) -> Figures | None:
        metric, settings, analysis = self._metrics[key], experiment.settings, treatment.analyses[0]
        is_ratio = bool(analysis.denominator or control.analyses[0].denominator)
        is_quantile = metric.kind == "quantile"
        if (is_ratio or metric.kind == "ratio") and not all(
            arm.analyses[0].denominator for arm in (control, treatment)
        ):
            return None
        setup = MetricSetup(
            is_rate=metric.kind in _RATES and not is_ratio,
            counted_users=None if is_quantile else (_counted(control), _counted(treatment)),
            has_cuped=settings.regression_adjustment_enabled,
            is_sequential=settings.sequential_testing_enabled,
        )
        if analysis.engine == "bayesian" and (is_quantile or setup.has_cuped):
            setup = setup._replace(has_prior=self._may_have_prior(experiment, key))
        if is_quantile:
            project = self._projects.get(experiment.project)
            threshold = project.threshold if project else None
            setup = setup._replace(level=1 - (threshold or self._organisation.threshold))
        return from_growthbook(_summary(control), _summary(treatment), _lift(analysis), setup)

    def _may_have_prior(self, experiment: replies.Experiment, key: str) -> bool:
        """Say whether a prior may be on, by the experiment, then metric, then organisation."""
        for override in experiment.settings.metric_overrides:
            is_set = override.proper_prior_override and override.proper_prior_enabled is not None
            if override.id == key and is_set:
                return bool(override.proper_prior_enabled)
        metric = self._metrics[key]
        if isinstance(metric, replies.OlderMetric):
            return True  # The API does not show its own prior.
        own = metric.prior_settings
        return (own if own.override else self._organisation.prior).proper


def _untested(experiment: replies.Experiment) -> str:
    if experiment.type != "standard":
        return _UNTESTED.get(experiment.type, experiment.type)
    return "draft" if experiment.status == "draft" or not experiment.phases else ""


def _counted(arm: replies.ArmResult) -> float:
    """Return how many users a deviation is over: fewer than all, for some older metrics."""
    analysis = arm.analyses[0]
    if analysis.denominator or not analysis.mean:
        return arm.users
    return round(analysis.numerator / analysis.mean) or arm.users


def _summary(arm: replies.ArmResult) -> ArmSummary:
    analysis = arm.analyses[0]
    return ArmSummary(arm.users, analysis.numerator, analysis.mean, analysis.stddev)


def _lift(analysis: replies.Analysis) -> Lift | None:
    if analysis.ci_low >= analysis.ci_high:
        return None
    reach = (analysis.ci_high - analysis.ci_low) / 2
    p_value = analysis.p_value if analysis.engine == "frequentist" else None
    return Lift(analysis.percent_change, p_value, analysis.chance_to_beat_control, reach)


def _launch(experiment: replies.Experiment) -> Launch | None:
    """Return its rollout. A winner that was only declared may never have been launched."""
    outcome = experiment.result_summary
    if outcome is None or outcome.exclude_from_payload:
        return None
    for arm in experiment.variations:
        if arm.variation_id == outcome.released_variation_id:
            reason = outcome.conclusions or f"{arm.name} was rolled out"
            if arm is experiment.variations[0]:
                return Launch(DECLINED, "", reason)
            return Launch(LAUNCHED, arm.name, reason)
    return None
