"""One pass over the probe files, which hands each point to the movements it may belong to."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ptsjax.errors import InputError
from ptsjax.inputs.cells import decimal_mark, names, numbers, point_cells, spellings, tidy, whole
from ptsjax.inputs.classes import not_vehicles
from ptsjax.inputs.clock import PER_SECOND, Clock
from ptsjax.inputs.coordinates import Conversion, find_conversion, rounding_m, thinned
from ptsjax.inputs.feed import FAR, MISSING, OTHER_MOVEMENT, SAMPLES, Feed
from ptsjax.inputs.geometry import Approach
from ptsjax.inputs.layout import ROW, Batch, Layout, NoColumnError
from ptsjax.inputs.schema import StudyKeys
from ptsjax.inputs.sites import POSITION, SiteStore
from ptsjax.inputs.store import POINT, PointStore, hash_ids, split_by
from ptsjax.inputs.tables import read_batches
from ptsjax.inputs.times import TimeReader
from ptsjax.movement import Floats

METRES = {"m": 1.0, "ft": 0.3048, "km": 1000.0, "mi": 1609.344}
MARGIN_S = 3600
"""Points this far outside the window are kept, since their trips may arrive inside it."""
_POSITIONS = (("longitude", "latitude"), ("x", "y"), ("point",))


class FeedRequest(NamedTuple):
    keys: StudyKeys
    ids: list[str]
    approaches: dict[int, Approach]
    projections: dict[str, Conversion]
    clock: Clock
    window: tuple[float, float]


FeedReader = Callable[[list[Any], FeedRequest, Callable[[int], None]], Feed]


def read_feed(sources: list[Any], request: FeedRequest, on_rows: Callable[[int], None]) -> Feed:
    keys, ids, approaches, projections, clock, window = request
    store = SiteStore(approaches) if approaches else PointStore()
    feed = Feed(store)
    for source, table in read_tables(
        sources, keys, clock, window, feed, has_paths=bool(approaches), movements=len(ids)
    ):
        if isinstance(store, SiteStore):
            x, y = (table[role].to_numpy() for role in table.columns[-2:])
            if found := find_conversion(x, y, store.corridors, projections, source):
                feed.units["coordinates"], (x, y) = found[0], found[1](x, y)
            _hand_out_positions(table, x, y, store, feed)
        else:
            _hand_out_distances(table, METRES[feed.units["distance"] or "m"], ids, store, feed)
        on_rows(feed.rows)
    feed.dropped = +feed.dropped
    return feed


def read_tables(
    sources: list[Any],
    keys: StudyKeys,
    clock: Clock,
    window: tuple[float, float],
    feed: Feed,
    has_paths: bool = True,
    movements: int = 1,
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each batch's file and usable rows, with the position last. `feed` notes what was met."""
    positions: tuple[tuple[str, ...], ...] = _POSITIONS if has_paths else (("distance",),)
    # The columns that the study names come before those that are only recognised.
    positions = tuple(sorted(positions, key=lambda roles: not keys.columns.keys() & roles))
    labelled = ("movement",) if movements > 1 and not has_paths else ()
    layout = Layout(
        (
            "vehicle_id",
            "time",
            "date",
            *(role for roles in positions for role in roles),
            "speed",
            "vehicle_class",
            *(() if has_paths else ("movement",)),
        ),
        [("vehicle_id", "time", *roles, *labelled) for roles in positions],
    )
    for source in sources:
        reader = TimeReader(clock, keys, keys.trajectories_timezone or clock.zone)
        decimal: str | None = keys.decimal
        for raw in _explained(source, layout, keys, has_paths):
            batch, empty = tidy(raw)
            position = next(roles for roles in positions if set(roles) <= batch.columns.keys())
            decimal = decimal_mark(batch, ["time", "speed", *{*position} - {"point"}], decimal)
            feed.rows += len(raw.frame)
            feed.dropped["empty row"] += empty
            table = _parse(batch, position, reader, decimal, window, feed)
            feed.columns = {
                role: batch.columns[role].name
                for role in batch.columns
                if role in (*table.columns, *position, "vehicle_id", "vehicle_class")
            }
            feed.units = {
                "time": reader.unit,
                "distance": keys.units.distance or batch.columns[position[0]].unit or "m",
                "speed": keys.units.speed or getattr(batch.columns.get("speed"), "unit", None),
            }
            yield batch.source, table
        feed.repeated_hours |= reader.repeated_hours
        if reader.unit:
            clock.written_as = reader.unit if reader.unit in PER_SECOND else "text"


def _explained(source: Any, layout: Layout, keys: StudyKeys, has_paths: bool) -> Any:
    try:
        yield from read_batches(source, layout, keys)
    except NoColumnError as error:
        if "distance" in error.roles and not has_paths:
            raise InputError(
                f"{error} For GPS points, give each movement a path and a stop_bar."
            ) from None
        raise


def _parse(
    batch: Batch,
    position: tuple[str, ...],
    reader: TimeReader,
    decimal: str,
    window: tuple[float, float],
    feed: Feed,
) -> pl.DataFrame:
    """The usable rows. The position is in the last columns."""
    if (
        "vehicle_class" in batch.columns
        and (people := not_vehicles(batch.frame["vehicle_class"])).any()
    ):
        feed.dropped["on foot or on a bicycle"] += int(people.sum())
        batch = replace(batch, frame=batch.frame.filter(~people))
    ids = batch.frame["vehicle_id"]
    ids = ids if ids.dtype.is_integer() else whole(names(batch, "vehicle_id"))
    columns = {"vehicle": ids, "time": reader.read(batch, "time", decimal), ROW: batch.frame[ROW]}
    if "speed" in batch.columns:
        columns["speed"] = numbers(batch, "speed", decimal)
    if "movement" in batch.columns:
        columns["movement"] = names(batch, "movement")
    if "vehicle_class" in batch.columns:
        feed.classes.add(ids, batch.frame["vehicle_class"])
    places = (
        dict(zip("xy", point_cells(batch), strict=True))
        if position == ("point",)
        else {role: numbers(batch, role, decimal) for role in position}
    )
    table = pl.DataFrame(columns | places)
    needed = {"vehicle_id": ids, "time": batch.frame["time"]}
    for role, column in (needed | dict(zip(position, places.values(), strict=False))).items():
        feed.empty_cells[batch.columns[role].name] += column.null_count()
    unplaced = int((table["time"].is_null() & batch.frame["time"].is_not_null()).sum())
    filters = {
        MISSING: pl.all_horizontal(pl.col("vehicle", "time", *places).is_not_null()),
        "outside the window": pl.col("time").is_between(window[0] - MARGIN_S, window[1] + MARGIN_S),
    }
    feed.dropped.update(
        {"local time skipped or repeated by daylight saving": unplaced, MISSING: -unplaced}
    )
    for reason, keep in filters.items():
        if reason == "outside the window" and len(table):
            for end, index in (
                ("earliest", table["time"].arg_min()),
                ("latest", table["time"].arg_max()),
            ):
                row = table.row(index or 0, named=True)
                pick = min if end == "earliest" else max
                setattr(
                    feed,
                    end,
                    pick(
                        getattr(feed, end),
                        (row["time"], f"{batch.source}, {batch.place} {row[ROW]}"),
                    ),
                )
        before, table = len(table), table.filter(keep)
        feed.dropped[reason] += before - len(table)
    minutes = (table["time"].clip(-1e15, 1e15) / 60).floor().cast(pl.Int64).unique()
    feed.minutes = np.union1d(feed.minutes, minutes.to_numpy())
    return table


def pack(table: pl.DataFrame, dtype: np.dtype) -> np.ndarray:
    points = np.zeros(len(table), dtype)
    points["vehicle"] = hash_ids(table["vehicle"])
    points["time"] = table["time"].to_numpy()
    points["speed"] = (
        table["speed"].clip(-1, 1e9).to_numpy() if "speed" in table.columns else np.nan
    )
    return points


def _hand_out_distances(
    table: pl.DataFrame, unit_m: float, ids: list[str], store: PointStore, feed: Feed
) -> None:
    points = pack(table, POINT)
    points["distance"] = np.clip(table["distance"].to_numpy() * unit_m, -1e9, 1e9)
    rounding = rounding_m([table["distance"].to_numpy()], np.array([unit_m]))
    feed.rounding_m = max(feed.rounding_m, rounding)
    if "movement" not in table.columns:
        store.add(0, points)
        return
    places = {name: at for at, name in enumerate(ids)}
    known = {cell: places[name] for cell, name in spellings(ids).items()}
    movement = (
        table["movement"].replace_strict(known, default=-1, return_dtype=pl.Int32).fill_null(-1)
    )
    for index, rows in split_by(movement.to_numpy()):
        if index >= 0:
            store.add(index, points.take(rows))
        else:
            feed.dropped[OTHER_MOVEMENT] += len(rows)
            feed.other_movements.update(
                table["movement"].gather(rows).drop_nulls().unique().sort().head(20)
            )


def _hand_out_positions(
    table: pl.DataFrame, x: Floats, y: Floats, store: SiteStore, feed: Feed
) -> None:
    if len(feed.samples) < SAMPLES:
        feed.samples.append(np.clip(thinned(x, y), -1e12, 1e12))
    points = pack(table, POSITION)
    points["x"], points["y"] = x, y
    used = store.add(points)
    feed.dropped[FAR] += int((~used).sum())
    feed.rounding_m = max(feed.rounding_m, rounding_m([x[used], y[used]], store.corridors.scale))
