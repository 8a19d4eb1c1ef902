"""The stages of a run: plain functions over batches, which Dask runs."""
