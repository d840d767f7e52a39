# To use this in your own dbt project, set `schema` to the one under [warehouse].
# docs/warehouse.md describes the columns.
version: 2

sources:
  - name: fdrflow
    schema: main
    tables:
      - name: fdr_decisions
        description: One row for each experiment that has been decided.
        columns:
          - name: decision_id
            data_tests: [unique, not_null]
          - name: family
          - name: epoch
          - name: sequence
          - name: batch
          - name: window_start
          - name: late
          - name: team
          - name: experiment_id
          - name: variant
          - name: metric
          - name: completed_at
          - name: decided_at
          - name: p_value
          - name: level
          - name: threshold
          - name: discovery
          - name: effect
          - name: verdict
          - name: procedure
          - name: alpha
          - name: run_id
          - name: direction
          - name: effect_low
          - name: effect_high
          - name: claims
          - name: aim
      - name: fdr_batches
        description: One row for each batch of each family's epoch.
        columns:
          - name: family
          - name: epoch
          - name: batch
          - name: window_start
          - name: decided_at
          - name: tests
          - name: discoveries
          - name: budget
          - name: run_id
          - name: harm_budget
      - name: fdr_quarantine
        description: Rows that were held back. An entry is open while resolved_at is null.
        columns:
          - name: quarantine_id
            data_tests: [unique, not_null]
          - name: family
          - name: team
          - name: experiment_id
          - name: variant
          - name: metric
          - name: source
          - name: position
          - name: reason
          - name: raw
          - name: seen_at
          - name: resolved_at
          - name: resolution
          - name: run_id
      - name: fdr_revisions
        description: Results that changed after their decision, which stands.
        columns:
          - name: revision_id
            data_tests: [unique, not_null]
          - name: decision_id
          - name: family
          - name: team
          - name: experiment_id
          - name: variant
          - name: metric
          - name: decided_p_value
          - name: decided_effect
          - name: p_value
          - name: effect
          - name: higher_is_better
          - name: source
          - name: position
          - name: seen_at
          - name: run_id
      - name: fdr_retractions
        description: Decisions that an undo took back.
        columns:
          - name: retraction_id
            data_tests: [unique, not_null]
          - name: decision_id
          - name: family
          - name: team
          - name: experiment_id
          - name: variant
          - name: metric
          - name: epoch
          - name: direction
          - name: completed_at
          - name: decided_at
          - name: p_value
          - name: threshold
          - name: discovery
          - name: effect
          - name: verdict
          - name: decided_run_id
          - name: undone_run_id
          - name: reason
          - name: retracted_at
          - name: run_id
      - name: fdr_registrations
        description: Experiments that were made known before their results.
        columns:
          - name: registration_id
            data_tests: [unique, not_null]
          - name: family
          - name: team
          - name: experiment_id
          - name: variant
          - name: metric
          - name: registered_at
          - name: started_at
          - name: withdrawn_at
          - name: status
          - name: epoch
          - name: level
          - name: threshold
          - name: fixed
          - name: decision_id
          - name: run_id
          - name: place
      - name: fdr_runs
        description: One row for each run, with what became of the rows that it read.
        columns:
          - name: run_id
            data_tests: [unique, not_null]
          - name: started_at
          - name: finished_at
          - name: as_of
          - name: status
          - name: rows_read
          - name: rows_decided
          - name: rows_waiting
          - name: rows_context
          - name: rows_running
          - name: rows_duplicate
          - name: rows_revision
          - name: rows_quarantined
          - name: decisions
          - name: discoveries
          - name: failures
          - name: checks
          - name: undone_run_id
          - name: undone_family
      - name: fdr_experiments
        description: One row for each experiment, with what to do about it.
        columns:
          - name: family
          - name: experiment_id
          - name: team
          - name: verdict
          - name: variant
          - name: reason
          - name: reason_code
          - name: reconsider
          - name: advice
          - name: p_value
          - name: threshold
          - name: effect
          - name: relative_effect
          - name: started_at
          - name: planned_end
          - name: evidence_at
          - name: action
          - name: action_by
          - name: action_at
          - name: day
          - name: chance_to_ship
          - name: run_id
          - name: standing_id
          - name: metric
          - name: aim
          - name: needed_effect
          - name: more_days
          - name: more_users
          - name: adjusted_effect
      - name: fdr_actions
        description: What people launched or declined.
        columns:
          - name: action_id
          - name: family
          - name: team
          - name: experiment_id
          - name: variant
          - name: action
          - name: reason
          - name: action_by
          - name: action_at
          - name: verdict
          - name: run_id
      - name: fdr_results
        description: One row for each arm and metric, as the source gave it.
        columns:
          - name: result_id
          - name: family
          - name: team
          - name: experiment_id
          - name: variant
          - name: metric
          - name: role
          - name: completed_at
          - name: p_value
          - name: p_is_bound
          - name: test
          - name: effect
          - name: std_error
          - name: control_users
          - name: treatment_users
          - name: control_conversions
          - name: treatment_conversions
          - name: control_mean
          - name: treatment_mean
          - name: control_variance
          - name: treatment_variance
          - name: source
          - name: position
          - name: higher_is_better
          - name: relative_effect
          - name: e_value
          - name: started_at
          - name: planned_end
          - name: direction_stated
          - name: doubt
          - name: file_hash
          - name: seen_at
          - name: run_id
      - name: fdr_family_status
        description: A view of each family's latest epoch that has decisions.
        columns:
          - name: family
          - name: epoch
          - name: procedure
          - name: alpha
          - name: batches
          - name: tests
          - name: discoveries
          - name: uncorrected_discoveries
          - name: ship
          - name: roll_back
          - name: review
          - name: inconclusive
          - name: last_decided_at
          - name: last_window
          - name: budget
      - name: fdr_team_summary
        description: A view of each team's decisions in each family. It has no guarantee of its own.
        columns:
          - name: team
          - name: family
          - name: tests
          - name: discoveries
          - name: uncorrected_discoveries
          - name: ship
          - name: roll_back
          - name: review
          - name: inconclusive
          - name: last_decided_at
          - name: spent
          - name: earned
