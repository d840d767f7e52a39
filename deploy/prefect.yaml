# The deployment fdrflow/nightly, for a work pool whose workers have fdrflow installed.
# docs/operating.md gives the commands.
name: fdrflow

# There is no code to fetch, but with no step here a worker would copy its folder for each run.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /

deployments:
  - name: nightly
    description: Decides every family's closed windows.
    entrypoint: fdrflow.orchestration.nightly.nightly
    parameters:
      # The absolute path of fdrflow.toml on the workers, read when you deploy.
      config: "{{ $FDRFLOW_CONFIG }}"
    schedules:
      # A day is decided once it has ended, so match the configuration's `timezone`.
      - slug: nightly
        cron: "0 2 * * *"
        timezone: UTC
    work_pool:
      name: fdrflow
