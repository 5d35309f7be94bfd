"""The whole model, in JAX.

`rows` is the data, and `parameters` and `priors` the unknowns. `arrivals`, `service`, `lanes` and
`observation` are its pieces. `density` scores rows with them, through `filter`, and `sampler` draws
rows from them. `paper` is the published model, on the same filter.
"""
