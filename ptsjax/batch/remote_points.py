"""A study whose probe files are read and matched by a cluster's workers, and stay there."""

import pickle
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cache, partial
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from ptsjax.batch.checkpoint import fingerprint
from ptsjax.batch.cluster import Cluster, RemoteMovement, WorkersDiedError
from ptsjax.inputs.feed import Feed
from ptsjax.inputs.points import FeedRequest, read_feed
from ptsjax.inputs.study import Study, Unready
from ptsjax.movement import Movement
from ptsjax.streets.lane_groups import LaneGroups

SHARES_PER_THREAD = 2
Buckets = dict[int, np.ndarray]


def _file_states(paths: list[Path]) -> list[tuple[int, int] | None]:
    return [(p.stat().st_size, int(p.stat().st_mtime)) if p.is_file() else None for p in paths]


def _read_share(paths: list[Path], request: bytes) -> tuple[Any, Buckets]:
    own: FeedRequest = pickle.loads(request)
    feed = read_feed(paths, own, lambda _: None)
    buckets = feed.store.buckets.whole()
    # Through pickle, a store leaves its points behind.
    return pickle.dumps((feed, own.clock, set(buckets))), buckets


def _pick(share: tuple[Any, Buckets], keys: list[int]) -> Buckets:
    return {key: share[1][key] for key in keys if key in share[1]}


def _load(study: Study, movements: list[int], pieces: list[Buckets]) -> list[Movement | Unready]:
    study = copy(study)
    study.feed = replace(study.feed, store=study.feed.store.emptied())
    for piece in pieces:
        for key, points in piece.items():
            study.feed.store.buckets.add(key, points)
    return LaneGroups(study).load_movements(movements)


def _describe(loaded: list[Movement | Unready]) -> list[RemoteMovement | Unready]:
    return [
        RemoteMovement(each.id, each.period, list(each.turns), fingerprint(each))
        if isinstance(each, Movement)
        else each
        for each in loaded
    ]


class RemotePoints:
    """Give `read` to `Study`. Every step is a Dask task, so what a lost worker held is redone."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._shares: list[tuple[Any, set[int]]] = []

    def read(
        self, sources: list[Any], request: FeedRequest, on_rows: Callable[[int], None]
    ) -> Feed:
        paths = [each.absolute() for each in sources if isinstance(each, Path)]
        seen = self._cluster.on_every_worker(_file_states, paths)
        if len(paths) < len(sources) or any(each != _file_states(paths) for each in seen):
            return read_feed(sources, request, on_rows)
        count = min(len(paths), SHARES_PER_THREAD * self._cluster.threads)
        ends, stated = np.arange(count + 1) * len(paths) // count, pickle.dumps(request)
        submit = self._cluster.submit
        shares = [
            submit(_read_share, paths[a:b], stated) for a, b in zip(ends, ends[1:], strict=False)
        ]
        feeds: list[Feed] = []
        for share, summary in [(each, submit(getitem, each, 0)) for each in shares]:
            feed, clock, keys = pickle.loads(self._cluster.download(summary))
            request.clock.absorb(clock)
            self._shares.append((share, keys))
            feeds.append(feed)
            on_rows(sum(each.rows for each in feeds))
        feed = Feed.joined(feeds)
        again = cache(partial(read_feed, sources, request, lambda _: None))
        feed.store.buckets.elsewhere = partial(self._fetch, again)
        return feed

    def _pieces(self, keys: list[int]) -> list[Any]:
        return [
            self._cluster.submit(_pick, share, keys)
            for share, held in self._shares
            if not held.isdisjoint(keys)
        ]

    def _fetch(self, read_again: Callable[[], Feed], key: int) -> list[np.ndarray]:
        """For the report, and for a user's own questions once the cluster is gone."""
        if self._cluster.closed:
            return [read_again().store.buckets.get(key)]
        return [self._cluster.download(piece)[key] for piece in self._pieces([key])]

    def lane_groups(self, study: Study) -> "LaneGroups | RemoteLaneGroups":
        if not self._shares:
            return LaneGroups(study)
        return RemoteLaneGroups(study, self._cluster, self._pieces)


class RemoteLaneGroups:
    """As `LaneGroups`, but the trips stay with the workers."""

    def __init__(
        self, study: Study, cluster: Cluster, pieces: Callable[[list[int]], list[Any]]
    ) -> None:
        self.approaches = LaneGroups(study).approaches
        self._local, self._cluster, self._pieces = study, cluster, pieces
        self._study = cluster.submit(pickle.loads, pickle.dumps(study))
        self._started: dict[int, tuple[Any, Any]] = {}

    def load(self, approach: int) -> list[RemoteMovement | Unready]:
        submit = self._cluster.submit
        # The next ones are matched meanwhile.
        for index in range(approach, min(approach + self._cluster.threads, len(self.approaches))):
            if index not in self._started:
                movements = self.approaches[index]
                pieces = self._pieces(
                    self._local.feed.store.keys_of(self._local.timings.needs(movements))
                )
                loaded = submit(_load, self._study, movements, pieces)
                self._started[index] = loaded, submit(_describe, loaded)
        loaded, described = self._started.pop(approach)
        try:
            entries = self._cluster.download(described)
        except WorkersDiedError as error:
            return [
                Unready(self._local.movements[index].id, period.label, str(error))
                for index in self.approaches[approach]
                for period in self._local.periods
            ]
        return [
            each if isinstance(each, Unready) else replace(each, future=submit(getitem, loaded, at))
            for at, each in enumerate(entries)
        ]
