-- What each exposed user had done by each midnight of the experiment, and before first exposure.
{{ config(materialized='ephemeral') }}

with midnights as (
    select
        experiments.experiment_id,
        {{ dbt.dateadd('day', 1, 'days.day_start') }} as as_of
    from {{ source('raw', 'experiments') }} as experiments
    join (
        select distinct cast(occurred_at as date) as day_start from {{ source('raw', 'events') }}
    ) as days
        on days.day_start >= cast(experiments.started_at as date)
        and (experiments.ended_at is null or days.day_start < experiments.ended_at)
    where days.day_start < current_date  -- Today is not complete.
),

their_events as (
    select
        exposures.experiment_id,
        exposures.user_id,
        events.occurred_at,
        events.occurred_at < exposures.exposed_at as is_before,
        case when events.event_name = 'purchase' then events.amount else 0 end as revenue,
        case when events.event_name = 'purchase' then 1 else 0 end as purchases,
        case when events.event_name = 'session' then 1 else 0 end as sessions
    from {{ ref('exposures') }} as exposures
    join {{ source('raw', 'experiments') }} as experiments
        on experiments.experiment_id = exposures.experiment_id
    join {{ source('raw', 'events') }} as events
        on events.user_id = exposures.user_id
        and events.occurred_at >= {{ dbt.dateadd('day', -28, 'exposures.exposed_at') }}
        and (experiments.ended_at is null or events.occurred_at < experiments.ended_at)
)

select
    exposures.experiment_id,
    midnights.as_of,
    exposures.variant,
    exposures.user_id,
    -- Left joined, so that a user who did nothing counts as 0.
    coalesce(sum(case when not is_before then revenue end), 0) as revenue,
    coalesce(sum(case when not is_before then sessions end), 0) as sessions,
    coalesce(max(case when not is_before then purchases end), 0) as has_bought,
    coalesce(sum(case when is_before then revenue end), 0) as revenue_before
from {{ ref('exposures') }} as exposures
join midnights
    on midnights.experiment_id = exposures.experiment_id
    and exposures.exposed_at < midnights.as_of
left join their_events
    on their_events.experiment_id = exposures.experiment_id
    and their_events.user_id = exposures.user_id
    and their_events.occurred_at < midnights.as_of
group by exposures.experiment_id, midnights.as_of, exposures.variant, exposures.user_id
