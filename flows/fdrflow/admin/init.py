"""Starting a project: with made-up results, or from an export of the user's own."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from fdrflow.admin import findings
from fdrflow.admin.demo import sample_csv
from fdrflow.admin.findings import MetricSeen
from fdrflow.admin.survey import Ask, Survey, survey
from fdrflow.admin.understanding import understanding
from fdrflow.config.keys import APIS
from fdrflow.config.loading import load_config
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import printable
from fdrflow.read.headers import toml_key, toml_line
from fdrflow.read.questions import Question

_SAMPLE_SOURCE = """\
# inbox/synthetic.csv is made-up data. Before you bring your own, delete it, state.db and
# warehouse.duckdb.
[[sources]]
path = "inbox/*.csv"
snapshot = "as_of"                    # Dates the daily looks at running experiments
# columns = { p_value = "pval" }      # ours = "theirs", only where the names differ"""
_PLATFORM_SOURCE = """\
[[sources]]
format = "$platform"
api = "$address"
api_key = "$key"
# write_back = true                   # Leave each verdict in the experiment's description"""
_PLATFORM_METRICS = """\
# Directions and primary metrics come from the platform.
# [metrics."Page load time"]
# role = "guardrail"                  # Wherever the platform has it as a secondary metric
# margin = "2%"                       # A ship must be shown to cost no more than this"""
_SAMPLE_METRICS = """\
[metrics.conversion]
role = "primary"                      # A ship needs a win on this

[metrics.load_ms]
role = "guardrail"
higher_is_better = false
margin = "2%"                         # A ship must be shown to cost no more than this
required = true                       # An experiment waits until this has come"""
_NO_METRICS = """\
# [metrics.load_ms]                   # If the rows come to name their metrics
# role = "guardrail"
# higher_is_better = false"""
_PLAN = "planned_days = 14                   # For rows that have a start and no planned end"
_MOST_METRICS = 50


@dataclass(frozen=True)
class NewProject:
    files: list[Path]
    found: list[str] = field(default_factory=list)
    """What the export showed, and what was assumed."""
    doubts: list[str] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)
    """Those that were left in the file, which no command reads until they have answers."""
    examples: list[str] = field(default_factory=list)


def start_with_sample(folder: Path) -> NewProject:
    config, sample = _new_config(folder), folder / "inbox" / "synthetic.csv"
    # All of the sample is news, so that its digest counts what its report does.
    files = {config: _configuration(_SAMPLE_SOURCE, _SAMPLE_METRICS, "day", _PLAN, news_days=120)}
    # Made-up rows must not be mixed in with real ones.
    if not any(sample.parent.glob("*")):
        files[sample] = sample_csv(datetime.now(UTC).date())
    _write(files)
    return NewProject(list(files))


def start_from(folder: Path, export: Path, keys: Mapping[str, Any], ask: Ask) -> NewProject:
    """Write a configuration that reads `export` where it lies. `keys` are known beforehand."""
    config = _new_config(folder)
    seen, questions = survey(export, keys, ask)
    source = "\n".join(_source_lines(_path_from(folder, export), seen, questions))
    metrics = list(findings.metrics_of(seen.rows))
    # Rows that are dated today would wait until tomorrow for their day to close.
    batch = "run" if seen.reading.completed_at_from == "first_seen" else "day"
    plan = f"# {_PLAN}"
    if days := findings.usual_days(seen.rows):
        plan = f"{f'planned_days = {days}':<38}# Their usual last day so far. The start is day 0"
    _write({config: _configuration(source, _metric_sections(metrics), batch, plan)})
    found = list(findings.described(seen))
    if questions:
        return NewProject([config], found, questions=questions)
    examples = list(understanding(load_config(config), seen.rows))
    return NewProject([config], found, list(findings.doubts(seen, metrics)), examples=examples)


def start_from_platform(folder: Path, platform: str) -> NewProject:
    """Write a project that reads a platform's API, without asking the platform anything yet."""
    config, variable = _new_config(folder), f"{platform.upper()}_API_KEY"
    source = Template(_PLATFORM_SOURCE).substitute(
        platform=platform, address=APIS[platform], key=f"${{{variable}}}"
    )
    _write({config: _configuration(source, _PLATFORM_METRICS, "day", f"# {_PLAN}")})
    doubts = [
        f"Its key. Put one that may read experiments in the environment, as {variable}",
        "Which families you want. A tag or a project that is declared under [families] is one",
    ]
    if platform == "statsig":
        doubts.append(
            "Which metrics are guardrails. Statsig has none, so name them under [metrics]"
        )
    return NewProject([config], doubts=doubts)


def _new_config(folder: Path) -> Path:
    config = folder / "fdrflow.toml"
    if config.exists():
        raise UsageError(
            f"{config} already exists, and was left as it is. To start again, delete it"
        )
    return config


def _path_from(folder: Path, export: Path) -> str:
    """Return a relative path for a file in or beside the project, so that both can be moved."""
    target, home = export.absolute().parent.resolve() / export.name, folder.resolve()
    near = target.is_relative_to(home) or target.parent == home.parent
    return Path(os.path.relpath(target, home) if near else target).as_posix()


def _source_lines(path: str, seen: Survey, questions: Sequence[Question]) -> Iterator[str]:
    keys: dict[str, Any] = {"path": path, **seen.keys}
    # Until the table can be read, any column may yet be needed.
    asked = {name for question in questions for name in question.columns}
    ignored = [column.name for column in seen.unplaced if column.name not in asked]
    if ignored and not seen.refusals:
        keys["ignore"] = [*seen.reading.ignore, *ignored]
    yield '# To read later exports too, widen `path` to a folder or a pattern: "exports/*.csv".'
    yield "[[sources]]"
    yield from (toml_line(key, value) for key, value in keys.items())
    declared = {*seen.reading.columns, *keys}
    known = [toml_line(ours, name) for ours, name in seen.placed.items() if ours not in declared]
    known += (toml_line("failed_check", name) for name in sorted(seen.marks))
    if known:
        yield "# These columns are known by their names:"
        yield from (printable(f"#   {line}") for line in known)
    if questions:
        yield "\n# Nothing runs until each question has an answer. Remove the # from the true one."
    for question in questions:
        yield f"\n[[sources.questions]]\n{toml_line('question', printable(question.text))}"
        for option in question.options:
            yield printable(f"# {toml_line('answer', option.keys)}  # If {option.meaning}")


def _metric_sections(metrics: Sequence[MetricSeen]) -> str:
    if not metrics:
        return _NO_METRICS
    advice = (
        '# Confirm each of these. A ship needs a win on a "primary" metric, a "guardrail"\n'
        '# must not get worse, and a "secondary" one is only kept. A rise is good unless you say.\n'
    )
    return advice + "\n\n".join(map(_section, metrics[:_MOST_METRICS]))


def _section(metric: MetricSeen) -> str:
    role = f'role = "{metric.role}"' if metric.role else '# role = "primary"'
    lines = [f"[metrics.{toml_key(metric.name)}]", role]
    if metric.lower_is_better and metric.role == "guardrail":
        lines.append("higher_is_better = false              # Guessed from its name")
    elif metric.lower_is_better is not None:
        # A guess could ship a harm here, so its results stay in doubt until somebody says.
        lines.append("# higher_is_better = false")
    if metric.role == "guardrail":
        lines.append('# margin = "2%"                       # The most that a ship may cost')
        required = "required = true" if metric.is_everywhere else "# required = true"
        lines.append(f"{required:<38}# An experiment waits until it has come")
    return "\n".join(lines)


def _configuration(source: str, metrics: str, batch: str, plan: str, news_days: int = 30) -> str:
    template = resources.files("fdrflow.admin") / "fdrflow.toml"
    return Template(template.read_text("utf-8")).safe_substitute(
        source=source, metrics=metrics, batch=batch, plan=plan, news_days=f"{news_days:<14}"
    )


def _write(files: dict[Path, str]) -> None:
    try:
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
    except OSError as error:
        raise UsageError(f"{error.filename} cannot be written: {error.strerror}") from None
