"""NUTS chains as netCDF."""

import io

import numpy as np

from ptsjax.fitting.estimate import Estimate


def to_netcdf(estimate: Estimate, format_version: int) -> bytes:
    """The layout that `arviz.from_netcdf` opens."""
    import h5netcdf

    buffer = io.BytesIO()
    chains = {
        name.removeprefix("chains/"): draws
        for name, draws in estimate.arrays.items()
        if name.startswith("chains/")
    }
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(
            {
                "format_version": format_version,
                "movement": estimate.movement,
                "period": estimate.period,
            }
        )
        stats = {"diverging": chains.pop("diverging").astype(np.int8)}
        for name, variables in (("posterior", chains), ("sample_stats", stats)):
            group = file.create_group(name)
            for variable, draws in variables.items():
                dimensions = ("chain", "draw", "bin")[: draws.ndim]
                for dimension, size in zip(dimensions, draws.shape, strict=True):
                    if dimension not in group.dimensions:
                        group.dimensions[dimension] = size
                        group.create_variable(dimension, (dimension,), data=np.arange(size))
                group.create_variable(variable, dimensions, data=draws)
        file["sample_stats/diverging"].attrs["dtype"] = "bool"
    return buffer.getvalue()
