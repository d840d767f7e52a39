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
from {{ source('fdrflow', 'fdr_decisions') }} as decided
where verdict = 'ship' and exists (
    select 1
    from {{ source('fdrflow', 'fdr_experiments') }} as standing
    where standing.family = decided.family
        and standing.experiment_id = decided.experiment_id
        and standing.verdict = 'ship'
        and not standing.reconsider
)
