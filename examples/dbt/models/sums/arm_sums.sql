-- Each arm's running sums at each midnight: the table that fdrflow reads.
-- A metric is a column of user_totals, with a denominator for a ratio or a covariate for CUPED.
{% set metrics = {
    'revenue': {'value': 'revenue', 'covariate': 'revenue_before'},
    'conversion': {'value': 'has_bought'},
    'revenue_per_session': {'value': 'revenue', 'denominator': 'sessions'},
} %}

with user_metrics as (
    {% for name, metric in metrics.items() %}
    select
        experiment_id,
        as_of,
        variant,
        '{{ name }}' as metric,
        cast({{ metric.value }} as double precision) as y,
        cast({{ metric.get('denominator', 'null') }} as double precision) as denominator,
        cast({{ metric.get('covariate', 'null') }} as double precision) as covariate
    from {{ ref('user_totals') }}
    {% if not loop.last %}union all{% endif %}
    {% endfor %}
),

sums as (
    select
        experiment_id,
        as_of,
        variant,
        metric,
        count(*) as users,
        sum(y) as sum,
        sum(y * y) as sum_squares,
        sum(denominator) as denominator_sum,
        sum(denominator * denominator) as denominator_sum_squares,
        sum(denominator * y) as denominator_cross_sum,
        sum(covariate) as covariate_sum,
        sum(covariate * covariate) as covariate_sum_squares,
        sum(covariate * y) as covariate_cross_sum
    from user_metrics
    group by experiment_id, as_of, variant, metric
)

select
    sums.*,
    experiments.team,
    experiments.started_at,
    experiments.planned_days,
    experiments.ended_at
from sums
join {{ source('raw', 'experiments') }} as experiments
    on experiments.experiment_id = sums.experiment_id
