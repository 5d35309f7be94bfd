"""Trips on a drawn junction: who belongs to a movement, and how far along they are."""

import json

import numpy as np
import polars as pl
import pyproj
import pytest

import ptsjax
from tests import helpers

TO_DEGREES = pyproj.Transformer.from_crs(
    "+proj=aeqd +lat_0=42.5 +lon_0=-83.2 +ellps=WGS84", "EPSG:4326", always_xy=True
)
ROUTES = {
    "through": [(2, -300), (2, 300)],
    "left": [(2, -300), (2, 2), (-300, 2)],
    "right": [(2, -300), (2, -2), (300, -2)],
    "opposing": [(-2, 300), (-2, -300)],
    "joining": [(300, 2), (2, 2), (2, 300)],
    "driveway": [(2, -300), (2, -120), (90, -120)],
    "round": [(2, -300), (2, -8), (-1, -8), (-1, -300)],
    "parked": [(9, -150), (9.5, -149)],
}


def degrees(points):
    return np.column_stack(TO_DEGREES.transform(*np.transpose(points)))


def drive(name, start=100, interval=3, route=None):
    route = np.array(route or ROUTES[name], float)
    along = np.append(0, np.cumsum(np.hypot(*np.diff(route, axis=0).T)))
    time = np.arange(0, 50, interval)
    lon, lat = degrees(
        np.column_stack([np.interp(12 * time + 5, along, axis) for axis in route.T])
    ).T
    return pl.DataFrame(
        {"journeyId": name, "time": start + time, "latitude": lat, "longitude": lon}
    )


def movement(name):
    return helpers.MOVEMENT | {
        "id": name,
        "path": degrees(ROUTES[name]).tolist(),
        "stop_bar": degrees([(2, -10)])[0].tolist(),
    }


@pytest.mark.parametrize("interval", [1, 3, 10])
def test_each_trip_goes_to_the_movement_that_it_drove(interval):
    starts = {name: 1000 * index for index, name in enumerate(ROUTES) if name != "round"}
    frame = pl.concat(drive(name, start, interval) for name, start in starts.items())
    study = ptsjax.make_study(frame, [movement(name) for name in ("through", "left", "right")])
    for index, name in enumerate(("through", "left", "right")):
        tracks = study.trips(index).tracks
        assert tracks.time[tracks.first].tolist() == [starts[name]]
        np.testing.assert_allclose(
            tracks.distance, 12 * (tracks.time - starts[name]) + 5 - 290, atol=0.3
        )
    assert study.trips(0).dropped_trips["turns off the path"] >= 2


def test_the_two_legs_of_a_u_turn_are_told_apart():
    frame = pl.concat(
        drive(name, 1000 * at) for at, name in enumerate(("round", "through", "opposing"))
    )
    # Two metres to one side, every point is nearer to the leg that leads away.
    frame = frame.with_columns(pl.col("longitude") - 2 / 82_000)
    tracks = ptsjax.make_study(frame, movement("round")).trips(0).tracks
    np.testing.assert_allclose(tracks.distance, 12 * np.arange(0, 50, 3) - 285, atol=4)


@pytest.mark.parametrize("interval", [1, 3, 5])
def test_turning_round_short_of_the_stop_bar_is_not_its_u_turn(interval):
    short = [(2, -300), (2, -150), (-1, -150), (-1, -900)]
    frame = pl.concat([drive("round", 0, interval), drive("short", 1000, interval, short)])
    trips = ptsjax.make_study(frame, movement("round")).trips(0)
    assert trips.tracks.time[trips.tracks.first].tolist() == [0]
    assert trips.dropped_trips == {"turns off the path": 1}


def test_a_trip_that_comes_back_ends_where_it_turned_round():
    back = [(2, -300), (2, 69), (-2, 69), (-2, 0), (-300, 0)]
    tracks = ptsjax.make_study(drive("back", 0, 1, back), movement("through")).trips(0).tracks
    assert np.diff(tracks.distance).min() >= 0
    assert tracks.distance[-1] == pytest.approx(79, abs=6)


def test_a_wait_beside_the_path_far_past_the_junction_is_no_silent_logger():
    time = np.arange(0, 150, 3)
    north = np.interp(time, [0, 48, 120, 150], [-300, 276, 276, 636])
    east = np.where((time > 51) & (time < 117), 200, 2)
    lon, lat = degrees(np.column_stack([east, north])).T
    frame = pl.concat(
        pl.DataFrame({"id": k, "time": time + 200 * k, "latitude": lat, "longitude": lon})
        for k in range(6)
    ).rename({"id": "vehicle_id"})
    trips = ptsjax.make_study(frame, movement("through")).trips(0)
    assert len(trips.vehicle) == 6 and np.diff(trips.tracks.time).max() > 60
    assert "silent_waits" not in trips.mended


def test_one_id_makes_several_trips():
    frame = pl.concat(
        drive(name, start).with_columns(journeyId=pl.lit("van"))
        for name, start in (("through", 0), ("opposing", 60), ("through", 120), ("through", 90_000))
    )
    assert len(ptsjax.make_study(frame, movement("through")).trips(0).tracks.first) == 3


def test_geojson_and_a_headerless_inrix_file(tmp_path):
    shapes = [("LineString", movement("left")["path"]), ("Point", movement("left")["stop_bar"])]
    features = [
        {
            "type": "Feature",
            "properties": {"id": "left"},
            "geometry": {"type": kind, "coordinates": place},
        }
        for kind, place in shapes
    ]
    (tmp_path / "paths.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    rows = [
        f"t1,{index},2024-05-13T22:00:{time - 100:02d}.000Z,{lat},{lon},55,,2,d1,,kph,\n"
        for index, (_, time, lat, lon) in enumerate(drive("left").rows())
    ]
    (tmp_path / "waypoints.csv").write_text("".join(rows))
    study = ptsjax.make_study(
        str(tmp_path / "waypoints.csv"),
        helpers.MOVEMENT | {"id": "left"},
        geometry=str(tmp_path / "paths.geojson"),
    )
    assert study.trips(0).tracks.distance[0] == pytest.approx(-285, abs=0.3)
    assert len(study.trips(0).tracks.time) == len(rows)


def test_ngsim_in_feet_at_ten_hertz_with_jitter():
    rng, time = np.random.default_rng(0), np.arange(10, 70, 0.1)
    metres = np.minimum((time - 30) * 10, np.maximum(-16, (time - 57) * 10 - 16)) + rng.normal(
        0, 0.1, len(time)
    )
    frame = pl.DataFrame(
        {
            "Vehicle_ID": 1,
            "Global_Time": np.round((time + 1118847600) * 1000).astype(int),
            "Local_X": 12.0,
            "Local_Y": metres / 0.3048 + 1000,
        }
    )
    place = {"path": [[12, 200], [12, 1400]], "stop_bar": [12, 1000]}
    from ptsjax.passages.facts import measure_movement

    [loaded] = ptsjax.make_study(frame, helpers.MOVEMENT | place, units={"distance": "ft"}).load(0)
    assert measure_movement(loaded).everyone.stop_m == pytest.approx([16], abs=0.1)


def test_swapped_coordinates_and_a_misplaced_stop_bar_are_refused():
    frame = drive("through")
    with pytest.raises(ptsjax.InputError, match="swapped"):
        ptsjax.make_study(
            frame.rename({"latitude": "longitude", "longitude": "latitude"}), movement("through")
        )
    with pytest.raises(ptsjax.InputError, match="stop_bar lies 98 m from path"):
        ptsjax.make_study(
            frame, movement("through") | {"stop_bar": degrees([(100, -10)])[0].tolist()}
        )
    with pytest.raises(ptsjax.InputError, match="give each movement a path"):
        ptsjax.make_study(frame, helpers.MOVEMENT)
