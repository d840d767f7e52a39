-- dbt fails a test that finds rows.
select decision_id
from {{ source('fdrflow', 'fdr_decisions') }}
where discovery <> (p_value <= threshold)
