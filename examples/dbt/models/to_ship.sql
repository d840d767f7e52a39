-- The changes to ship, with the interval of each one's effect.
select
    decision_id,
    family,
    team,
    experiment_id,
    variant,
    metric,
    completed_at,
    effect,
    effect_low,
    effect_high
from {{ source('fdrflow', 'fdr_decisions') }}
where verdict = 'ship'
