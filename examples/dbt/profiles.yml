experiments:
  target: local
  outputs:
    local:
      type: duckdb
      path: "{{ env_var('FDRFLOW_WAREHOUSE') }}"
      schema: analytics
