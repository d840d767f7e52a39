"""Seeded histories of whole experiments, for the property tests and the fault campaign."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from random import Random

from fdrflow.admin.register import Request, register
from fdrflow.admin.resolve import Resolution, resolve
from fdrflow.admin.restart import restart_family
from fdrflow.model.errors import UsageError
from fdrflow.model.records import Standing
from fdrstore import bulk
from fdrstore.ledger import families, standings, turns
from fdrstore.ledger.tables import Standings
from tests.support.project import INBOX

SNAPSHOTS = INBOX + 'snapshot = "ds"\n'
METRICS = """
[metrics.orders]
role = "primary"
[metrics.load_ms]
role = "guardrail"
higher_is_better = false
margin = "5%"
required = true
"""
FAMILIES = {
    "growth": {"procedure": "step-down-investing", "register": False},
    "search": {"procedure": "batch-bh", "register": False},
    "pricing": {"procedure": "step-down-investing", "register": True},
    "ads": {"procedure": "saffron-star", "register": True},
}
TEAMS = ("red", "blue")
MIN_DAYS = 2

_FIRST_DAY = date(2024, 3, 1)
_MEAN_AND_SD = {"orders": (2.0, 3.0), "load_ms": (800.0, 400.0)}
_USERS_A_DAY = 4_000
# Ids of runs and transactions, and times on the clock.
_INCIDENTAL = {"run_id", "commit_id", "turn", "decided_at", "action_at", "remind_at", "is_news"}


def day(number):
    return str(_FIRST_DAY + timedelta(days=number))


def morning_after(number):
    return datetime.combine(_FIRST_DAY + timedelta(days=number + 1), time(3), UTC)


def look(name, on, lifts, *, start=0, plan=14, ends=False, slower=None, **columns):
    """Return one day's running totals, as a row for each arm and metric.

    `lifts` has each treatment's relative change in orders, and `slower` that in load_ms.
    """
    named = {"experiment_id": name, "started_at": day(start), "planned_days": plan, "ds": day(on)}
    named |= {"completed_at": day(on) if ends else "", "users": _USERS_A_DAY * (on - start)}
    changes = {"orders": lifts, "load_ms": slower or {}}
    return [
        named
        | {"metric": metric, "variant": arm, "sd": sd}
        | {"mean": round(mean * (1 + changes[metric].get(arm, 0)), 6)}
        | columns
        for metric, (mean, sd) in _MEAN_AND_SD.items()
        for arm in ("control", *lifts)
    ]


@dataclass(frozen=True)
class Restart:
    family: str


@dataclass
class Day:
    """People give their commands, the files arrive, and the next morning's run follows."""

    number: int
    commands: list = field(default_factory=list)
    files: dict = field(default_factory=dict)
    """The rows of each file that is new or has changed."""

    @property
    def as_of(self):
        return morning_after(self.number)

    def write(self, project):
        for name, rows in self.files.items():
            project.write(rows, name)

    def spoilt(self):
        """Return it with wrong files: every treatment wins, and each experiment has a twin."""
        files = {}
        for name, rows in self.files.items():
            files[name] = [row | {"mean": row["mean"] * _spoiling(row)} for row in rows]
            files[name] += (row | {"experiment_id": f"not-{row['experiment_id']}"} for row in rows)
        return replace(self, files=files)


def _spoiling(row):
    return 1.5 if row["metric"] == "orders" and row["variant"] != "control" else 1


def history(seed, days=10, *, is_tidy=False, registers=True):
    """Return the days of a history.

    In a tidy one, nothing is late or corrected, and nobody acts or restarts. Unless it `registers`,
    only running rows register experiments.
    """
    chance = Random(seed)
    rows, commands = defaultdict(list), defaultdict(list)
    for number in range(2 * days):
        family = list(FAMILIES)[number % len(FAMILIES)]
        names = {"family": family, "team": chance.choice(TEAMS)}
        name, start = f"e{number}", chance.randrange(days - 2)
        plan = chance.choice([2, 3, 4])
        is_watched = chance.random() < 0.7
        requests = []
        if FAMILIES[family]["register"] and registers and chance.random() < 0.8:
            requests = list(_registrations(chance, names, name, start, plan))
        for on, its_rows in _looks(chance, name, start, plan, is_watched, is_tidy):
            is_late = not is_tidy and chance.random() < 0.1
            rows[on + is_late * chance.randint(1, 3)] += (row | names for row in its_rows)
        for on, request in requests:
            commands[on].append(request)
    found = [Day(number, commands[number]) for number in range(days)]
    for today in found:
        if rows[today.number]:
            today.files[f"{today.number}.csv"] = rows[today.number]
        if not is_tidy:
            _meddle(chance, today, rows, days)
    return found


def _registrations(chance, names, name, start, plan):
    """Yield a registration, and now and then a withdrawal, each behind its day."""
    family, team = names["family"], names["team"]
    is_investing = FAMILIES[family]["procedure"] == "step-down-investing"
    design = {
        "planned_days": chance.choice([plan, None]),
        "budget_weight": chance.choice([None, 2]) if is_investing else None,
    }
    yield start, Request(family, name, team, f"{day(start)} 09:00", **design)
    if chance.random() < 0.15:
        yield start + 1, Request(family, name, team, f"{day(start + 1)} 09:00", withdraw=True)


def _looks(chance, name, start, plan, is_watched, is_tidy):
    """Yield each look behind its day. Some go missing, in whole or in part."""
    arms = "bc"[: chance.choice([1, 1, 2])]
    lifts = {arm: chance.choice([0, 0, 0.05, 0.12, 0.12, -0.12]) for arm in arms}
    slower = {arm: chance.choice([0, 0, 0, 0, 0.1]) for arm in arms}
    aim = "no_harm" if chance.random() < 0.1 else ""
    length = chance.choice([plan, plan, plan, plan - 1, 2 * plan])
    sequel = chance.choice(["", "", "", "", "resumes", "runs again", "never ends"])
    ends = [] if sequel == "never ends" else [length, length + 2]
    noise, was_seen_running = dict.fromkeys(arms, 0.0), False
    for age in range(1, length + 1 + 2 * (sequel == "resumes")):
        mean, sd = _MEAN_AND_SD["orders"]
        for arm in arms:
            noise[arm] += chance.gauss(0, sd / mean * math.sqrt(2 / _USERS_A_DAY))
        seen = {arm: lifts[arm] + noise[arm] / age for arm in arms}
        design = {"start": start, "plan": plan, "ends": age in ends, "aim": aim}
        rows = look(name, start + age, seen, slower=slower, **design)
        if chance.random() < 0.08:
            rows = [row for row in rows if row["metric"] == "orders"]
        if age in ends or (is_watched and chance.random() < 0.85):
            yield start + age, rows
            was_seen_running |= age not in ends
        if age == length and is_tidy and not was_seen_running:
            break  # A second result of one that was never seen to run is a correction.
    if sequel == "runs again":
        again = start + length + 1
        for age in range(1, plan + 1):
            rows = look(name, again + age, lifts, start=again, plan=plan, ends=age == plan)
            yield again + age, rows


def _meddle(chance, today, rows, days):
    """Correct or spoil an earlier row, act on an experiment, or restart a family."""
    earlier = [number for number in range(today.number) if rows[number]]
    if not earlier:
        return
    if chance.random() < 0.5:
        number = chance.choice(earlier[-3:])
        changed = rows[number] = list(rows[number])
        place = chance.randrange(len(changed))
        mean = _MEAN_AND_SD[changed[place]["metric"]][0] * chance.choice([0.9, 1, 1.1])
        changed[place] = changed[place] | chance.choice([{"mean": mean}] * 3 + [{"sd": "oops"}])
        today.files[f"{number}.csv"] = changed
    if chance.random() < 0.3:
        row = chance.choice(rows[chance.choice(earlier)])
        today.commands.append(Resolution(row["experiment_id"], "declined", "No", by="somebody"))
    if chance.random() < 1.5 / days:
        today.commands.append(Restart(chance.choice(list(FAMILIES))))


def configure(project, notify=None):
    """`notify` gives the URL for a family's or a team's name."""
    text = f"[defaults]\nmin_days = {MIN_DAYS}\n{METRICS}"
    for name, family in FAMILIES.items():
        text += f'[families.{name}]\nprocedure = "{family["procedure"]}"\n'
        text += f"register = {str(family['register']).lower()}\n"
        text += f'notify = "{notify(name)}"\n' if notify else ""
    for name in TEAMS if notify else ():
        text += f'[teams.{name}]\nnotify = "{notify(name)}"\n'
    project.configure(text, sources=SNAPSHOTS)
    return project


def give(config, command):
    """Give a command. A history cannot know whether it is refused, as when it comes too late."""
    try:
        if isinstance(command, Request):
            register(config, command)
        elif isinstance(command, Resolution):
            resolve(config, command)
        else:
            restart_family(config, command.family, "A new year")
    except UsageError:
        return


def play(project, today):
    """Play a day with no fault, and return its run's summary."""
    with project.publishing():
        for command in today.commands:
            give(project.config, command)
    today.write(project)
    return project.night(today.as_of)


def snapshot(project):
    """Return all that the ledger has derived, without what differs from one run to another."""
    with project.ledger.read() as connection:
        batches, entries, decisions = turns.made_by(
            connection, turns.families_with_turns(connection)
        )
        stored = bulk.load(connection, Standing, bulk.select_as(Standing, Standings))
        epochs, held = families.all_epochs(connection), standings.quarantined(connection)
    found = {}
    for record in (*sorted([*entries, *decisions], key=lambda made: made.turn), *stored):
        found[type(record).__name__, record.family, record.experiment_id] = _cells(record)
    for batch in batches:
        found["Batch", batch.family, f"{batch.epoch}.{batch.batch}"] = _cells(batch)
    for epoch in epochs:
        found["Epoch", epoch.family, str(epoch.epoch)] = _cells(epoch) | {"started_at": None}
    for row in held:
        found["Quarantined", row.family, f"{row.experiment_id} {row.variant} {row.metric}"] = {}
    return found


def _cells(record):
    return {name: value for name, value in asdict(record).items() if name not in _INCIDENTAL}


def differences(found, expected):
    """Say how one snapshot differs from another, in a line for each difference."""
    lines = [f"{key} is missing" for key in expected.keys() - found.keys()]
    lines += [f"{key} should not be there" for key in found.keys() - expected.keys()]
    for key in found.keys() & expected.keys():
        lines += (
            f"{key}: {name} is {value!r}, and not {expected[key][name]!r}"
            for name, value in found[key].items()
            if value != expected[key][name]
        )
    return sorted(lines)
