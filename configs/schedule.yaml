# Rerun every night: vigpipe serve --config configs/schedule.yaml
# Each run corrects only what is new or changed. Relative paths start from this file.
source: photos
out: corrected
schedule:
  cron: "0 2 * * *" # or, in its place, interval_seconds: 3600
  timezone: UTC
  name: photos # of the Prefect deployment; each archive needs its own
