"""`ptsjax discover` on a crossroads whose stop bars, lanes and turns are known."""

import json
import subprocess
import sys
import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pyproj
import pytest
import shapely

from ptsjax.commands.discover import run_discover
from ptsjax.discovery import probes as sampling
from ptsjax.discovery import survey
from ptsjax.discovery.discover import discover
from ptsjax.discovery.names import numbered
from ptsjax.errors import InputError
from ptsjax.inputs.schema import StudyKeys
from ptsjax.inputs.study import load_study
from ptsjax.inputs.trips import make_trips
from tests.town import (
    AHEAD,
    PROJECTION,
    Town,
    gmns_tables,
    in_degrees,
    onto,
    osm_text,
    sumo_text,
    write_folder,
)

TOWN = Town()
FROM_DEGREES = pyproj.Transformer.from_crs("EPSG:4326", PROJECTION, always_xy=True).transform
TO_UTM = pyproj.Transformer.from_crs(PROJECTION, "EPSG:32633", always_xy=True).transform
FROM_UTM = pyproj.Transformer.from_crs("EPSG:32633", PROJECTION, always_xy=True).transform
LIGHT = {"highway": "traffic_signals"}


@cache
def usual_probes():
    return TOWN.probes()


def save(folder, probes, network):
    probes.drop("approach", "turn", strict=False).write_parquet(folder / "probes.parquet")
    if isinstance(network, dict):
        return folder / "probes.parquet", write_folder(folder / "gmns", network)
    return folder / "probes.parquet", write_folder(folder, {"map.xml": network}) / "map.xml"


def run(folder, probes, network, *lines, to_metres=FROM_DEGREES):
    """The rows of movements.csv by approach and turn, each with its shapes in the town's metres."""
    probes, network = save(folder, probes, network)
    run_discover([str(probes)], network, folder / "study", {}, list(lines))
    rows = {row["id"]: row for row in pl.read_csv(folder / "study/movements.csv").to_dicts()}
    for each in json.loads((folder / "study/geometry.geojson").read_bytes())["features"]:
        shape = np.transpose(to_metres(*np.transpose(each["geometry"]["coordinates"])))
        rows[each["properties"]["movement"]][each["geometry"]["type"]] = shape
    found = {(row["approach"], row["turn"]): row for row in rows.values()}
    assert len(found) == len(rows)
    return found


def surveyed(folder, probes, network):
    probes, network = save(folder, in_degrees(probes), network)
    return discover([probes], network, StudyKeys(trajectories=[]), lambda _: None).survey


def assert_is_the_town(found, town, within_m=2.5):
    assert set(found) == set(town.turns)
    assert len({row["intersection"] for row in found.values()}) == 1
    for (approach, turn), row in found.items():
        lane = np.mean(town.lanes.get((approach, turn), [0]))
        assert np.hypot(*(row["Point"] - town.bar(approach, lane))) < within_m, row["id"]
        path, out = row["LineString"], onto(approach, turn)
        assert shapely.LineString(path).project(shapely.Point(row["Point"])) == pytest.approx(
            300, abs=3
        )
        assert path[0] @ AHEAD[approach] < -300 and path[-1] @ AHEAD[out] > 60
        # It leaves on its own side of the road.
        assert path[-1] @ town.across(out, 0) > 0


def lanes_of(found, approach):
    rows = [found[approach, turn] for turn in ("left", "through", "right")]
    return [(row["lanes"], row["lanes_guessed"], row["lane_group"].split()[-1]) for row in rows]


def test_the_study_loads_as_it_stands_and_each_path_takes_its_own_probes(tmp_path):
    found = run(tmp_path, in_degrees(usual_probes()), TOWN.osm(tags={"lanes": "2"}))
    assert_is_the_town(found, TOWN)
    assert found["NB", "left"]["id"] == "Main St at 5th Ave, NB left"
    assert {row["signal"] for row in found.values()} == {"infer"}
    assert lanes_of(found, "EB") == [(1, False, "left+through+right")] * 3
    assert lanes_of(found, "NB") == [(1, True, "left+through+right")] * 3
    study = load_study(tmp_path / "study/study.toml")
    for index, keys in enumerate(study.movements):
        trips = make_trips(study.feed.store.arriving(index)[0], study.approaches[index], None)
        own = usual_probes().filter(approach=keys.approach, turn=keys.turn)
        assert len(trips.vehicle) == own["vehicle_id"].n_unique()
    streets = json.loads((tmp_path / "study/streets.geojson").read_bytes())
    assert streets["attribution"] == "© OpenStreetMap contributors"
    assert [(f["properties"], len(f["geometry"]["coordinates"])) for f in streets["features"]] == [
        ({"name": "Main St", "rank": 1}, 2),
        ({"name": "5th Ave", "rank": 3}, 2),
    ]


@pytest.mark.parametrize("seed", range(8))
def test_any_crossroads_is_found_however_its_signal_is_mapped(tmp_path, seed):
    rng = np.random.default_rng(seed)
    median_m = rng.choice([0, 10, 18])
    town = Town(
        bar_m=median_m / 2 + rng.uniform(9, 22),
        side=(1, -1)[seed // 4],
        median_m=median_m,
        turns=tuple(each for each in TOWN.turns if each[1] == "through" or rng.random() < 0.7),
        interval_s=rng.choice([1, 3, 6]),
        hours=1.5,
    )
    signals = ("centre", "stop lines", "crossings", "none")[seed % 4]
    network = town.osm(signals, set_back_m=town.bar_m + rng.uniform(-5, 8))
    probes = in_degrees(town.probes(seed)).sample(fraction=1, shuffle=True, seed=seed)
    assert_is_the_town(run(tmp_path, probes.drop(["speed"] * (seed % 2)), network), town, 4)


@pytest.mark.parametrize("side", [1, -1])
def test_an_unpainted_third_lane_is_for_the_turn_across_oncoming_traffic(tmp_path, capsys, side):
    across, kerb = ("left", "right")[::side]
    lanes = {
        (k, turn): own for k in ("EB", "WB") for turn, own in (("through", [1, 2]), (kerb, [2]))
    }
    town = Town(side=side, lanes=lanes, bar_m=18, hours=2)
    found = run(tmp_path, in_degrees(town.probes()), town.osm(tags={"lanes": "6"}))
    assert_is_the_town(found, town)
    shared = "through+right" if side > 0 else "left+through"
    assert lanes_of(found, "WB")[::side] == [
        (1, True, across),
        (2, True, shared),
        (1, True, shared),
    ]
    assert ("keeps left" in capsys.readouterr().err) == (side < 0)


def test_lanes_come_from_arrows_and_else_from_the_probes(tmp_path):
    town = Town(lanes={("EB", "through"): [0, 1], ("EB", "right"): [1]}, hours=2, noise_m=1.5)
    probes, everyone = in_degrees(town.probes()), "left+through+right"
    found = run(tmp_path, probes, town.osm())
    assert lanes_of(found, "EB") == [(1, True, everyone), (2, True, everyone), (1, True, everyone)]
    assert lanes_of(found, "WB") == [(1, True, everyone)] * 3
    found = run(
        tmp_path, probes, town.osm(tags={"turn:lanes:forward": "left;through|through|right"})
    )
    assert lanes_of(found, "EB") == [
        (1, False, "left+through"),
        (2, False, "left+through"),
        (1, False, "right"),
    ]


@pytest.mark.parametrize("degrees", [False, True])
def test_a_sumo_network_with_either_coordinates(tmp_path, degrees):
    town = Town(lanes={("EB", "through"): [1, 2], ("EB", "right"): [2]})
    probes, network = town.probes(), sumo_text(town, free=[("NB", "right")])
    if degrees:
        found = run(tmp_path, in_degrees(probes), network)
    else:
        found = run(tmp_path, probes, network, to_metres=lambda x, y: (x, y))
    assert_is_the_town(found, replace(town, turns=set(town.turns) - {("NB", "right")}))
    shared = "through+right"
    assert lanes_of(found, "EB") == [(1, False, "left"), (2, False, shared), (1, False, shared)]
    assert "runs free of the signal" in (tmp_path / "study/map.html").read_text(encoding="utf-8")


def test_projected_and_integer_coordinates(tmp_path):
    probes = usual_probes()
    utm = probes.with_columns(
        **dict(zip("xy", TO_UTM(probes["x"].to_numpy(), probes["y"].to_numpy()), strict=True))
    )
    whole = in_degrees(probes).with_columns((pl.col("longitude", "latitude") * 1e7).cast(pl.Int64))
    gmns = gmns_tables(TO_UTM) | {"config.csv": "dataset_name,crs\ntown,32633"}
    for table, network, lines, to_metres in (
        (utm, TOWN.osm(), ['crs = "EPSG:32633"'], FROM_UTM),
        (utm, gmns, [], FROM_UTM),
        (in_degrees(probes), gmns, [], FROM_DEGREES),
        (whole, gmns_tables(), [], FROM_DEGREES),
    ):
        (tmp_path / "gmns/config.csv").unlink(missing_ok=True)
        assert_is_the_town(run(tmp_path, table, network, *lines, to_metres=to_metres), TOWN)
        assert len(load_study(tmp_path / "study/study.toml").feed.store.get(0)) > 1000


@pytest.mark.parametrize(
    "control, signals, movements, reason",
    [
        ("actuated", "centre", 12, None),
        ("dark", "centre", 0, "Nobody waits in cycles.*only a side street waits"),
        ("all-way stop", "stop lines", 0, "Nobody waits in cycles.*hardly any stands"),
        ("dark", "none", 0, None),
    ],
)
def test_a_signal_is_kept_only_if_probes_wait_as_at_a_red(
    tmp_path, control, signals, movements, reason
):
    town = Town(control=control)
    found = surveyed(tmp_path, town.probes(), town.osm(signals))
    assert len(found.movements) == movements
    assert [each.name for each in found.signals_left_out] == ["Main St at 5th Ave"] * bool(reason)
    assert all(pl.Series([each.reason]).str.contains(reason)[0] for each in found.signals_left_out)


def test_crossings_in_the_queue_and_far_from_it_are_left_out(tmp_path):
    places = [(x, 0) for x in (-400, -200, -30, 0, 400)]
    ways = [(places, {"highway": "primary"}), ([(0, -400), (0, 0), (0, 400)], {"highway": "road"})]
    found = surveyed(tmp_path, usual_probes(), osm_text(ways, dict.fromkeys(places[1:4], LIGHT)))
    assert {each.intersection for each in found.movements} == {"Junction 3"}
    bars = {each.approach: each.stop_bar for each in found.movements}
    assert (bars["WB"] - bars["EB"])[0] == pytest.approx(2 * TOWN.bar_m, abs=2)
    assert len(found.movements) == 12
    assert [each.name for each in found.signals_left_out] == ["Junction 2"]


def test_an_approach_whose_signal_the_map_forgot(tmp_path):
    network = TOWN.osm(dict.fromkeys([(-14, 0), (14, 0), (0, 14)], LIGHT))
    assert_is_the_town(run(tmp_path, in_degrees(usual_probes()), network), TOWN)


def two_towns():
    """The second lies 2 km to the north, and has the same street names."""
    ways, probes = [], usual_probes()
    for y in (0, 2000):
        ways.append(([(-400, y), (0, y), (400, y)], {"highway": "primary", "name": "Main St"}))
        ways.append(([(0, y - 400), (0, y), (0, y + 400)], {"highway": "road", "name": "Loop"}))
    moved = probes.with_columns(pl.col("y") + 2000, pl.col("vehicle_id") + 10**6)
    return pl.concat([probes, moved]), osm_text(ways, {(0, 0): LIGHT, (0, 2000): LIGHT})


def test_like_names_are_numbered_and_a_fault_costs_one_junction(tmp_path, monkeypatch):
    found = surveyed(tmp_path, *two_towns())
    assert {each.intersection for each in found.movements} == {
        "Main St at Loop",
        "Main St at Loop (2)",
    }
    assert len({each.id for each in found.movements}) == 24
    assert numbered(["a", "A", "a (2)", "a"]) == ["a", "A (3)", "a (2)", "a (4)"]
    sound = survey.list_movements
    monkeypatch.setattr(
        survey, "list_movements", lambda name, *rest: 1 / 0 if "(2)" in name else sound(name, *rest)
    )
    found = surveyed(tmp_path, *two_towns())
    assert len(found.movements) == 12 and "ZeroDivisionError" in found.signals_left_out[0].reason


def test_a_large_feed_is_sampled_by_trip_within_the_maps_area(tmp_path, monkeypatch):
    probes = two_towns()[0]
    monkeypatch.setattr(sampling, "MOST_POINTS", len(probes) * 0.6)
    kept = sum(each.probes for each in surveyed(tmp_path, probes, TOWN.osm()).movements)
    assert kept == usual_probes()["vehicle_id"].n_unique()
    monkeypatch.setattr(sampling, "MOST_POINTS", len(probes) * 0.4)
    sampled = sum(each.probes for each in surveyed(tmp_path, probes, TOWN.osm()).movements)
    assert sampled == pytest.approx(0.75 * kept, rel=0.1)


@pytest.mark.parametrize(
    "names, junction",
    [
        (("=cmd()|'/c calc'!A1", '<script>"x"'), "Junction =cmd()|'/c calc'!A1 at <script>\"x\""),
        (("中山路", "شارع\u202e;=1+1\n"), "中山路 at شارع / =1+1"),
        ((None, "5th Ave"), "5th Ave at node 3"),
    ],
)
def test_street_names_stay_text(tmp_path, names, junction):
    found = run(tmp_path, in_degrees(usual_probes()), TOWN.osm(names=names))
    assert found["SB", "right"]["id"] == f"{junction}, SB right"
    study = load_study(tmp_path / "study/study.toml")
    assert {each.id for each in study.movements} == {row["id"] for row in found.values()}
    assert '<script>"x"' not in (tmp_path / "study/map.html").read_text(encoding="utf-8")


def test_running_again_never_replaces_an_edit(tmp_path, capsys):
    probes, study = in_degrees(usual_probes()), tmp_path / "study"
    run(tmp_path, probes, TOWN.osm())
    assert (
        run(tmp_path, probes, TOWN.osm(names=("A", "B")))["EB", "left"]["id"] == "A at B, EB left"
    )
    assert not (study / "new").exists()
    for edited, then in (("movements.csv", "new"), ("new/study.toml", "new-2")):
        (study / edited).write_bytes((study / edited).read_bytes() + b"\n")
        before = {path: path.read_bytes() for path in study.rglob("*.*") if path.is_file()}
        run(tmp_path, probes, TOWN.osm())
        assert {path: path.read_bytes() for path in before} == before
        said = capsys.readouterr().err
        assert "You have edited movements.csv" in said and str(study / then / "study.toml") in said
        assert (
            load_study(study / then / "study.toml").movements[0].intersection
            == "Main St at 5th Ave"
        )


def test_the_command_takes_globs_and_keys_and_needs_no_jax(tmp_path):
    table = in_degrees(usual_probes()).select(
        pl.col("vehicle_id").alias("who"),
        "longitude",
        "latitude",
        when=pl.from_epoch(pl.col("time").cast(pl.Int64) + 1_709_280_000).dt.to_string(
            "%d/%m/%Y %T"
        ),
    )
    (tmp_path / "feed [1]").mkdir()
    for part in (0, 1):
        table.filter(pl.col("who") % 2 == part).write_csv(tmp_path / f"feed [1]/{part}.csv")
    write_folder(tmp_path, {"map.osm": TOWN.osm()})
    code = "import sys; sys.modules['jax'] = None; from ptsjax.cli import main; main()"
    command = [sys.executable, "-c", code, "discover", "*.csv", "--out", "../study"]
    done = subprocess.run(command, cwd=tmp_path / "feed [1]", capture_output=True, text=True)
    assert done.returncode == 2 and "--network" in done.stderr and "geofabrik" in done.stderr
    command += ["--network", "../map.osm", "--timezone", "Europe/Vienna"]
    command += ["--key", 'columns = { vehicle_id = "who", time = "when" }']
    command += ["--key", 'date_order = "day-first"']
    done = subprocess.run(command, cwd=tmp_path / "feed [1]", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    keys = tomllib.loads((tmp_path / "study/study.toml").read_text())
    assert (keys["trajectories"], keys["timezone"]) == (["../feed [[]1]/*.csv"], "Europe/Vienna")
    study = load_study(tmp_path / "study/study.toml")
    assert (len(study.movements), study.feed.rows) == (12, len(table))


@pytest.mark.parametrize(
    "change, lines, message",
    [
        ({"longitude": pl.col("latitude"), "latitude": pl.col("longitude")}, [], "swapped"),
        ({"longitude": pl.col("longitude") + 1}, [], "no point lies on map.xml.*same place"),
        (
            {"longitude": pl.col("longitude") * 3e4, "latitude": pl.col("latitude") * 1e4},
            [],
            "--crs",
        ),
        ({"latitude": pl.lit(None, pl.Float64)}, [], "no usable point.*latitude is empty"),
        (
            {"speed": 12, "time": pl.int_range(pl.len()) * 300},
            [],
            "No signalised movement.*map.html",
        ),
        ({}, ['timezone = "CST"'], '"CST" is unknown. Give a region'),
        ({}, ["units = mph"], "--key 'units = mph': Invalid value"),
        ({}, ["colums = {}"], 'unknown key "colums". Did you mean "columns"'),
        ({}, ['geometry = "a"'], "discover writes geometry itself"),
        ({}, ['timezone = "Vienna"'], '"Vienna" is unknown'),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(tmp_path, change, lines, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, in_degrees(usual_probes()).with_columns(**change), TOWN.osm(), *lines)
    assert not (tmp_path / "study/study.toml").exists()


def test_unknown_headings_are_answered_with_the_key_to_give(tmp_path):
    table = in_degrees(usual_probes()).rename({"longitude": "Laenge", "latitude": "Breite"})
    with pytest.raises(InputError, match=r'longitude = "...", latitude = "...".*--key'):
        run(tmp_path, table, TOWN.osm())
