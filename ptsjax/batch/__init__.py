"""Many movements at once: buckets, devices, checkpoints and Dask."""
