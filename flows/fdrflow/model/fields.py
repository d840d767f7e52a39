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

DEVIATIONS = ("control_sd", "treatment_sd")

INTERVAL = ("ci_lower", "ci_upper")

OF_ONE_ARM = ("conversions", "mean", "variance", "sd")


# Aliases are written as they are compared: in lower case, with only letters and digits.
RELEASED_FIELDS: dict[str, tuple[str, ...]] = {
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
"""What release 0.1.0 knew. Never add to it: it says how ledgers of that release were read."""


def _interval_end(*words: str) -> tuple[str, ...]:
    intervals = ("ci", "conf", "confint", "confidenceinterval")
    joined = (one for word in words for ci in intervals for one in (ci + word, word + ci))
    return (*joined, words[0], words[0] + "bound")


RATIOS = ("oddsratio", "riskratio", "relativerisk", "hazardratio", "rateratio", "liftratio")

_DEVIATION = ("sd", "std", "stddev", "stdev", "standarddeviation")


LATER_FIELDS: dict[str, tuple[str, ...]] = {
    "experiment_id": ("experimentname", "testname"),
    "variant": (
        "variantname",
        "variationname",
        "armname",
        "group",
        "groupname",
        "testgroup",
        "experimentgroup",
        "bucket",
        "condition",
    ),
    "effect": (
        "estimate",
        "improvement",
        "difference",
        "relativelift",
        "absolutelift",
        "relativeeffect",
        "absoluteeffect",
        "treatmenteffect",
        *RATIOS,
    ),
    "higher_is_better": (
        "directionality",
        "desireddirection",
        "preferreddirection",
        "winningdirection",
        "gooddirection",
        "metricdirection",
    ),
    "lower_is_better": ("smallerisbetter",),
    "direction": (),
    "is_baseline": ("iscontrol",),
    "status": ("experimentstatus", "teststatus"),
    "started_at": ("started", "startdate", "starttime"),
    "users": ("n", "count", "visitors", "uniquevisitors", "units", "samplesize", "participants"),
    "conversions": ("successes", "converted", "converters"),
    "mean": ("avg", "average"),
    "variance": ("var",),
    "sd": _DEVIATION,
    **_per_arm("sd", *_DEVIATION),
    "std_error": ("se", "stderr", "standarderror"),
    "ci_lower": _interval_end("lower", "low", "lo"),
    "ci_upper": _interval_end("upper", "high", "hi"),
}
"""Columns and names that came since. They yield to the released ones."""


FIELDS = {
    name: RELEASED_FIELDS.get(name, ()) + LATER_FIELDS.get(name, ())
    for name in RELEASED_FIELDS | LATER_FIELDS
}


PLAN_FIELDS: dict[str, tuple[str, ...]] = {
    "planned_end": ("plannedenddate", "plannedendat", "plannedendtime"),
    "planned_days": ("plannedduration", "planneddurationdays"),
}
"""Columns that are read only where some family has `unit = "experiment"`."""


_STATISTIC = ("stat", "statistic", "value", "score")
WITNESS_FIELDS: dict[str, tuple[str, ...]] = {
    "statistic": ("z", *(one + kind for one in "tz" for kind in _STATISTIC)),
    "significant": ("issignificant", "isstatsig", "statisticallysignificant"),
    **_per_arm("rate", "rate", "cr", "cvr", "ctr", "conversionrate"),
    "compared_with": tuple(
        arm + kind + name
        for arm in ("control", "baseline", "reference")
        for kind in ("variant", "variation", "arm", "group", "name")
        for name in ("", "name", "id")
    ),
    "failed_check": (),
}
"""Columns that give no result, but can speak against one or say which arm is the control."""

STREAM_FIELDS: dict[str, tuple[str, ...]] = {"batch": (), "lags": (), "decision_times": ()}
"""Columns of onlineFDR's data frames, which only one-file commands read."""


NAMES = ("experiment_id", "family", "team", "variant", "metric")

_OF_BOTH_ARMS = (*CONVERSIONS, *MEANS, *VARIANCES, *DEVIATIONS)

OUTCOMES = ("p_value", "e_value", "effect", "std_error", *INTERVAL, *_OF_BOTH_ARMS, *OF_ONE_ARM)

ROLES = ("primary", "guardrail", "secondary", "holdout")
