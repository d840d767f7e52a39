"""Starting a project: with made-up results, or from an export of the user's own."""

import csv
import io
import math
import os
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from importlib import resources
from pathlib import Path
from string import Template

from fdrflow.admin.survey import Survey, survey
from fdrflow.model.errors import UsageError
from fdrflow.read.headers import toml_key, toml_line

_SAMPLE_SOURCE = """\
# inbox/synthetic.csv is made-up data. Before you bring your own, delete it, state.db and
# warehouse.duckdb.
[[sources]]
path = "inbox/*.csv"
# columns = { p_value = "pval" }      # ours = "theirs", only where the names differ"""
_SAMPLE_METRICS = """\
# [metrics."*_ms"]                    # For rows that do not say. The name may have wildcards
# higher_is_better = false
# role = "guardrail\""""
_MOST_METRICS = 50

_TEAMS = {
    "sample-checkout": ("payments", "growth"),
    "sample-onboarding": ("growth", "mobile"),
    "sample-search": ("relevance", "mobile"),
}
_IDEAS = ("banner", "button", "copy", "layout", "ranking", "reminder", "shortcut", "tooltip")
_HEADER = ("experiment_id", "family", "team", "metric", "role", "completed_at", "p_value", "effect")
_DAYS = 45
_SHARE_REAL = 0.12
_STANDARD_ERROR = 0.004


@dataclass(frozen=True)
class Started:
    files: list[Path]
    found: list[str] = field(default_factory=list)
    """What the export showed, and what was assumed."""
    open_questions: list[str] = field(default_factory=list)
    can_run: bool = True


def start_with_sample(folder: Path) -> Started:
    config, sample = _new_config(folder), folder / "inbox" / "synthetic.csv"
    files = {config: _configuration(_SAMPLE_SOURCE, _SAMPLE_METRICS, "day")}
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
    _write({config: _configuration(source, _metric_sections(seen), batch)})
    return Started([config], seen.found, seen.open_questions, seen.is_readable)


def _new_config(folder: Path) -> Path:
    config = folder / "fdrflow.toml"
    if config.exists():
        raise UsageError(f"{config} already exists, and was left as it is")
    return config


def _path_from(folder: Path, export: Path) -> str:
    """Return a relative path for a file in or beside the project, so that both can be moved."""
    target, home = export.absolute().parent.resolve() / export.name, folder.resolve()
    near = target.is_relative_to(home) or target.parent == home.parent
    return Path(os.path.relpath(target, home) if near else target).as_posix()


def _metric_sections(seen: Survey) -> str:
    if not seen.undirected_metrics:
        return _SAMPLE_METRICS
    sections = (
        f"# [metrics.{toml_key(metric)}]\n# higher_is_better = false"
        for metric in seen.undirected_metrics[:_MOST_METRICS]
    )
    advice = (
        "# The export does not say which way these should go. Switch on those for which a fall is\n"
        '# good. A section may also give role = "guardrail" or "secondary".\n'
    )
    return advice + "\n".join(sections)


def _configuration(source: str, metrics: str, batch: str) -> str:
    template = resources.files("fdrflow.admin") / "fdrflow.toml"
    return Template(template.read_text("utf-8")).safe_substitute(
        source=source, metrics=metrics, batch=batch
    )


def _write(files: dict[Path, str]) -> None:
    try:
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
    except OSError as error:
        raise UsageError(f"{error.filename} cannot be written: {error.strerror}") from None


def sample_csv(today: date) -> str:
    """Return results up to yesterday. They are the same every time, but for their dates."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_HEADER, *_rows(today)])
    return text.getvalue()


def _rows(today: date) -> Iterator[tuple[object, ...]]:
    chance = random.Random(0)
    number = 100
    for days_ago in range(_DAYS, 0, -1):
        for family, teams in _TEAMS.items():
            for _ in range(chance.choice((0, 1, 1, 2))):
                number += 1
                real = chance.random() < _SHARE_REAL
                z = chance.gauss(chance.choice((3.5, 3.5, 3.5, -3.5)) if real else 0, 1)
                names = (f"{chance.choice(_IDEAS)}-{number}", family, chance.choice(teams))
                day = today - timedelta(days=days_ago)
                yield *names, "conversion", "primary", day, *_result(z)
    yesterday = today - timedelta(days=1)
    owners = ("sample-checkout", "payments")
    yield "one-click-pay", *owners, "conversion", "primary", yesterday, *_result(4.4)
    yield "one-click-pay", *owners, "orders kept", "guardrail", yesterday, *_result(-3.1)
    yield "free-shipping", *owners, "conversion", "primary", yesterday, *_result(2.326)
    yield "gift-cards", *owners, "conversion", "primary", yesterday, "n.s.", 0.001
    yield "saved-carts", *owners, "conversion", "primary", "last Tuesday", *_result(0.8)
    yield "new-wallet", *owners, "conversion", "primary", "", "", ""


def _result(z: float) -> tuple[str, str]:
    return f"{math.erfc(abs(z) / math.sqrt(2)):.6g}", f"{z * _STANDARD_ERROR:.4f}"
