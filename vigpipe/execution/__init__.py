"""Map a function over batches with Dask, here or on a cluster."""
