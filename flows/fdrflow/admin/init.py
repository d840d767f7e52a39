"""Starting a project: with made-up results, or from an export of the user's own."""

import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from string import Template

from fdrflow.admin.demo import sample_csv
from fdrflow.admin.survey import MetricSeen, Survey, survey
from fdrflow.admin.understanding import understanding
from fdrflow.config.keys import APIS
from fdrflow.config.loading import load_config
from fdrflow.intake.pull import pull
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.read.headers import toml_key, toml_line
from fdrstore.ledger.database import scratch_ledger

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
class Started:
    files: list[Path]
    found: list[str] = field(default_factory=list)
    """What the export showed, and what was assumed."""
    open_questions: list[str] = field(default_factory=list)
    can_run: bool = True
    examples: list[str] = field(default_factory=list)


def start_with_sample(folder: Path) -> Started:
    config, sample = _new_config(folder), folder / "inbox" / "synthetic.csv"
    files = {config: _configuration(_SAMPLE_SOURCE, _SAMPLE_METRICS, "day", _PLAN)}
    # Made-up rows must not be mixed in with real ones.
    if not any(sample.parent.glob("*")):
        files[sample] = sample_csv(datetime.now(UTC).date())
    _write(files)
    return Started(list(files))


def start_from(folder: Path, export: Path) -> Started:
    """Write a configuration that reads `export` where it lies."""
    config = _new_config(folder)
    seen = survey(export)
    keys = {"path": _path_from(folder, export), **seen.keys}
    source = "\n".join(
        (
            '# To read later exports too, widen `path` to a folder or a pattern: "exports/*.csv".',
            "[[sources]]",
            *(toml_line(key, value) for key, value in keys.items()),
        )
    )
    # Rows that are dated today would wait until tomorrow for their day to close.
    batch = "run" if seen.is_undated else "day"
    _write({config: _configuration(source, _metric_sections(seen), batch, f"# {_PLAN}")})
    examples = []
    if seen.is_readable:
        written = load_config(config)
        job = Job(written, datetime.now(UTC), rehearsal=scratch_ledger())
        examples = list(understanding(written, [pull(job, written.sources[0])]))
    return Started([config], seen.found, seen.open_questions, seen.is_readable, examples)


def start_from_platform(folder: Path, platform: str) -> Started:
    """Nothing is asked of the platform yet. `fdrflow check` does that."""
    config, variable = _new_config(folder), f"{platform.upper()}_API_KEY"
    source = Template(_PLATFORM_SOURCE).substitute(
        platform=platform, address=APIS[platform], key=f"${{{variable}}}"
    )
    _write({config: _configuration(source, _PLATFORM_METRICS, "day", f"# {_PLAN}")})
    questions = [
        f"Its key. Put one that may read experiments in the environment, as {variable}",
        "Which families you want. A tag or a project that is declared under [families] is one",
    ]
    if platform == "statsig":
        questions.append(
            "Which metrics are guardrails. Statsig has none, so name them under [metrics]"
        )
    return Started([config], open_questions=questions)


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


def _metric_sections(seen: Survey) -> str:
    if not seen.metrics:
        return _NO_METRICS
    advice = (
        '# Confirm each of these. A ship needs a win on a "primary" metric, a "guardrail"\n'
        '# must not get worse, and a "secondary" one is only kept. A rise is good unless you say.\n'
    )
    return advice + "\n\n".join(map(_section, seen.metrics[:_MOST_METRICS]))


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
        lines.append(
            "# required = true                     # An experiment waits until it has come"
        )
    return "\n".join(lines)


def _configuration(source: str, metrics: str, batch: str, plan: str) -> str:
    template = resources.files("fdrflow.admin") / "fdrflow.toml"
    return Template(template.read_text("utf-8")).safe_substitute(
        source=source, metrics=metrics, batch=batch, plan=plan
    )


def _write(files: dict[Path, str]) -> None:
    try:
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
    except OSError as error:
        raise UsageError(f"{error.filename} cannot be written: {error.strerror}") from None
