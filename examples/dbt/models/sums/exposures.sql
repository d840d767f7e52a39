-- Each user of each experiment once, from first exposure. One who saw two arms is left out.
select
    assignments.experiment_id,
    assignments.user_id,
    min(assignments.variant) as variant,
    min(assignments.assigned_at) as exposed_at
from {{ source('raw', 'assignments') }} as assignments
join {{ source('raw', 'experiments') }} as experiments
    on experiments.experiment_id = assignments.experiment_id
where assignments.assigned_at >= experiments.started_at
    and (experiments.ended_at is null or assignments.assigned_at < experiments.ended_at)
group by assignments.experiment_id, assignments.user_id
having count(distinct assignments.variant) = 1
