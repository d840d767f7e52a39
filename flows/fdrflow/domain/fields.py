"""The columns that fdrflow understands, and the other names that they go by."""


def _per_arm(field: str, *words: str) -> dict[str, tuple[str, ...]]:
    arms = {
        "control": ("control", "ctrl", "c", "a"),
        "treatment": ("treatment", "variant", "test", "t", "b"),
    }
    return {
        f"{arm}_{field}": tuple(
            spelling
            for name in names
            for word in words
            # "cn" and "bn" could be anything.
            for spelling in ([word + name] if len(name) == 1 else [word + name, name + word])
        )
        for arm, names in arms.items()
    }


USERS = ("control_users", "treatment_users")
CONVERSIONS = ("control_conversions", "treatment_conversions")
MEANS = ("control_mean", "treatment_mean")
VARIANCES = ("control_variance", "treatment_variance")

# Aliases are written as they are compared: in lower case, with only letters and digits.
FIELDS: dict[str, tuple[str, ...]] = {
    "experiment_id": ("id", "experiment", "expid", "testid", "experimentkey"),
    "completed_at": (
        "date",
        "completed",
        "completiondate",
        "completeddate",
        "enddate",
        "endedat",
        "endtime",
        "finishedat",
    ),
    "p_value": ("p", "pval", "pvals", "pvalues"),
    "e_value": ("evalues",),
    "family": (),
    "team": (),
    "variant": ("variantid", "variation", "variationid", "arm"),
    "metric": ("metricid", "metricname"),
    "role": ("metricrole",),
    "effect": ("lift", "uplift", "effectsize"),
    "higher_is_better": (),
    "planned_split": (),
    **_per_arm("users", "users", "n", "count", "visitors"),
    **_per_arm("conversions", "conversions", "successes"),
    **_per_arm("mean", "mean"),
    **_per_arm("variance", "variance", "var"),
}

STREAM_FIELDS: dict[str, tuple[str, ...]] = {"batch": (), "lags": (), "decision_times": ()}
"""Columns of onlineFDR's data frames, which only one-file commands read."""

NAMES = ("experiment_id", "family", "team", "variant", "metric")
OUTCOMES = ("p_value", "e_value", "effect", *CONVERSIONS, *MEANS, *VARIANCES)
ROLES = ("primary", "guardrail", "secondary")
