# Start a Dask cluster when there is work, and close it when the run ends:
#   vigpipe run SOURCE OUT --config configs/cluster.yaml
# For a cluster that is already running, give `scheduler: tcp://HOST:8786` instead.
workers: 2 # passed to the cluster's `scale`
cluster:
  class: distributed.LocalCluster # or another, such as dask_jobqueue.SLURMCluster
  options: # the class's keyword arguments; vigpipe never logs or stores them
    n_workers: 0
    threads_per_worker: 1
    host: 127.0.0.1
    protocol: tcp://
    dashboard_address: null
