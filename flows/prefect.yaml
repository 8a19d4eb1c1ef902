# Nightly reprocessing on a work pool whose workers have vigpipe installed. Edit a copy, then:
#   prefect deploy --prefect-file prefect.yaml --name nightly
# The server stores all of this, so credentials belong in the worker's environment.
name: vigpipe

# The flow is imported from the installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

deployments:
  - name: nightly
    entrypoint: vigpipe.flows.correct_archive
    parameters:
      source: s3://my-bucket/photos
      out: s3://my-bucket/corrected
      config: null # or the absolute path of a YAML file on the worker
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    # Set no concurrency_limit: Prefect crashes the run that holds it when the server restarts.
    # A run that finds OUT locked by another cancels itself.
    work_pool: &pool
      name: vigpipe
      job_variables:
        # A worker imports Prefect before vigpipe can turn its analytics off.
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"

  - name: nightly-archives
    entrypoint: vigpipe.flows.correct_archives
    parameters:
      archives:
        - {source: s3://my-bucket/north, out: s3://my-bucket/corrected-north}
        - {source: s3://my-bucket/south, out: s3://my-bucket/corrected-south}
      settings: {max_concurrent_archives: 4}
      library: null # or a lens library to add their evidence to
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    work_pool: *pool
