"""One set of true experiments, written in many layouts. None of them may give another ship."""

import csv
import math
import random
from collections import Counter

import pytest
from scipy.stats import norm

import fdrflow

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


def write(folder, seed):
    chance = random.Random(seed)
    layout = {key: chance.choice(values) for key, values in CHOICES.items()}
    rows = sorted(rows_of(layout), key=str)
    header = list(dict.fromkeys(key for row in rows for key in row))
    chance.shuffle(rows)
    for shard in range(layout["shards"]):
        with (folder / f"{shard}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, chance.sample(header, len(header)), layout["missing"])
            writer.writeheader()
            writer.writerows(rows[shard :: layout["shards"]])
    return layout


@pytest.mark.parametrize(
    # In the last four, a null ratio is exactly 1, or a harm's one-sided p-value is near 1.
    "seeds",
    [
        [*range(25), 41, 89, 100, 137],
        pytest.param(range(25, 500), marks=[pytest.mark.slow, pytest.mark.release]),
    ],
    ids=["some", "many"],
)
def test_each_layout_gives_the_truth_a_review_or_a_refusal(tmp_path, seeds):
    outcomes, wrong = Counter(), []
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        layout = write(folder, seed)
        try:
            found = fdrflow.decide(folder, unit="experiment", metrics=METRICS, reserve_batches=0)
        except fdrflow.UsageError:
            outcomes["refused"] += len(TRUTH)
            continue
        for one in found.itertuples():
            told = one.verdict, one.variant if isinstance(one.variant, str) else None
            outcome = "true" if told == TRUTH[one.experiment_id][1:] else one.verdict
            outcomes[outcome] += 1
            if outcome not in ("true", "review", "waiting"):
                wrong.append((seed, one.experiment_id, one.reason, layout))
    assert not wrong, (len(wrong), wrong[:4])
    assert outcomes["true"] > outcomes.total() / 3, outcomes
