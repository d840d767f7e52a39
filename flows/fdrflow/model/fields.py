"""The columns that fdrflow understands, and the other names that they go by."""

from collections.abc import Sequence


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

DENOMINATOR = ("denominator_sum", "denominator_sum_squares", "denominator_cross_sum")

COVARIATE = ("covariate_sum", "covariate_sum_squares", "covariate_cross_sum")

OF_ONE_ARM = (
    "conversions",
    "mean",
    "variance",
    "sd",
    "sum",
    "sum_squares",
    *DENOMINATOR,
    *COVARIATE,
)


def segment_fields(add_up: Sequence[str]) -> dict[str, str]:
    """Return a field for each of a source's `add_up` columns, with that column's name."""
    return {f"add_up {name}": name for name in add_up}


def _interval_end(*words: str) -> tuple[str, ...]:
    intervals = ("ci", "conf", "confint", "confidenceinterval")
    joined = (name for word in words for ci in intervals for name in (ci + word, word + ci))
    return (*joined, words[0], words[0] + "bound")


RATIOS = ("oddsratio", "riskratio", "relativerisk", "hazardratio", "rateratio", "liftratio")

_DEVIATION = ("sd", "std", "stddev", "stdev", "standarddeviation")

# Aliases are written as they are compared: in lower case, with only letters and digits.
GROUP_NAMES = ("group", "groupname", "bucket", "condition")
"""These name an arm only in a table of arms. Beside a p-value they may as well name a segment."""

LOOSE_NAMES: dict[str, tuple[str, ...]] = {
    "experiment_id": ("experimentname", "testname"),
    "variant": (
        "variantname",
        "variationname",
        "armname",
        "testgroup",
        "experimentgroup",
        *GROUP_NAMES,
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
}
"""Aliases that count only where a table has no column of the field's other names."""

PLAN_FIELDS: dict[str, tuple[str, ...]] = {
    "planned_end": ("plannedenddate", "plannedendat", "plannedendtime"),
    "planned_days": ("plannedduration", "planneddurationdays"),
}

SUPPORTING_FIELDS: dict[str, tuple[str, ...]] = {
    "lower_is_better": ("smallerisbetter",),
    "direction": (),
    "is_baseline": ("iscontrol",),
    "status": ("experimentstatus", "teststatus"),
    "started_at": ("started", "startdate", "starttime"),
    "users": (
        "n",
        "count",
        "visitors",
        "uniquevisitors",
        "units",
        "samplesize",
        "participants",
        "numusers",
        "numberofsamples",
    ),
    "conversions": ("successes", "converted", "converters"),
    "mean": ("avg", "average"),
    "variance": ("var",),
    "sd": _DEVIATION,
    "sum": ("mainsum", "totalsum", "numeratorsum"),
    "sum_squares": ("sumofsquares", "mainsumsquares", "totalsumofsquares", "numeratorsumsquares"),
    "denominator_sum": (),
    "denominator_sum_squares": (),
    "denominator_cross_sum": ("maindenominatorsumproduct", "numeratordenominatorsumproduct"),
    "covariate_sum": (),
    "covariate_sum_squares": (),
    "covariate_cross_sum": ("maincovariatesumproduct", "covariatesumproduct"),
    **_per_arm("sd", *_DEVIATION),
    "std_error": ("se", "stderr", "standarderror"),
    "ci_lower": _interval_end("lower", "low", "lo"),
    "ci_upper": _interval_end("upper", "high", "hi"),
    **PLAN_FIELDS,
}
"""Columns with everyday names, which may mean something else in a table that has p-values."""

FIRM_NAMES: dict[str, tuple[str, ...]] = {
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
    "is_primary": ("isprimarymetric",),
    "guardrail_margin": (),
    "aim": (),
    "budget_weight": (),
    "effect": ("lift", "uplift", "effectsize"),
    "higher_is_better": (),
    "planned_split": (),
    **_per_arm("users", "users", "n", "count", "visitors"),
    **_per_arm("conversions", "conversions", "successes"),
    **_per_arm("mean", "mean"),
    **_per_arm("variance", "variance", "var"),
}

FIELDS = {
    field: (*names, *LOOSE_NAMES.get(field, ()))
    for field, names in (FIRM_NAMES | SUPPORTING_FIELDS).items()
}

_STATISTIC = ("stat", "statistic", "value", "score")
WITNESS_FIELDS: dict[str, tuple[str, ...]] = {
    "statistic": ("z", *(letter + kind for letter in "tz" for kind in _STATISTIC)),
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

RESULTS_IN_ONE_ROW = (
    {"p_value"},
    {"e_value"},
    {*USERS, *CONVERSIONS},
    {*USERS, *MEANS, *VARIANCES},
)
"""Each set of columns gives a whole comparison with no help from a supporting field."""

RESULTS_OF_ARMS = (
    {*USERS, *MEANS, *DEVIATIONS},
    {"variant", "users", "conversions"},
    {"variant", "users", "mean", "sd"},
    {"variant", "users", "mean", "variance"},
    {"variant", "users", "sum", "sum_squares"},
    {"variant", "mean", "std_error"},
)

ROLES = ("primary", "guardrail", "secondary", "holdout")
