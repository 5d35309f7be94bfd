"""Other containers, and other spellings of times and ids, give the clean file's tracks."""

import datetime as dt
import gzip
import io
import json
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
import shapely

import ptsjax
from tests import helpers
from tests.test_gps import degrees
from tests.test_probe_files import CLEAN, DATED, TEXT, ZERO, assert_clean, load, timed, written

LON, LAT = degrees(np.column_stack([0.6 * CLEAN["distance"], 0.8 * CLEAN["distance"]])).T
GPS = CLEAN.select("vehicle_id", "time", "speed", lon=LON, lat=LAT)
ROAD = {"path": degrees([(-180, -240), (0, 0)]).tolist(), "stop_bar": degrees([(0, 0)])[0].tolist()}
RECORDS = [
    {"t": t, "core": {"id": name, "accel": {"lat": 0, "long": 1}, "lat": y, "long": x, "speed": v}}
    for name, t, v, x, y in GPS.rows()
]
LINES = "\n".join(map(json.dumps, RECORDS))


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_points(column):
    return GPS.drop("lon", "lat").with_columns(geom=pl.Series(list(column)))


def assert_on_the_road(study, zero=0.0):
    """The same points as the degrees in two columns give."""
    found, expected = study.trips(0).tracks, helpers.study(GPS, movement=ROAD).trips(0).tracks
    assert len(found.first) == len(expected.first) > 20
    np.testing.assert_allclose(
        *(
            sorted(zip(np.round(each.time - at, 3), each.distance, each.speed, strict=True))
            for each, at in ((found, zero), (expected, 0))
        ),
        atol=0.05,
    )


POINTS = shapely.points(LON, LAT)
CONTAINERS = {
    "nested parquet": written(pl.DataFrame(RECORDS), "parquet"),
    "a list of points for each trip": written(
        GPS.group_by("vehicle_id").agg(points=pl.struct(pl.exclude("vehicle_id"))), "parquet"
    ),
    "json lines": gzip.compress(LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig")),
    "a json array": json.dumps(RECORDS, indent=1),
    "geojson points": json.dumps(
        {
            "features": [
                {
                    "properties": {"id": name, "time": t, "speed": v},
                    "geometry": {"type": "Point", "coordinates": [x, y]},
                }
                for name, t, v, x, y in GPS.rows()
            ]
        }
    ),
    "raw J2735": GPS.with_columns(
        (pl.col("lon", "lat") * 1e7).round().cast(pl.Int64), (pl.col("speed") * 50).round()
    ).write_ndjson(),
    "wkt": with_points(
        f"SRID=4326;Point Z({x} {y} 3)" for x, y in zip(LON, LAT, strict=True)
    ).write_csv(),
    "wkb": written(with_points(shapely.to_wkb(POINTS)), "parquet"),
    "zip": zipped(
        **{
            "README.txt": "Probes",
            "a/1.csv": GPS[:200].write_csv(),
            "a/2.parquet": written(GPS[200:300], "parquet"),
            "a/3.json.gz": gzip.compress(GPS[300:].write_ndjson().encode()),
        }
    ),
    "ids through a float in one file": zipped(
        a=GPS[::2].write_csv(), b=GPS[1::2].cast({"vehicle_id": pl.Float64}).write_csv()
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name, tmp_path):
    content = CONTAINERS[name]
    (tmp_path / "probes").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_on_the_road(helpers.study(str(tmp_path / "probes"), movement=ROAD))


def test_gpx_tracks_of_one_name_are_told_apart(tmp_path):
    tracks = [
        "<trk><name>ACTIVE LOG</name><trkseg>"
        + "".join(
            f'<trkpt lat="{y}" lon="{x}"><time>\n{(ZERO + dt.timedelta(seconds=t)).isoformat()}'
            f"</time><extensions><g:speed>{v}</g:speed></extensions></trkpt>"
            for _, t, v, x, y in trip.rows()
        )
        + "</trkseg></trk>"
        for trip in GPS.partition_by("vehicle_id")
    ]
    for half in (0, 1):
        (tmp_path / f"{half}.gpx").write_text(
            f'<gpx xmlns:g="g"><time>2001-01-01T00:00:00Z</time>{"".join(tracks[half::2])}</gpx>'
        )
    study = helpers.study(str(tmp_path / "*.gpx"), movement=ROAD, start=None, end=None)
    assert_on_the_road(study, ZERO.timestamp())


REFUSED = {
    "nested past the limit of 32": '{"a":' * 100_000,
    "JSON is nested": '{"id": 1}\n{"id": ' + "[" * 40 + "]" * 40 + "}",
    "line 3: it is not JSON": '{"id": "[[[["}\n{"id": 2}\n{"id": ',
    'both "a.time" and "b.time"': '{"id": 1, "distance": 2, "a": {"time": 1}, "b": {"time": 2}}',
    "archive inside an archive": zipped(inner=zipped(a=TEXT)),
    "probes.csv, b.csv: no column for": zipped(**{"a.csv": TEXT, "b.csv": "x,y\n1,2"}),
    "IST, which names several zones": "id,time,distance\n1,2024-03-05 12:50:00 IST,-5",
    "EDT, which America/Detroit does not keep": "id,time,distance\n1,2024-03-05 12:50:00 EDT,-5",
    "rounded to a number": "id,time,distance\n1234567890123456768.0,1,-5",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause, tmp_path):
    with pytest.raises(ptsjax.InputError, match=cause):
        load(tmp_path, REFUSED[cause], 'timezone = "America/Detroit"')


def test_an_archive_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("ptsjax.limits.FILE_BYTES", 10**5)
    monkeypatch.setattr("zipfile.ZipFile.open", None)
    with pytest.raises(ptsjax.InputError, match="unpacks to over"):
        load(tmp_path, BOMB)


BOMB = zipped(a="0" * 10**6)
STAMPS = timed("%Y-%m-%d %H:%M:%S")["time"].str.to_datetime()
OF_DAY = CLEAN["time"] + 46200
TIMES = {
    "abbreviation": timed("%Y-%m-%d %H:%M:%S %Z"),
    "another zone's abbreviation": timed("%d.%m.%Y %I:%M:%S %p %Z", ZoneInfo("Europe/Berlin")),
    "name after an offset": timed("%Y-%m-%dT%H:%M:%S%z[America/Detroit]"),
    "name alone": timed("%Y-%m-%d %H:%M:%S Asia/Tokyo", ZoneInfo("Asia/Tokyo")),
    "utc in words": timed("%Y-%m-%d %H:%M:%S.000 UTC", dt.UTC),
    "unix date": timed("%a %b %d %H:%M:%S %Z %Y"),
    "javascript": timed("%a %b %d %Y %H:%M:%S GMT%z (Eastern Standard Time)"),
    "date and time cells": written(
        CLEAN.with_columns(date=STAMPS.dt.date(), time=STAMPS.dt.time()), "excel"
    ),
    "a serial and a part of a day": CLEAN.with_columns(date=45356, time=OF_DAY / 86400),
    "a date and seconds": CLEAN.with_columns(date=20240305, time=OF_DAY),
    "a date and hhmmss": timed("%H%M%S").with_columns(date=pl.lit("2024-03-05")),
}


@pytest.mark.parametrize("name", TIMES)
def test_zones_and_separate_cells(name, tmp_path):
    assert_clean(load(tmp_path, TIMES[name], DATED), ZERO.timestamp())


def test_the_repeated_hour_is_told_by_the_order_of_the_rows(tmp_path):
    zero = dt.datetime(2024, 10, 26, 23, 30, tzinfo=dt.UTC).timestamp()
    frame = helpers.probes(interval_s=3).filter(pl.col("time").is_between(0, 10_800))
    frame = frame.sort(pl.min("time").over("vehicle_id"), "vehicle_id", "time")
    local = pl.from_epoch((pl.col("time") + zero).cast(pl.Int64)).dt.replace_time_zone("UTC")
    local = local.dt.convert_time_zone("Europe/Berlin").dt.replace_time_zone(None)
    study = load(tmp_path, frame.with_columns(time=local), 'timezone = "Europe/Berlin"')
    expected = helpers.study(frame).trips(0).tracks.time
    np.testing.assert_array_equal(np.sort(study.trips(0).tracks.time - zero), np.sort(expected))

    [unzoned] = load(tmp_path, frame.with_columns(time=local), "").load(0)
    assert unzoned.inputs["hours_left_out"]["an hour that daylight saving repeats"] == 1
    assert "Set timezone" in helpers.findings(unzoned)


def test_nan_as_python_writes_it_in_json_is_an_empty_cell(tmp_path):
    rows = [{"id": 'a "NaN', "time": time, "distance": 9.0 * time - 90} for time in range(12)]
    rows[3]["distance"], rows[4]["id"] = float("nan"), 'a "null'
    (tmp_path / "points.jsonl").write_text("\n".join(map(json.dumps, rows)))
    study = helpers.study(str(tmp_path / "points.jsonl"))
    assert study.feed.dropped.total() == 1 and len(study.trips(0).tracks.time) == 10
