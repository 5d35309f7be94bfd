"""The streets around the probes, in metres, and the shortest ways between their links."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ptsjax.discovery.tracks import lengths
from ptsjax.inputs.store import split_by
from ptsjax.maps.network import Link
from ptsjax.movement import Floats, Ints

U_TURN_M, UNLISTED_M = 25.0, 25.0
"""A turn back, or one that the map's list of turns lacks, counts as a detour this long. So it is
matched where the points show it, and not where GPS error suggests it."""
TILE_M = 500.0


class Graph:
    def __init__(self, links: list[Link], ends_at_bars: bool) -> None:
        """The links' shapes are in metres."""
        self.links, self.ends_at_bars = links, ends_at_bars
        nodes: dict[str, int] = {}
        ends = [nodes.setdefault(name, len(nodes)) for k in links for name in (k.start, k.end)]
        self.nodes, (self.start, self.end) = len(nodes), np.reshape(ends, (-1, 2)).T
        self.vertices = np.concatenate([link.shape for link in links])
        self.owner = np.repeat(np.arange(len(links)), [len(link.shape) for link in links])
        first = np.searchsorted(self.owner, np.arange(len(links)))
        last = np.append(first[1:], len(self.owner)) - 1
        run = np.append(0, np.cumsum(lengths(np.diff(self.vertices, axis=0))))
        self.along = run - run[first][self.owner]
        self.length, self.head, self.tail = (
            self.along[last],
            self.vertices[first],
            self.vertices[last],
        )
        self.leaving: defaultdict[int, list[int]] = defaultdict(list)
        for index, node in enumerate(self.start.tolist()):
            self.leaving[node].append(index)

    def gap(self, link: Ints, onto: Ints) -> Floats:
        """Across a junction that the links stop short of."""
        return lengths(self.head[onto] - self.tail[link])

    def turns(self) -> csr_array:
        """Metres from the end of a link to the end of each next one."""
        pairs = [
            (index, onto, bool(link.exits) and self.links[onto].id not in link.exits)
            for index, (link, node) in enumerate(zip(self.links, self.end.tolist(), strict=True))
            for onto in self.leaving[node]
            if onto != index
        ]
        link, onto, unlisted = np.array(pairs, np.int64).reshape(-1, 3).T
        metres = self.gap(link, onto) + self.length[onto] + UNLISTED_M * unlisted
        metres += U_TURN_M * (self.end[onto] == self.start[link])
        return csr_array((metres, (link, onto)), shape=(len(self.links),) * 2)


@dataclass(frozen=True)
class Ways:
    """The shortest way between each two links that are near each other."""

    index: csr_array
    """Into the two arrays below, whose entry 0 stands for no way."""
    between_m: Floats
    """From the end of the one to the start of the other."""
    previous: Ints
    """The last link before the other."""

    def find(self, link: Ints, onto: Ints) -> Ints:
        return self.index[link, onto] if len(link) else np.empty(0, np.int64)


def find_ways(graph: Graph, sources: Ints, reach_m: float) -> Ways:
    """A tile at a time, since Dijkstra's table is dense."""
    turns, ends = graph.turns(), KDTree(np.vstack([graph.head, graph.tail]))
    count = len(graph.links)
    # Searched from start to start, a long link is within reach as soon as it is entered.
    rows = np.repeat(np.arange(count), np.diff(turns.indptr))
    turns.data += graph.length[rows] - graph.length[turns.indices]
    tiles, tile = np.unique(graph.tail[sources] // TILE_M, axis=0, return_inverse=True)
    parts = []
    for at, members in split_by(tile.ravel()):
        around = ends.query_ball_point((tiles[at] + 0.5) * TILE_M, TILE_M / 2 + reach_m + 1, np.inf)
        local = np.unique(np.array(around, np.int64) % count)
        own = sources[members]
        metres, before = dijkstra(
            turns[local][:, local],
            indices=np.searchsorted(local, own),
            limit=reach_m + graph.length[own].max(),
            return_predecessors=True,
        )
        metres -= graph.length[own, None]
        row, column = np.nonzero((metres <= reach_m) & (before >= 0))
        links = np.array([own[row], local[column], local[before[row, column]]], np.int32)
        parts.append((links, metres[row, column].astype(np.float32)))
    link, onto, previous = np.concatenate([part[0] for part in parts], axis=1)
    index = csr_array((np.arange(1, len(link) + 1, dtype=np.int32), (link, onto)), (count, count))
    between_m = np.concatenate([np.full(1, np.inf, np.float32), *(part[1] for part in parts)])
    return Ways(index, between_m, np.append(-1, previous))
