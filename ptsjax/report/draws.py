"""NUTS chains as netCDF."""

import numpy as np

from ptsjax.fitting.estimate import Estimate


def to_netcdf(estimate: Estimate, format_version: int) -> bytes:
    """What `arviz.from_netcdf` opens."""
    from arviz_base import from_dict

    chains = {
        name.removeprefix("chains/"): draws
        for name, draws in estimate.arrays.items()
        if name.startswith("chains/")
    }
    diverging = np.asarray(chains.pop("diverging"), bool)
    tree = from_dict(
        {"posterior": chains, "sample_stats": {"diverging": diverging}},
        dims={"profile_vph": ["bin"]},
    )
    tree.attrs = {
        "format_version": format_version,
        "movement": estimate.movement,
        "period": estimate.period,
    }
    for group in tree.children.values():
        group.attrs.pop("created_at", None)  # the same run gives the same bytes
    return bytes(tree.to_netcdf(engine="h5netcdf"))
