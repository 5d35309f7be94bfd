"""Paths as a GIS saves them, in any projection; and why points miss them."""

import json

import numpy as np
import polars as pl
import pyproj
import pytest

import ptsjax
from tests import helpers
from tests.test_containers import GPS, LAT, LON, ROAD, assert_on_the_road

PATH, BAR = np.array(ROAD["path"]), ROAD["stop_bar"]
STEPS = np.linspace(*PATH, 7).tolist()


def feature(kind, coordinates, **members):
    return {"geometry": {"type": kind, "coordinates": coordinates}, "id": "a", **members}


def drawn(folder, features, frame=GPS, **members):
    (folder / "paths.geojson").write_text(json.dumps({"features": features, **members}))
    return helpers.study(frame, geometry=str(folder / "paths.geojson"))


def projected(crs, lon, lat):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)


def in_plane(crs):
    x, y = projected(crs, LON, LAT)
    road = np.transpose(projected(crs, *PATH.T)).tolist()
    return GPS.drop("lon", "lat").with_columns(x=x, y=y), {"path": road, "stop_bar": road[-1]}


LINES = {
    "parts out of order, one reversed": [
        feature("MultiLineString", [STEPS[3:], STEPS[:3], STEPS[3:1:-1]])
    ],
    "a feature for each segment": [feature("LineString", part) for part in (STEPS[2:], STEPS[:3])],
    "beside leftovers and a namesake": [
        {"geometry": None, "properties": None},
        feature("LineString", [], id="b"),
        feature("LineString", STEPS, properties={"id": None, "name": "Main Street"}),
        feature("LineString", STEPS[::-1], id="c", properties={"name": "a"}),
    ],
}


@pytest.mark.parametrize("name", LINES)
def test_paths_as_a_gis_saves_them(name, tmp_path):
    assert_on_the_road(drawn(tmp_path, [*LINES[name], feature("MultiPoint", [BAR])]))


def test_what_a_drawing_leaves_open_is_refused(tmp_path):
    with pytest.raises(ptsjax.InputError, match="do not join"):
        drawn(tmp_path, [feature("MultiLineString", [STEPS[:2], STEPS[5:]])])
    with pytest.raises(ptsjax.InputError, match="2 points could be its stop bar"):
        drawn(tmp_path, [feature("LineString", STEPS), feature("MultiPoint", STEPS[5:])])
    with pytest.raises(ptsjax.InputError, match='crs "EPSG:1" is unknown'):
        helpers.study(GPS, movement=ROAD, crs="EPSG:1")


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:2253", "ESRI:54008"], ids=str)
def test_metres_are_true_in_any_projection(crs, tmp_path):
    """Web Mercator, a state plane in feet, and a sheared one."""
    frame, road = in_plane(crs)
    shapes = [feature("LineString", road["path"]), feature("Point", road["stop_bar"])]
    member = {"type": "name", "properties": {"name": crs}}
    assert_on_the_road(drawn(tmp_path, shapes, frame, crs=member))
    assert_on_the_road(drawn(tmp_path, shapes, GPS, crs=member))
    assert_on_the_road(helpers.study(frame, movement=ROAD, crs=crs))


def test_web_mercator_without_a_crs_is_named():
    frame, road = in_plane("EPSG:3857")
    assert "36% too long" in helpers.findings(helpers.study(frame.drop("speed"), movement=road))
    assert "crs" in helpers.study(frame, movement=road).load(0)[0].message
    frame, road = in_plane("EPSG:32617")
    assert not helpers.findings(helpers.study(frame.drop("speed"), movement=road, end=1500))


def moved(east, north):
    road = {key: (np.array(value) + [east, north]).tolist() for key, value in ROAD.items()}
    return GPS.with_columns(pl.col("lon") + east + 0.006, pl.col("lat") + north - 0.003), road


MISSES = {
    r"59\d m south-east of the path. They may be in another datum": moved(0, 0),
    "GCJ-02": moved(200, -5),
    "km east of the path. A longitude .* minus sign": (
        GPS.with_columns(pl.col("lon").abs()),
        ROAD,
    ),
    "projected metres, set crs": (in_plane("EPSG:32617")[0], ROAD),
    "are in degrees, but the path is projected": (GPS, in_plane("EPSG:32617")[1]),
    r"rows were dropped: missing .* \(lat is empty or NaN\)": (
        GPS.with_columns(lat=np.nan),
        ROAD,
    ),
    r"period. \d+ trips dropped: drives the other way": (
        GPS.with_columns(time=1500 - pl.col("time")),
        ROAD,
    ),
}


@pytest.mark.parametrize("cause", MISSES)
def test_a_movement_without_probes_gets_the_main_cause(cause):
    frame, road = MISSES[cause]
    with pytest.raises(ptsjax.errors.NoEstimateError, match=cause):
        helpers.findings(helpers.study(frame, movement=road))


@pytest.mark.parametrize(("decimals", "metres"), [(5, 0), (4, 11.1), (3, 111.1)])
def test_rounded_coordinates_warn(decimals, metres):
    frame = GPS.drop("speed").with_columns(pl.col("lon", "lat").round(decimals))
    for kind in (pl.Float64, pl.Float32):
        study = helpers.study(frame.cast({"lon": kind, "lat": kind}), movement=ROAD, end=1500)
        assert study.feed.rounding_m == metres
    assert decimals == 3 or ("rounded to about 11 m" in helpers.findings(study)) == bool(metres)
