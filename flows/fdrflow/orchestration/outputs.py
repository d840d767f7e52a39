"""What a flow run leaves with Prefect and with its caller: events, artifacts and the summary."""

import uuid
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from prefect import get_client, get_run_logger
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.events import Event
from prefect.runtime import flow_run

from fdrflow.config.secrets import describe
from fdrflow.deliver.digest import Digest
from fdrflow.deliver.events import Event as News
from fdrflow.deliver.events import Happening
from fdrflow.deliver.messages import as_text
from fdrflow.intake.validation import SUITE
from fdrflow.job import Job
from fdrflow.model.errors import RunError, UnavailableError
from fdrflow.model.names import decision_id, derive_id
from fdrflow.model.notices import spelled
from fdrflow.model.records import Decision, Retraction, Verdict
from fdrflow.model.summary import Summary
from fdrflow.model.wording import for_chat, for_markdown, row_name, shortened
from fdrflow.reports import listings
from fdrstore.bulk import Record
from fdrstore.warehouse.exports import as_exported

_EVENTS_PER_REQUEST = 200
_LONGEST_LABEL = 250
_MOST_IN_A_TABLE = 500
_LONGEST_DIGEST = 200_000
_LABELS = ("family", "team", "experiment_id", "variant", "metric")
_TABLE = (*_LABELS, "completed_at", "p_value", "threshold", "effect", "verdict")


def send_events(decisions: Sequence[News]) -> None:
    """Post the events and wait for the answer. `emit_event` would not say if one was lost."""
    with get_client(sync_client=True) as client:
        for start in range(0, len(decisions), _EVENTS_PER_REQUEST):
            events = map(_event, decisions[start : start + _EVENTS_PER_REQUEST])
            try:
                client.request(
                    "POST", "/events", json=[event.model_dump(mode="json") for event in events]
                )
            except Exception as error:
                raise UnavailableError(
                    f"Prefect did not take the verdicts' events ({type(error).__name__}). "
                    "The next run will send them"
                ) from None


def keep_digest(digest: Digest) -> None:
    """Leave the run's whole digest as an artifact."""
    body = as_text(digest, _LONGEST_DIGEST, for_markdown, most=50, is_markdown=True)
    try:
        create_markdown_artifact(f"# {for_markdown(digest.title)}\n\n{body}", "fdrflow-digest")
    except Exception as error:  # It is only a copy, and `conclude` reports a server that is gone.
        get_run_logger().warning("The digest was not kept as an artifact: %s", describe(error))


def conclude(job: Job, summary: Summary) -> dict[str, Any]:
    """Leave the artifacts, and return the summary as plain values, or raise RunError with it."""
    get_run_logger().info(summary.as_text())
    create_markdown_artifact(summary.as_markdown(), "fdrflow-summary", f"Run {job.run_id}")
    if summary.checks:
        create_table_artifact(
            [check._asdict() | {"check": _cell(check.check)} for check in summary.checks],
            "fdrflow-checks",
            f"The results of the suite {SUITE}, and of the other checks of run {job.run_id}",
        )
    if summary.decisions:
        rows = listings.highlights_of_run(job, _MOST_IN_A_TABLE)
        create_table_artifact(
            [{name: _cell(row[name]) for name in _TABLE} for row in rows],
            "fdrflow-decisions",
            f"{len(rows):,} of the {summary.decisions:,} decisions of run {job.run_id}",
        )
    verdicts = listings.verdicts_of_run(job) if summary.decisions else []
    result = summary.to_dict() | {
        "run_id": job.run_id,
        "warnings": [spelled(notice.family, notice.text) for notice in summary.warnings],
        **{
            verdict.value: [
                _payload(decision) for decision in verdicts if decision.verdict == verdict
            ]
            for verdict in (Verdict.SHIP, Verdict.ROLL_BACK)
        },
    }
    if summary.failures:
        raise RunError(summary.failure_text(), result)
    return result


def _event(news: News) -> Event:
    if isinstance(news, Happening):
        standing, event = news.standing, f"experiment.{news.kind}"
        key, name = f"{standing.standing_id} {news.kind}", standing.experiment_id
        resource = f"experiment.{decision_id(standing.family, name)}"
        payload = _plain(as_exported("experiments", standing))
        if news.action:
            payload |= {
                "action_variant": news.action.variant or None,
                "action_reason": news.action.reason,
            }
    else:
        key, name, payload = news.decision_id, row_name(news), _payload(news)
        event = f"{'retraction' if isinstance(news, Retraction) else 'verdict'}.{news.verdict}"
        resource = f"decision.{key}"
    labels = {
        "prefect.resource.id": f"fdrflow.{resource}",
        "prefect.resource.name": name,
        **{f"fdrflow.{label}": payload[label] for label in _LABELS if payload.get(label)},
    }
    return Event.model_validate(
        {
            # An event that is sent again after a crash has the same id.
            "id": uuid.UUID(derive_id(key, news.commit_id)),
            "event": f"fdrflow.{event}",
            "resource": {label: shortened(text, _LONGEST_LABEL) for label, text in labels.items()},
            "related": [
                {
                    "prefect.resource.id": f"prefect.flow-run.{flow_run.id}",
                    "prefect.resource.role": "flow-run",
                }
            ],
            "payload": payload,
        }
    )


def _payload(decision: Decision | Retraction) -> Record:
    table = "retractions" if isinstance(decision, Retraction) else "decisions"
    return _plain(as_exported(table, decision))


def _plain(row: Record) -> Record:
    return {
        name: value.isoformat() if isinstance(value, datetime) else value
        for name, value in row.items()
    }


def _cell(value: object) -> object:
    if isinstance(value, str):
        return for_chat(shortened(value, _LONGEST_LABEL))
    return value.isoformat() if isinstance(value, datetime) else value
