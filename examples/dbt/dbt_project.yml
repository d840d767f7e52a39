# A dbt project on fdrflow's warehouse. docs/warehouse.md says how to run it.
name: experiments
profile: experiments

flags:
  send_anonymous_usage_stats: false

models:
  experiments:
    # A view would depend on fdrflow's tables, which a run may have to create again.
    +materialized: table
