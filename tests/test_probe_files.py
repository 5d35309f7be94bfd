"""Each quirk of a probe file gives the same tracks as the clean file, or a clear message."""

import datetime as dt
import gzip
import io
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ptsjax
from ptsjax.inputs.study import Unready
from tests import helpers

CLEAN = helpers.probes(interval_s=3).filter(pl.col("time").is_between(0, 1500))
TEXT = CLEAN.write_csv()
ZERO = dt.datetime(2024, 3, 5, 12, 50, tzinfo=ZoneInfo("America/Detroit"))
DATED = 'timezone = "America/Detroit"\nstart = 2024-03-05T12:50:00\nend = 2024-03-05T13:20:00\n'


def load(folder, content, top="start = 0\nend = 1800", name="probes.csv"):
    return ptsjax.load_study(helpers.write_study(folder, content, top, name=name))


def assert_clean(study, zero=0.0):
    tracks = study.trips(0).tracks
    found = pl.DataFrame(
        {
            "time": np.round(tracks.time - zero, 3),
            "distance": tracks.distance,
            "speed": tracks.speed,
        }
    )
    expected = CLEAN.filter(
        pl.len().over("vehicle_id") > 1, pl.col("distance").min().over("vehicle_id") < 0
    ).drop("vehicle_id")
    np.testing.assert_allclose(
        found.sort("time", "distance"), expected.sort("time", "distance"), atol=0.02
    )


def written(frame, kind, **options):
    buffer = io.BytesIO()
    getattr(frame, f"write_{kind}")(buffer, **options)
    return buffer.getvalue()


def timed(spelling, zone=ZERO.tzinfo):
    texts = [
        (ZERO + dt.timedelta(seconds=time)).astimezone(zone).strftime(spelling)
        for time in CLEAN["time"]
    ]
    return CLEAN.with_columns(time=pl.Series(texts))


LINES = TEXT.splitlines()
FCD = (
    "<fcd-export>"
    + "".join(
        f'<timestep time="{time}"><vehicle id="{name}" x="{x}" y="0" speed="{speed}"/><person '
        'id="p" x="-9" y="0" speed="1"/></timestep>\n'
        for name, time, x, speed in CLEAN.rows()
    )
    + "</fcd-export>"
)
SAME = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "code page": ("Straße: Überblick\n" + TEXT).encode("cp1252"),
    "semicolons and decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.write_csv(quote_style="always").replace(".", ","),
    "tabs": TEXT.replace(",", "\t"),
    "title and footer": "Export of 5 March, probes\n\n" + TEXT + "\nEnd of report\n",
    "a row of totals": TEXT + "Total,72504.5,-8300.6,1013.9\n",
    "empty rows": TEXT.replace("\n", "\n,,,\n\n"),
    "unsorted and repeated": "\n".join([LINES[0], *LINES[:0:-1], *LINES[:40]]),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "spaces and trailing commas": TEXT.replace(",", " , ").replace("\n", ",\n"),
    "gzip": gzip.compress(TEXT.encode()),
    "other names": CLEAN.rename(
        {"vehicle_id": "Journey ID", "time": "TimeStamp", "distance": "Distance (m)"}
    ),
    "km/h": CLEAN.with_columns(pl.col("speed") * 3.6),
    "feet and mph": CLEAN.select(
        "vehicle_id",
        "time",
        distance_ft=pl.col("distance") / 0.3048,
        speed=pl.col("speed") * 2.23694,
    ),
    "19-digit ids": CLEAN.with_columns(pl.col("vehicle_id") + 9_000_000_000_000_000_000),
    "one id for all trips": CLEAN.with_columns(pl.col("vehicle_id").rank("dense") % 12),
    "parquet": written(CLEAN, "parquet"),
    "xlsx": written(CLEAN, "excel", position="B3"),
}


@pytest.mark.parametrize("name", SAME)
def test_as_people_save_them(name, tmp_path):
    assert_clean(load(tmp_path, SAME[name]))


TIMES = {
    "wejo": timed("%Y-%m-%dT%H:%M:%S.000%z"),
    "utc": timed("%Y-%m-%dT%H:%M:%SZ", dt.UTC),
    "local": timed("%Y-%m-%d %H:%M:%S"),
    "german": timed("%d.%m.%Y %H:%M:%S"),
    "month name": timed("%d-%b-%y %I:%M:%S %p"),
    "compact": timed("%Y%m%d%H%M%S"),
    "two columns": timed("%H:%M:%S").with_columns(date=pl.lit("2024/03/05")),
    "typed": written(
        timed("%Y-%m-%d %H:%M:%S").with_columns(pl.col("time").str.to_datetime()), "excel"
    ),
    "excel serial": CLEAN.with_columns(time=45356 + (pl.col("time") + 46200) / 86400),
} | {
    f"epoch x {scale}": CLEAN.with_columns(
        time=(pl.col("time") + ZERO.timestamp()).cast(pl.Int64) * scale
    )
    for scale in (1, 10**3, 10**6, 10**9)
}


@pytest.mark.parametrize("name", TIMES)
def test_spellings_of_time(name, tmp_path):
    assert_clean(load(tmp_path, TIMES[name], DATED), ZERO.timestamp())


def test_keys_settle_what_the_file_cannot(tmp_path):
    american = timed("%m/%d/%Y %H:%M:%S")
    with pytest.raises(ptsjax.InputError, match="date_order"):
        load(tmp_path, american, DATED)
    assert_clean(load(tmp_path, american, DATED + 'date_order = "month-first"'), ZERO.timestamp())
    headless = CLEAN.write_csv(include_header=False)
    assert_clean(load(tmp_path, headless, 'header = ["id", "t", "dist", "v"]'))
    assert_clean(
        load(tmp_path, headless, "columns = { vehicle_id = 1, time = 2, distance = 3, speed = 4 }")
    )
    assert_clean(load(tmp_path, CLEAN.rename({"time": "when"}), 'columns = { time = "when" }'))


def test_frames_globs_and_spilling(tmp_path, monkeypatch):
    import pandas as pd

    assert_clean(
        helpers.study(pd.DataFrame(CLEAN.to_dict(as_series=False)).astype({"vehicle_id": str}))
    )
    CLEAN[:200].write_csv(tmp_path / "part1.csv")
    CLEAN[200:].write_parquet(tmp_path / "part2.parquet")
    monkeypatch.setattr("ptsjax.inputs.store.MEMORY_BYTES", 1000)
    monkeypatch.setattr("ptsjax.inputs.delimited.BATCH_CHARACTERS", 500)
    assert_clean(helpers.study(str(tmp_path / "part*")))


def test_sumo_fcd(tmp_path):
    place = {"path": [[-260, 0], [0, 0]], "stop_bar": [0, 0]}
    table = CLEAN.select(
        timestep_time="time",
        vehicle_id="vehicle_id",
        vehicle_x="distance",
        vehicle_y=0,
        vehicle_speed="speed",
        person_id=None,
    )
    for content in (
        FCD.encode(),
        table.write_csv(separator=";").encode() + b"1600.0;;;;;\n1601.0;;;;;walker\n",
        written(table, "parquet"),
    ):
        (tmp_path / "fcd").write_bytes(content)
        tracks = helpers.study(str(tmp_path / "fcd"), movement=place).trips(0).tracks
        assert (
            len(tracks.first)
            == CLEAN.filter(pl.col("distance") < -20, pl.len().over("vehicle_id") > 1)[
                "vehicle_id"
            ].n_unique()
        )


def test_unknown_speeds_and_dropped_rows_are_counted(tmp_path):
    lines = [*LINES, LINES[5], "7,,3.0,1.0", "8,5e6,-4,1"]
    lines[9] = ",".join([*lines[9].split(",")[:3], "65535"])
    study = load(tmp_path, "\n".join(lines))
    assert study.feed.dropped == {"missing id, time or position": 1, "outside the window": 1}
    assert study.trips(0).dropped_rows == {"repeated time": 1}
    assert np.isnan(study.trips(0).tracks.speed).sum() == 1


def test_the_hour_that_daylight_saving_repeats_is_left_out(tmp_path):
    rows = "".join(
        f"{hour},2024-11-03 0{hour}:30:0{second},{-90 + 10 * second}\n"
        for hour in range(3)
        for second in range(3)
    )
    top = 'timezone = "America/Detroit"\nstart = 2024-11-03T00:00:00\nend = 2024-11-03T03:00:00'
    study = load(tmp_path, "id,time,distance\n" + rows, top)
    [movement] = study.load(0)
    assert (study.end - study.start, movement.hours) == (4 * 3600, 2)
    assert study.feed.dropped == {"local time skipped or repeated by daylight saving": 3}


def test_an_outage_is_left_out_but_a_quiet_spell_is_data():
    outage = helpers.probes().filter(~pl.col("time").is_between(3600, 7200))
    [movement] = helpers.study(outage).load(0)
    assert movement.hours == pytest.approx(3, abs=0.1)
    assert helpers.study(helpers.probes(penetration=0.004)).load(0)[0].hours == 4


BOMB = (
    '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY x "xx"><!ENTITY y '
    '"&x;&x;">]><fcd-export>&y;</fcd-export>'
)
REFUSED = {
    'line 5: distance "far" is not a number': ("\n".join([*LINES[:4], "1,2,far,3"]), ""),
    'line 3: time "13/02/2024 7:61" is not a date-time': (
        "id,time,distance\n1,13/02/2024 7:00:00,-5\n1,13/02/2024 7:61,-2",
        "",
    ),
    "line 3: there are more fields": ("\n".join([*LINES[:2], "1,2,5,-3,1,4"]), ""),
    "no column for time": (TEXT.replace("time", "zeit"), ""),
    "the file is empty": ("", ""),
    "earliest point is at probes.csv, line 2": (
        "id,time,distance\n1,1970-01-01 00:00:00,-5\n1,2024-01-01 00:00:00,-2",
        "",
    ),
    "float32": (written(TIMES["epoch x 1"].cast({"time": pl.Float32}), "parquet"), ""),
    "rounded to a number": ("id,time,distance\n1.23457E+18,1,-5", ""),
    "unknown code page": (("Выгрузка\n" + TEXT).encode("cp1251"), ""),
    "XML entities": (BOMB, ""),
    "Say where they are local": (TIMES["utc"], "start = 2024-03-05T12:50:00"),
    "plain seconds": (TIMES["utc"], "start = 0\nend = 1800"),
    "could hold a decimal comma": ('id,time,distance\n1,"1,000",-5', ""),
    "cannot be read": (gzip.compress(TEXT.encode())[:300], ""),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_place_and_cause(cause, tmp_path):
    with pytest.raises(ptsjax.InputError) as refusal:
        load(tmp_path, *REFUSED[cause])
    assert cause in str(refusal.value)


def test_a_stated_speed_unit_is_checked_against_the_positions(tmp_path):
    [movement] = load(tmp_path, SAME["km/h"], 'units = { speed = "m/s" }').load(0)
    assert "km/h, not m/s" in movement.message


MUTABLE = [
    TEXT[:2500].encode(),
    TIMES["wejo"][:60].write_csv().encode(),
    TIMES["german"][:60].write_csv().encode(),
    SAME["parquet"],
    SAME["xlsx"],
    FCD[:3000].encode(),
]
SPLICES = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 12),
        st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b",", b";", b"e99", b"-", b"nan"]),
    ),
    min_size=1,
    max_size=4,
)


def mutated(content, splices):
    for place, length, insert in splices:
        at = int(place * len(content))
        content = content[:at] + insert + content[at + length :]
    return content


@settings(
    max_examples=250,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(content=st.sampled_from(MUTABLE), splices=SPLICES)
def test_a_mutated_file_gives_sound_tracks_or_a_clear_error(content, splices, tmp_path):
    try:
        [movement] = load(tmp_path, mutated(content, splices), "").load(0)
    except ptsjax.InputError as refusal:
        assert "probes.csv" in str(refusal) or "study.toml" in str(refusal)
        return
    if not isinstance(movement, Unready):
        tracks = movement.tracks
        assert np.isfinite(tracks.time + tracks.distance).all()
        assert (np.diff(tracks.time)[np.diff(tracks.trip) == 0] > 0).all()


@pytest.mark.parametrize(
    ("header", "words", "counts", "usable"),
    [
        ("Vehicle Class", ["Car"] * 8 + ["Heavy Vehicle", "bus"], (2, 8, 0), (2, 8)),
        (
            "type",
            ["light_truck", "Pickup truck", "minibus", "Medium-duty trucks"],
            (1, 3, 0),
            (1, 3),
        ),
        ("vehicle_type", ["car", "taxi"], (0, 2, 0), (0, 0)),
        ("class", ["truck", "HGV", "car"], (2, 1, 0), (0, 0)),
        ("v_Class", [2, 2, 3], (0, 0, 3), (0, 0)),
    ],
)
def test_vehicle_classes_count_only_where_they_can_stand_for_the_traffic(
    header, words, counts, usable
):
    from ptsjax.fitting.checks import usable_classes

    frame = helpers.probes().filter(pl.min("time").over("vehicle_id") > 0)
    ids = frame["vehicle_id"].unique().sort()[: len(words)]
    frame = frame.join(pl.DataFrame({"vehicle_id": ids, header: words}), on="vehicle_id")
    [movement] = helpers.study(frame).load(0)
    assert tuple(movement.inputs["trips_by_class"].values()) == counts
    found, notes = usable_classes(movement)
    assert found == usable and bool(notes) == (usable == (0, 0) and counts[1] < len(words))
