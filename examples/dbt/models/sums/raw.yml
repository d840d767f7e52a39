# The tables that arm_sums starts from. Point these at your own.
version: 2

sources:
  - name: raw
    tables:
      - name: experiments
        description: One row for each experiment.
        columns:
          - name: experiment_id
          - name: team
          - name: started_at
          - name: planned_days
          - name: ended_at
            description: Null while it runs.
      - name: assignments
        description: One row for each time that a user was shown an arm.
        columns:
          - name: experiment_id
          - name: user_id
          - name: variant
          - name: assigned_at
      - name: events
        description: What users did, in an experiment or not.
        columns:
          - name: user_id
          - name: event_name
            description: session or purchase.
          - name: amount
          - name: occurred_at
