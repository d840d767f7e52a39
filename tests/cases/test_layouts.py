"""One set of true experiments, written in many layouts. None of them may give another ship."""

import csv
import math
import random
import string
from collections import Counter

import pytest
from scipy.stats import norm

import fdrflow
from fdrflow.admin.init import start_from
from fdrflow.config.loading import load_config
from tests.support.answering import answer_in_file, truthful

pytestmark = pytest.mark.ledger_only

USERS, RATE = 40_000, 0.1
METRICS = {"orders": {"role": "primary"}, "retention": {"role": "guardrail"}}
# By experiment: each arm's z-score on orders and on retention, then the verdict and its arm.
TRUTH = {
    "wins": ({"b": (6.1, 0.3)}, "ship", "b"),
    "flat": ({"b": (0.4, -0.6)}, "inconclusive", None),
    "level": ({"b": (0.002, 0.1)}, "inconclusive", None),
    "loses": ({"b": (-5.7, 0.8)}, "roll_back", "b"),
    "costs": ({"b": (6.3, -3.1)}, "review", "b"),
    "second": ({"b": (-0.9, 1.2), "c": (5.9, -0.2)}, "ship", "c"),
    "lesser": ({"b": (-7.2, 0.5), "c": (-1.3, 1.1)}, "roll_back", "b"),
}
CHOICES = {
    "shape": ["arms", "wide"],
    "control": ["control", "Original", "A", "named in a column"],
    "sign": ["usual", "usual", "reversed"],
    "sides": ["two", "two", "greater", "observed"],
    "scale": ["difference", "relative", "percent", "ratio"],
    "p": ["plain", "plain", "confidence", "absent"],
    "witness": ["z", "se", "interval", "counts"],
    "shards": [1, 2, 5],
    "extra": [None, "$multiple", "holdout-3", "Total", "slice", "control 2"],
    "missing": ["", "NA", "null", "\\N", "-"],
}


def counts(z):
    return round(USERS * RATE + z * math.sqrt(2 * USERS * RATE * (1 - RATE)))


def figures(layout, converted):
    """Return what an analyst's script might say of one comparison."""
    rate, error = converted / USERS, math.sqrt(2 * RATE * (1 - RATE) / USERS)
    sign, scale = -1 if layout["sign"] == "reversed" else 1, layout["scale"]
    z = sign * (rate - RATE) / error
    p = {"two": 2 * norm.sf(abs(z)), "greater": norm.sf(z), "observed": norm.sf(abs(z))}
    unit = error if scale == "difference" else error / RATE

    def spelled(size, shift=True):
        number = size + (scale == "ratio" and shift)
        return f"{100 * number:.4f}%" if scale == "percent" else f"{number:.7f}"

    found = {"effect": spelled(z * unit), "p_value": p[layout["sides"]]}
    found |= {
        "z": {"z_score": f"{z:.4f}"},
        "se": {"se": spelled(unit, shift=False)},
        "interval": {
            "95% CI lower": spelled((z - 1.96) * unit),
            "95% CI upper": spelled((z + 1.96) * unit),
        },
        "counts": {},
    }[layout["witness"]]
    if layout["p"] == "confidence":
        found["p_value"] = 1 - found["p_value"]
    return found | ({"p_value": layout["missing"]} if layout["p"] == "absent" else {})


def rows_of(layout):
    control = "plain" if layout["control"] == "named in a column" else layout["control"]
    for name, (arms, _, _) in TRUTH.items():
        for index, metric in enumerate(METRICS):
            lines = [(metric, arm, counts(z[index])) for arm, z in arms.items()]
            if layout["extra"] == "slice":
                lines += [(f"{metric} (device: tv)", "b", counts(9))]
            elif layout["extra"] and (layout["shape"] == "arms" or layout["extra"] != "Total"):
                lines += [(metric, layout["extra"], counts(9))]
            names = {"id": name, "date": "2025-04-02"}
            names |= {"control_variant": control} if control == "plain" else {}
            for its_metric in {line[0] for line in lines} if layout["shape"] == "arms" else ():
                own = {"metric": its_metric, "variant": control, "users": USERS}
                yield names | own | {"conversions": counts(0)}
            for its_metric, arm, converted in lines:
                own = {"users": USERS, "conversions": converted}
                if layout["shape"] == "wide":
                    own = {"n_c": USERS, "n_t": USERS, "conversions_c": counts(0)}
                    own |= {"conversions_t": converted}
                given = figures(layout, converted) if arm != "Total" else {}
                yield names | {"metric": its_metric, "variant": arm} | own | given


def write(folder, rows, layout, chance):
    header = list(dict.fromkeys(key for row in rows for key in row))
    chance.shuffle(rows)
    for shard in range(layout["shards"]):
        with (folder / f"{shard}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, chance.sample(header, len(header)), layout["missing"])
            writer.writeheader()
            writer.writerows(rows[shard :: layout["shards"]])


def outcomes_of(folder, **keys):
    """Return, by experiment, "true" where the verdict and its arm are, and else the verdict."""
    try:
        found = fdrflow.decide(folder, reserve_batches=0, **keys)
    except fdrflow.UsageError:
        return dict.fromkeys(TRUTH, "refused")
    outcomes = {}
    for standing in found.itertuples():
        name, verdict = standing.experiment_id, standing.verdict
        # Only these verdicts are about one arm.
        arm = standing.variant if verdict in ("ship", "roll_back", "review") else None
        outcomes[name] = "true" if name in TRUTH and (verdict, arm) == TRUTH[name][1:] else verdict
    return outcomes


@pytest.mark.parametrize(
    # In the last four, a null ratio is exactly 1, or a harm's one-sided p-value is near 1.
    "seeds",
    [
        [*range(6), 41, 89, 100, 137],
        pytest.param(range(6, 25), marks=pytest.mark.slow),
        pytest.param(range(25, 500), marks=[pytest.mark.slow, pytest.mark.release]),
    ],
    ids=["some", "more", "many"],
)
def test_each_layout_gives_the_truth_a_review_or_a_refusal(tmp_path, seeds):
    outcomes, wrong = Counter(), []
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        chance = random.Random(seed)
        layout = {key: chance.choice(values) for key, values in CHOICES.items()}
        write(folder, sorted(rows_of(layout), key=str), layout, chance)
        for name, outcome in outcomes_of(folder, metrics=METRICS).items():
            outcomes[outcome] += 1
            if outcome not in ("true", "review", "waiting", "refused"):
                wrong.append((seed, name, outcome, layout))
    assert not wrong, (len(wrong), wrong[:4])
    assert outcomes["true"] > outcomes.total() / 3, outcomes


class Disguise:
    """A sound table with some headings made up, and with further columns that have such names.

    `truths` are the answers that are true of it.
    """

    def __init__(self, chance):
        self.chance, self.truths = chance, []
        self.layout = {
            "shape": chance.choice(CHOICES["shape"]),
            "control": chance.choice(["control", "Original"]),
            "p": "plain",
            "witness": chance.choice(["z", "counts"]),
            "shards": chance.choice([1, 1, 3]),
            "missing": chance.choice(CHOICES["missing"]),
        } | {"sign": "usual", "sides": "two", "scale": "difference", "extra": None}
        self.rows = sorted(rows_of(self.layout), key=str)
        if self.layout["shape"] == "arms":
            figures = ("effect", "p_value", "z_score")
            self.rows = [{key: row[key] for key in row if key not in figures} for row in self.rows]
        for step in (self.add_segments, self.add_deleted, self.add_direction, self.add_remarks):
            if chance.random() < 0.5:
                step(self.made_up())
        self.rename()

    def made_up(self):
        return "x" + "".join(self.chance.choices(string.ascii_lowercase, k=6))

    def add_segments(self, name):
        """Either halves that add up, or the whole beside a part in which every arm wins."""
        if self.layout["shape"] == "arms" and self.chance.random() < 0.5:
            self.truths.append({"add_up": [name]})
            self.rows = [
                row
                | {name: part, "users": USERS // 2, "conversions": (row["conversions"] + odd) // 2}
                for row in self.rows
                for odd, part in enumerate(("north", "south"))
            ]
        else:
            self.truths.append({"filter": {name: "All"}})
            parts = [self.won(row) | {name: "tablet"} for row in self.rows]
            self.rows = [row | {name: "All"} for row in self.rows] + parts

    def add_deleted(self, name):
        """A trial run that wins, marked by a flag of either sense."""
        true, false = self.chance.choice([("true", "false"), ("1", "0"), ("Yes", "No")])
        gone, kept = self.chance.choice([(true, false), (false, true)])
        self.truths.append({"filter": {name: ["false", ""] if gone == true else "true"}})
        trial = [row | {"id": "trial", name: gone} for row in self.rows if row["id"] == "wins"]
        self.rows = [row | {name: kept} for row in self.rows] + trial

    def add_direction(self, name):
        """The primary metric is counted the other way round, so that a fall is good."""
        field, up, down = self.chance.choice(
            [("lower_is_better", "no", "yes"), ("higher_is_better", "increase", "decrease")]
        )
        self.truths.append({"columns": {field: name}})
        for row in self.rows:
            row[name] = down if row["metric"] == "orders" else up
            if row[name] == down and "users" in row:
                row["conversions"] = row["users"] - row["conversions"]
            elif row[name] == down:
                row |= {key: USERS - row[key] for key in ("conversions_c", "conversions_t")}
                row |= {key: -float(row[key]) for key in ("effect", "z_score") if key in row}

    def add_remarks(self, name):
        cells = self.chance.choice([["kim", "ravi"], ["true", "false"], [7, 14], ["2025-04-03"]])
        by_id = {row["id"]: self.chance.choice(cells) for row in self.rows}
        self.rows = [row | {name: by_id[row["id"]]} for row in self.rows]

    def won(self, row):
        if "users" in row:
            return row | {"conversions": counts(9 * (row["variant"] != self.layout["control"]))}
        return row | {"conversions_t": counts(9)} | figures(self.layout, counts(9))

    def rename(self):
        fields = {"id": "experiment_id", "date": "completed_at", "metric": "metric"}
        results = ["variant", "users", "conversions"] if self.layout["shape"] == "arms" else []
        fields |= {field: field for field in ("variant", *results)}
        names = {key: self.made_up() for key in fields if self.chance.random() < 0.35}
        self.rows = [{names.get(key, key): row[key] for key in row} for row in self.rows]
        self.truths.append({"columns": {key: names[key] for key in results if key in names}})
        self.truths += ({"columns": {fields[key]: name}} for key, name in names.items())


@pytest.mark.parametrize(
    "seeds",
    [
        range(4),
        pytest.param(range(4, 30), marks=pytest.mark.slow),
        pytest.param(range(30, 150), marks=[pytest.mark.slow, pytest.mark.release]),
    ],
    ids=["some", "more", "many"],
)
def test_made_up_names_give_the_truth_with_true_answers_and_no_wrong_ship_without(tmp_path, seeds):
    asked_about = 0

    def outcomes(started):
        try:
            [source] = load_config(started.files[0]).sources
        except fdrflow.UsageError:
            return {"refused"}
        keys = source.model_dump(exclude_defaults=True, exclude={"name", "path"})
        found = outcomes_of(export, metrics=METRICS, **keys)
        return set(found.values()) if found.keys() >= TRUTH.keys() else {*found.values(), "lost"}

    for seed in seeds:
        (export := tmp_path / str(seed) / "export").mkdir(parents=True)
        table = Disguise(random.Random(seed))
        write(export, table.rows, table.layout, table.chance)

        asked = start_from(export.parent / "asked", export, {}, truthful(table.truths))
        assert outcomes(asked) == {"true"}, (seed, table.truths)

        silent = start_from(export.parent / "silent", export, {}, lambda question: None)
        assert outcomes(silent) == {"refused" if silent.questions else "true"}, seed
        if silent.questions:
            answer_in_file(silent.files[0], table.truths)
            assert outcomes(silent) == {"true"}, (seed, table.truths)
        asked_about += bool(silent.questions)
    assert asked_about > len(seeds) / 2
