# Several archives every night, in one flow: vigpipe serve --config configs/archives.yaml
archives:
  - {source: s3://my-bucket/north, out: s3://my-bucket/corrected/north}
  - {source: s3://my-bucket/south, out: s3://my-bucket/corrected/south}
max_concurrent_archives: 4
library: s3://my-bucket/lenses # optional: each night's evidence is added to it
schedule: {cron: "0 2 * * *", timezone: UTC, name: surveys}
