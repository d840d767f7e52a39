-- What each team has to look at: verdicts that need a person, and rows that are held back.
with items as (
    select team, 1 as to_review, 0 as to_fix
    from {{ source('fdrflow', 'fdr_decisions') }}
    where verdict = 'review'

    union all

    select team, 0, 1
    from {{ source('fdrflow', 'fdr_quarantine') }}
    where resolved_at is null
)

select team, sum(to_review) as to_review, sum(to_fix) as to_fix
from items
group by team
