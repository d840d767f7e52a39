"""Reasons as codes with arguments. Ledgers store both, and a sentence is made only to be shown."""

from enum import StrEnum
from typing import NamedTuple


class Code(StrEnum):
    """`fdr_experiments.reason_code` publishes these words: add, never rename.

    One with no clause is either never spelt out, or was produced only by an earlier release.
    """

    # What a test found.
    IMPROVED = "improved"
    HARMED = "harmed"
    NEAR_MISS = "near_miss"
    WEAK_EVIDENCE = "weak_evidence"
    NEVER_REPORTED = "never_reported"
    WITHIN_MARGINS = "within_margins"
    GIVEN_UP = "given_up"
    # Why there is no test yet.
    RUNNING = "running"
    UNDECIDED = "undecided"
    QUARANTINED = "quarantined"
    NO_PRIMARY = "no_primary"
    PRIMARY_UNSTATED = "primary_unstated"
    GUARDRAIL_AWAITED = "guardrail_awaited"
    GUARDRAIL_RUNNING = "guardrail_running"
    MARGIN_UNSTATED = "margin_unstated"
    SOURCE_UNREAD = "source_unread"
    REPEATS = "repeats"
    ENDED_EARLY = "ended_early"
    # Doubts about one result.
    NO_SIGN = "no_sign"
    UNSTATED_DIRECTION = "unstated_direction"
    DISPUTED_DIRECTION = "disputed_direction"
    BASELINE_HAS_EFFECT = "baseline_has_effect"
    MEAN_AGAINST_RATE = "mean_against_rate"
    EFFECT_AGAINST_ARMS = "effect_against_arms"
    EFFECT_AGAINST_INTERVAL = "effect_against_interval"
    TESTS_A_MARGIN = "tests_a_margin"
    REVERSED_COMPARISON = "reversed_comparison"
    MAY_BE_RATIO = "may_be_ratio"
    SAMPLE_RATIO = "sample_ratio"
    P_TOO_SMALL = "p_too_small"
    P_TOO_LARGE = "p_too_large"
    MAY_BE_ONE_SIDED = "may_be_one_sided"
    MAY_BE_CONFIDENCE = "may_be_confidence"
    MAY_BE_ERRORS = "may_be_errors"
    NO_VALID_TEST = "no_valid_test"
    MAY_HOLD_A_PRIOR = "may_hold_a_prior"
    SIDES_UNKNOWN = "sides_unknown"
    ARM_DISABLED = "arm_disabled"
    AFTER_LAUNCH = "after_launch"
    NOT_SEQUENTIAL = "not_sequential"
    NOT_NON_INFERIOR = "not_non_inferior"
    MARKED_FAILED = "marked_failed"
    CALLED_OFF = "called_off"
    NOT_CHECKED = "not_checked"
    IS_CONTROL = "is_control"
    NO_CONTROL = "no_control"
    # What an experiment's other results say against a ship.
    GUARDRAIL_HARMED = "guardrail_harmed"
    GUARDRAIL_IN_DOUBT = "guardrail_in_doubt"
    ROW_MALFORMED = "row_malformed"
    METRIC_WORSE = "metric_worse"
    NOT_BACK = "not_back"
    RESTORED = "restored"
    RECOVERED = "recovered"
    GUARDRAIL_UNREAD = "guardrail_unread"
    PAST_MARGIN = "past_margin"
    MARGIN_NOT_SHOWN = "margin_not_shown"
    NO_STANDARD_ERROR = "no_standard_error"
    NO_CONTROL_MEAN = "no_control_mean"
    GUARDRAIL_RENAMED = "guardrail_renamed"
    CLAIM_QUARANTINED = "claim_quarantined"
    CLAIM_MISSING = "claim_missing"
    LATE_CLAIM = "late_claim"
    GUARDRAIL_MISSING = "guardrail_missing"
    # While an experiment runs.
    GUARDRAIL_STUCK = "guardrail_stuck"
    HARM_ALARM = "harm_alarm"
    FUTILE = "futile"
    JUMPED = "jumped"
    JUMPED_TO_HARM = "jumped_to_harm"
    LOOKS_STOPPED = "looks_stopped"
    LOOK_UNUSABLE = "look_unusable"
    TOO_EARLY = "too_early"
    PAST_PLAN = "past_plan"
    GAIN_GONE = "gain_gone"
    OFF_PLAN = "off_plan"
    PAUSED = "paused"
    PROMISING = "promising"
    # How its looks are no longer one comparison.
    ODD_SPLIT = "odd_split"
    SPLIT_MOVED = "split_moved"
    ARM_STOPPED = "arm_stopped"
    CLAIM_ADDED = "claim_added"
    CLAIM_DROPPED = "claim_dropped"
    START_MOVED = "start_moved"
    COUNTS_FELL = "counts_fell"
    NOT_CUMULATIVE = "not_cumulative"
    ALREADY_CUMULATIVE = "already_cumulative"
    MAY_BE_CUMULATIVE = "may_be_cumulative"
    # What a ship says of the rest of its experiment.
    MORE_ARMS = "more_arms"
    GUARDRAIL_IMPRECISE = "guardrail_imprecise"
    GUARDRAIL_ABSENT = "guardrail_absent"
    GUARDRAIL_SAFE = "guardrail_safe"
    ARM_HARMED = "arm_harmed"
    SECONDARY_WORSE = "secondary_worse"
    # What has changed since a verdict.
    CORRECTED = "corrected"
    RERUN_DISAGREES = "rerun_disagrees"
    DIRECTION_CHANGED = "direction_changed"
    DIRECTION_STATED = "direction_stated"
    ROLE_CHANGED = "role_changed"
    CLEARED = "cleared"
    NOW_OTHERWISE = "now_otherwise"

    AS_RECORDED = "as_recorded"
    """A sentence that an earlier release stored, and that no code was kept for."""


_CLAUSES = {
    Code.RUNNING: "it has no result yet{}",
    Code.UNDECIDED: "its result has come, and it will be decided with the rest of its day or week",
    Code.QUARANTINED: "its result is in quarantine: {}",
    Code.NO_PRIMARY: "only its guardrails or secondary metrics have come",
    Code.PRIMARY_UNSTATED: (
        "nobody has said which of {} decides it. Give each a section such as `[metrics.{}]`, with "
        'the line `role = "primary"`, `role = "guardrail"` or `role = "secondary"`, and '
        "`higher_is_better = false` if lower is better"
    ),
    Code.GUARDRAIL_AWAITED: "its required guardrail {} has not come{}",
    Code.GUARDRAIL_RUNNING: "its guardrail {} is still running. Give that row its end date",
    Code.GUARDRAIL_UNREAD: "{} is in quarantine until its row is corrected: {}",
    Code.PAST_MARGIN: "{} is {} worse, past its margin of {}",
    Code.MARGIN_NOT_SHOWN: "{} may be up to {} worse, and its margin is {}",
    Code.NO_STANDARD_ERROR: (
        "{} has no standard error to test its margin with. Give its `effect` with `std_error`, or "
        "each arm's users, mean and variance"
    ),
    Code.NO_CONTROL_MEAN: (
        "{} has no control mean above 0 to take {} of. Give both arms' means, or write its "
        "`margin` as a plain number in the effect's own units"
    ),
    Code.GUARDRAIL_RENAMED: (
        "the guardrail {0} has not come, and {1} is not declared. If that is its new name, add it "
        "to the `aliases` of {0}; if not, give it a `role` under [metrics]"
    ),
    Code.CLAIM_QUARANTINED: "its row {} is in quarantine",
    Code.GUARDRAIL_STUCK: (
        "the guardrail {} has had the same users and figures since {}, while the experiment grew. "
        "Mend the job that computes it"
    ),
    Code.HARM_ALARM: "{} was clearly harmed by day {:.3g}, and stands at {}",
    Code.FUTILE: "it is unlikely to pass",
    Code.JUMPED: "{} jumped by more than its new users can explain, so only its planned end counts",
    Code.JUMPED_TO_HARM: (
        "{} looks harmful ({}), but jumped between two looks by more than its new users can "
        "explain. Stop it if they are right"
    ),
    Code.LOOKS_STOPPED: (
        "its looks stopped on {}. Update its results, or if it has ended, stop it on its platform "
        "or give it a `completed_at`"
    ),
    Code.LOOK_UNUSABLE: "its look cannot be used: {}",
    Code.TOO_EARLY: "it had run for only {:.3g} of the {:g} days that an early ship needs",
    Code.PAST_PLAN: (
        "its plan ended on {}, and this result came too late to count. Give later tests the "
        "`planned_days` that they really run"
    ),
    Code.OFF_PLAN: (
        "It ended on day {:g}, its start being day 0, and would have needed less on its planned "
        "day {:g}. Give later tests the `planned_days` that they really run"
    ),
    Code.GAIN_GONE: "by day {:.3g} its gain had gone ({})",
    Code.MORE_ARMS: "{:,} more arms did harm",
    Code.GUARDRAIL_IMPRECISE: "{} shows no harm",
    Code.GUARDRAIL_ABSENT: "{} was not checked, as it has not come",
    Code.NOW_OTHERWISE: "it would now be {}",
    Code.NEVER_REPORTED: "no result was ever reported",
    Code.NO_SIGN: "the direction of the effect is not known",
    Code.UNSTATED_DIRECTION: (
        "nobody has said which way {} should go, and its name suggests that lower is better. If "
        "so, add a section `[metrics.{}]` with the line `higher_is_better = false`; if not, say "
        "true"
    ),
    Code.DISPUTED_DIRECTION: (
        "an earlier release read {} with another direction than [metrics] now gives it, and did "
        "not note whether the row itself said so. Have its source give the row again"
    ),
    Code.BASELINE_HAS_EFFECT: (
        "its baseline row has an effect too, so {!r} may be each arm's own level, or a ratio"
    ),
    Code.MEAN_AGAINST_RATE: "its mean and its rate of conversion moved in opposite directions",
    Code.EFFECT_AGAINST_ARMS: (
        "the effect ({:+.3g}) contradicts the row's own figures, {:.4g} in control and {:.4g} in "
        "treatment"
    ),
    Code.EFFECT_AGAINST_INTERVAL: "the effect ({:+.3g}) contradicts its own interval, {}",
    Code.TESTS_A_MARGIN: "its p-value tests against a margin of {:+.3g}, not against no change",
    Code.REVERSED_COMPARISON: "the effect is reversed: it is that of {} over {}",
    Code.MAY_BE_RATIO: (
        'the effect may be a ratio. Set `effect_scale = "ratio"` if 1 means no change, or '
        '`effect_scale = "difference"`'
    ),
    Code.P_TOO_SMALL: (
        "its p-value of {:.3g} is too small, as {}. Correct the row, or name the right column in "
        "`columns`"
    ),
    Code.P_TOO_LARGE: (
        "its p-value of {:.3g} is too large, as {}. If it tests only the good direction, set "
        "`one_sided = true`"
    ),
    Code.MAY_BE_ONE_SIDED: (
        "its table's p-values look one-sided: {}. If they are, set `one_sided = true`; if not, "
        "`one_sided = false`"
    ),
    Code.MAY_BE_CONFIDENCE: (
        'its table seems to hold 1 − p: {}. If it does, set `p_scale = "confidence"`; if not, '
        '`p_scale = "fraction"`'
    ),
    Code.MAY_BE_ERRORS: (
        "a deviation of {:.3g} is very small for single users whose mean is {:.3g}. If it is the "
        'standard error of that mean, set `spread = "standard_error"`; if not, '
        '`spread = "deviation"`'
    ),
    Code.NO_VALID_TEST: (
        "it has no interval, and its means and deviations give no valid test under CUPED or for a "
        "quantile. Export it with its interval"
    ),
    Code.MAY_HOLD_A_PRIOR: (
        "its result may hold a Bayesian prior, and its arms' figures allow no test of their own. {}"
    ),
    Code.SIDES_UNKNOWN: (
        "its p-value fits its interval neither as one-sided nor as two-sided. In Statsig, turn "
        "off its corrections for multiple tests, or read it through the API"
    ),
    Code.ARM_DISABLED: (
        "the group {} was disabled in Statsig, so its users got the default. Reset the experiment "
        "there to test it again"
    ),
    Code.AFTER_LAUNCH: (
        "Statsig's results are from after the launch, so they may be a holdback's. The "
        "experiment's own are in its history there"
    ),
    Code.NOT_SEQUENTIAL: (
        "it was run as a sequential test but has no sequential p-value, and its plain one is not "
        "valid if it was stopped early. Give it a target duration on its platform"
    ),
    Code.NOT_NON_INFERIOR: "its source did not show it within its margin of {:+.3g} (p = {:.3g})",
    Code.MARKED_FAILED: (
        "its source marks it as not to be used ({} is {}). If that column means something else, "
        'set `columns = {{ failed_check = "" }}`'
    ),
    Code.CALLED_OFF: (
        "its status is {}, so the run may have gone wrong. If it was sound, give it the status "
        "`completed`"
    ),
    Code.NOT_CHECKED: "its {} is empty, so the family's expectation could not check it",
    Code.IS_CONTROL: (
        "the arm {} seems to be the control, so the comparison may be the wrong way round. Export "
        "each treatment against it"
    ),
    Code.NO_CONTROL: "its arms are compared in pairs, and `baseline` does not name the control",
    Code.SAMPLE_RATIO: "the experiment fails its sample-ratio check (p = {:.3g})",
    Code.GUARDRAIL_HARMED: "{} was harmed ({})",
    Code.GUARDRAIL_IN_DOUBT: "{} may have been harmed: {}",
    Code.ROW_MALFORMED: "a row of it that may be a guardrail is in quarantine ({})",
    Code.METRIC_WORSE: "{} got worse ({})",
    Code.RECOVERED: (
        "its row was recovered from the warehouse, which does not keep all that could speak "
        "against it. Put it back in its source, and undo this run"
    ),
    Code.CORRECTED: "its result was corrected to {}{}",
    Code.RERUN_DISAGREES: "its rerun speaks against it: {}",
    Code.DIRECTION_CHANGED: "as it is read now it points the other way",
    Code.ROLE_CHANGED: "{} is now a {} metric, which ships nothing",
    Code.CLEARED: "what held it back has since been corrected or removed",
    Code.GIVEN_UP: "it was withdrawn before it had won",
    Code.MARGIN_UNSTATED: (
        "it aims at no harm, but {} has no margin. Give it the loss you can live with, as in "
        '`margin = "2%"` under `[metrics.{}]`'
    ),
    Code.SOURCE_UNREAD: "its guardrails may be in a file or table that could not be read",
    Code.REPEATS: (
        "it has the same date and counts as {}, which is decided, so it was not tested again. If "
        "it is another experiment, correct its figures"
    ),
    Code.CLAIM_MISSING: "{} has no result for that day",
    Code.LATE_CLAIM: "{} was not among its claims at its first look. Test it in a new experiment",
    Code.GUARDRAIL_MISSING: "the guardrail {} has no result for that day",
    Code.PAUSED: "it has had few new users since day {:.3g}, so those days do not count",
    Code.GUARDRAIL_SAFE: "{} is safe",
    Code.ARM_HARMED: "Turn {} off: {}",
    Code.SECONDARY_WORSE: "Note that {} is {}",
    Code.ENDED_EARLY: "it ended early, so it will be decided at its planned end, {}",
    Code.ODD_SPLIT: (
        "{:,.0f} users in control against {:,.0f} fit no usual split, so one arm may have lost "
        "some. Look for a fault in assignment or logging, or if the split was meant, give the "
        "treatment's share as `planned_split`"
    ),
    Code.SPLIT_MOVED: (
        "the share of {} went from {:.3g}% to {:.3g}% after day {:g}, which biases running totals. "
        "Count afresh from then, with a new `started_at`, or export each day's new users with "
        "`cumulative = false`"
    ),
    Code.ARM_STOPPED: (
        "{} got no new users after day {:g} while the control did, so they cannot be compared. "
        "Leave its later rows out"
    ),
    Code.CLAIM_ADDED: "{} was added on day {:g}, so it cannot ship. Test it in a new experiment",
    Code.CLAIM_DROPPED: "{} has not been a claim since day {:g}, and is still paid for",
    Code.START_MOVED: (
        "its start moved from {} to {} on day {:g}, though its counts did not begin again. Give "
        "all its looks one start, or test it under a new id"
    ),
    Code.COUNTS_FELL: (
        "its users fell from {:,.0f} on day {:g} to {:,.0f}. If it began again, give it its new "
        "`started_at`; if each row has one day's users, set `cumulative = false`"
    ),
    Code.NOT_CUMULATIVE: (
        "its counts keep falling, so they are no running totals. If each row has one day's users, "
        "set `cumulative = false`"
    ),
    Code.MAY_BE_CUMULATIVE: (
        "its rows may be running totals, so only its planned end counts. If they are, remove "
        "`cumulative = false`"
    ),
    Code.ALREADY_CUMULATIVE: (
        "its rows grow and agree from day to day as running totals do, so adding them up would "
        "count users many times. Remove `cumulative = false`"
    ),
    Code.AS_RECORDED: "{}",
}


class Reason(NamedTuple):
    code: Code
    arguments: tuple[str | float, ...] = ()

    def __str__(self) -> str:
        """Return a clause that can follow "but"."""
        return _CLAUSES[self.code].format(*self.arguments)


def because(code: Code, *arguments: str | float) -> Reason:
    return Reason(code, arguments)


def joined(reasons: tuple[Reason, ...]) -> str:
    """Return clauses as one, unless some end in a sentence of advice."""
    clauses = list(map(str, reasons))
    return (". Also, " if any(". " in clause for clause in clauses[:-1]) else " and ").join(clauses)
