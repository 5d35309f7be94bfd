"""Where the probes lie across the road: beside each link, how scattered, and on which side."""

import numpy as np

from ptsjax.discovery.graph import Graph
from ptsjax.discovery.routes import Routes
from ptsjax.movement import Floats

PRIOR_FIXES = 5
"""A link's own line counts as this many fixes."""
USUAL_ERROR_M, FEWEST_FIXES = 3.0, 30
"""GPS error across the road, until a link with so many fixes shows it."""


def link_offsets(graph: Graph, routes: Routes) -> Floats:
    """How far to the left of each link its probes drive."""
    link, count = routes.link[routes.leg], len(graph.links)
    fixes = np.bincount(link, minlength=count)
    return np.bincount(link, routes.beside_m, count) / (fixes + PRIOR_FIXES)


def gps_variance(graph: Graph, routes: Routes) -> float:
    """Across the road, on the links that probably have one lane."""
    link = routes.link[routes.leg]
    inner = (routes.at_m > routes.start_m[routes.leg]) & (routes.at_m < routes.end_m[routes.leg])
    link, beside = link[inner], routes.beside_m[inner].astype(float)
    count, total, squares = (
        np.bincount(link, weights, len(graph.links)) for weights in (None, beside, beside**2)
    )
    enough = count >= FEWEST_FIXES
    single = np.array(
        [each.lanes == 1 or (not each.lanes and each.rank > 1) for each in graph.links]
    )
    variance = (squares - total**2 / np.maximum(count, 1)) / np.maximum(count - 1, 1)
    if (enough & single).any():
        return float(np.median(variance[enough & single]))
    return float(np.quantile(variance[enough], 0.1)) if enough.any() else USUAL_ERROR_M**2


def keeps_left(graph: Graph, routes: Routes, offsets: Floats) -> bool:
    """On two-way streets, by where the probes are from those that come the other way."""
    fixes = np.bincount(routes.link[routes.leg], minlength=len(graph.links))
    ends = list(zip(graph.start.tolist(), graph.end.tolist(), strict=True))
    by_ends, votes = {pair: link for link, pair in enumerate(ends)}, 0.0
    for link, (start, end) in enumerate(ends):
        if (other := by_ends.get((end, start))) is not None and fixes[link] and fixes[other]:
            (east, north), apart = (
                graph.tail[link] - graph.head[link],
                graph.head[link] - graph.tail[other],
            )
            drawn = (east * apart[1] - north * apart[0]) / max(np.hypot(east, north), 1)
            votes += min(fixes[link], fixes[other]) * np.sign(
                drawn + offsets[link] + offsets[other]
            )
    return bool(votes > 0)
