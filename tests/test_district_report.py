"""Junctions, the ranking, the GIS file and the streets, from results that are made by hand."""

import hashlib
import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pyproj
import pytest
import shapely

from benchmarks.made_district import (
    failed_estimate,
    junction,
    made_estimate,
    made_results,
    made_study,
    street,
)
from ptsjax.errors import Cause
from ptsjax.fitting.estimate import Interval
from ptsjax.inputs.streets_file import read_streets
from ptsjax.inputs.study import load_study
from ptsjax.report.district import District
from ptsjax.report.junctions import driving_side
from tests.helpers import SHARED, needs_real_data

CREDIT = "© OpenStreetMap contributors"
TEE = {"EB": 0, "WB": 180, "NB": 90}
UTM = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
IN_UTM = (550_000, 5_635_000)


def without(movements, *names):
    return [{key: each[key] for key in each.keys() - names} for each in movements]


def in_degrees(movements):
    return [
        each
        | {"path": [list(UTM.transform(*point)) for point in each["path"]]}
        | {"stop_bar": list(UTM.transform(*each["stop_bar"]))}
        for each in movements
    ]


def written(folder, movements, streets=None, report=True, **keys):
    study = made_study(movements, folder, streets, **keys)
    estimates = [
        made_estimate(m["id"], period.label) for m in movements for period in study.periods
    ]
    made_results(study, estimates).write(folder / "out", report)
    return folder / "out"


def page_data(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def ranking(folder, estimates, names=None):
    """Of movements without paths, at the intersections `names`."""
    keys = [
        {"id": each.movement, "lanes": 1, "signal": junction("")[0]["signal"], "intersection": name}
        for each, name in zip(estimates, names or "A" * len(estimates), strict=True)
    ]
    return made_results(made_study(keys, folder), estimates).ranking.rows(named=True)


def test_signals_rank_by_vehicle_hours_and_not_by_delay_or_volume(tmp_path):
    given = [("a", 100, 90), ("b", 900, 8), ("c", 360, 20), ("d", 180, 30)]
    estimates = [made_estimate(name, "all", volume, delay) for name, volume, delay in given]
    rows = ranking(tmp_path, estimates, "ABCC")
    assert [(row["rank"], row["intersection"], row["total_delay_vhph"]) for row in rows] == [
        (1, "C", 3.5),
        (2, "A", 2.5),
        (3, "B", 2.0),
    ]
    assert (rows[0]["volume_vph"], rows[0]["mean_delay_s"]) == (540, 23.33)
    assert (rows[1]["total_delay_low"], rows[1]["total_delay_high"]) == (1.6, 3.6)


def test_a_lane_groups_split_failures_count_once(tmp_path):
    shared = [made_estimate(name, failing=0.25, lane_group="a+b+c") for name in "abc"]
    [row] = ranking(tmp_path, [*shared, made_estimate("d", failing=0.05)])
    failures = [row[f"split_failures_{end}"] for end in ("per_h", "low", "high")]
    assert failures == [10 + 2, 9.6, 14.4] and row["lane_groups"] == 2
    assert (row["worst_split_failure_rate"], row["worst_lane_group"]) == (0.25, "a+b+c")


def test_split_failures_of_a_queue_that_misfits_are_flagged(tmp_path):
    mended = made_estimate("a", details={"own_causes": [Cause.MISFIT]})
    [row] = ranking(tmp_path, [mended, made_estimate("b")])
    assert row["message"] == "Split failures rest on a queue that misfits at a."


def test_what_has_no_measure_is_named_and_never_zero(tmp_path):
    no_queue = replace(made_estimate("c"), measures={"mean_delay_s": Interval(10, 8, 12)})
    no_number = replace(made_estimate("d"), measures={"mean_delay_s": Interval(*[np.nan] * 3)})
    estimates = [
        failed_estimate("e"),
        made_estimate("a"),
        failed_estimate("b"),
        no_queue,
        no_number,
    ]
    partial, unknown = ranking(tmp_path, estimates, "BAAAA")
    assert (partial["total_delay_vhph"], partial["mean_delay_s"]) == (3, 15)
    assert [partial[f"movements{of}"] for of in ("", "_with_volume", "_with_delay")] == [4, 3, 2]
    assert partial["message"] == (
        "Total delay leaves out b; d. The count of split failures leaves out b; c; d."
    )
    assert {unknown[key] for key in ("rank", "total_delay_vhph", "split_failures_per_h")} == {None}


def test_intervals_cover_where_movements_share_their_errors(tmp_path):
    """The oracle draws the errors: the district's, each lane group's, and delay's own."""
    rng, count = np.random.default_rng(0), 12
    estimates = [made_estimate(f"m{at}", lane_group=f"g{at // 2}") for at in range(count)]
    [row] = ranking(tmp_path, estimates)

    def errors(common_sd):
        own = rng.normal(0, np.sqrt((0.2 / 1.96) ** 2 - common_sd**2), (20_000, count // 2))
        return 1 + rng.normal(0, common_sd, (20_000, 1)) + np.repeat(own, 2, axis=1)

    def cover(truth, low, high):
        return np.mean((low < truth) & (truth < high))

    volumes, delays = 360 * errors(0.05), 20 * errors(1.5 / 20)
    entering = volumes.sum(axis=1)
    assert cover(entering, row["volume_low"], row["volume_high"]) == pytest.approx(0.95, abs=0.01)
    as_if_independent = count * 360 + np.array([-1, 1]) * 72 * np.sqrt(count)
    assert cover(entering, *as_if_independent) < 0.7
    # At worst, the delays are long exactly when the volumes are high.
    worst = volumes[np.argsort(entering)] * delays[np.argsort(delays.sum(axis=1))]
    covered = cover(worst.sum(axis=1) / 3600, row["total_delay_low"], row["total_delay_high"])
    assert covered == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize(
    "details",
    [{}, {"group": {"penetration": 0.1, "penetration_sd": 0.001}, "inputs": {"timing": {"a": 1}}}],
    ids=["not pooled", "inferred timing"],
)
def test_errors_of_unknown_origin_add_in_full(tmp_path, details):
    [row] = ranking(tmp_path, [made_estimate(name, details=details) for name in "abcd"])
    assert (row["volume_low"], row["volume_high"]) == (4 * 288, 4 * 432)


@pytest.mark.parametrize("degrees", [False, True])
def test_stop_bars_that_lie_together_are_a_junction(tmp_path, degrees):
    x, y = IN_UTM
    wide = junction("wide", (x, y), {"NB": 90, "SB": 270}, bar_m=30)
    named = junction("named", (x + 400, y), TEE)
    near = junction("near", (x + 90, y)) + junction("next", (x + 160, y), TEE)
    movements = without(wide + near + named[1:], "intersection") + named[:1]
    found = District(made_study(in_degrees(movements) if degrees else movements, tmp_path))
    origins = {
        each.name: {movements[at]["id"].split(",")[0] for at in each.members}
        for each in found.junctions
    }
    assert list(origins.values()) == [{"wide"}, {"near"}, {"next"}, {"named"}]
    assert origins["named"] == {"named"}
    gap = found.junctions[2].centre - found.junctions[1].centre
    assert np.hypot(*gap) == pytest.approx(70, abs=4)  # a leg's lanes lie 4 m off its middle


@needs_real_data
def test_cologne_has_the_junctions_and_turns_of_its_network():
    found = District(load_study(SHARED / "cologne" / "study.toml"))
    truth = pl.read_csv(SHARED / "cologne" / "truth.csv", infer_schema=False)
    assert {frozenset(found.members[at].id for at in each.members) for each in found.junctions} == {
        frozenset(own["movement"]) for own in truth.partition_by("junction")
    }
    angles = {member.id: member.angle for member in found.members}
    limits = {"l": (30, 160), "r": (-160, -30), "s": (-45, 45), "t": (150, 200)}
    for name, turn in truth.select("movement", "turn").rows():
        assert limits[turn.lower()][0] < angles[name] < limits[turn.lower()][1], name


@pytest.mark.parametrize("left_hand", [False, True])
@pytest.mark.parametrize("headings", [(0, 180, 80), (90, 270, 0, 180), (0, 72, 144, 216, 288)])
def test_legs_turns_and_the_driving_side_come_from_the_paths(tmp_path, headings, left_hand):
    given = junction("A", (1000, 0), {str(each): each for each in headings}, left_hand)
    found = District(made_study(without(given, "approach", "turn"), tmp_path))
    [only] = found.junctions
    assert [round(leg.heading) % 360 for leg in only.legs] == list(headings)
    assert len({leg.name for leg in only.legs}) == len(headings)
    for leg, heading in zip(only.legs, headings, strict=True):
        turns = sorted(((back - heading) % 360 - 180 for back in headings), reverse=True)[:-1]
        assert list(leg.turns.values()) == pytest.approx(turns, abs=1)
    assert driving_side(found.junctions, found.members) == (1 if left_hand else -1)


def test_a_slip_lane_belongs_to_its_approach(tmp_path):
    movements = junction("A", (1000, 0))
    [slip] = [each for each in movements if (each["approach"], each["turn"]) == ("NB", "right")]
    slip |= {"path": [[1004, -200], [1004, -40], [1040, -4], [1120, -4]], "stop_bar": [1024, -20]}
    [only] = District(made_study(movements, tmp_path)).junctions
    assert [leg.name for leg in only.legs] == ["NB", "SB", "EB", "WB"]
    assert list(only.legs[0].turns.values()) == pytest.approx([90, 0, -90], abs=1)


@pytest.mark.parametrize("side", [1, -1])
def test_a_u_turn_keeps_its_side(tmp_path, side):
    path = [[1000, -200], [1000, 5], [1000 - 8 * side, 5], [1000 - 8 * side, -100]]
    movement = junction("A")[0] | {"path": path, "stop_bar": [1000, 0], "turn": "U-turn"}
    assert District(made_study([movement], tmp_path)).members[0].angle == pytest.approx(180 * side)


@pytest.mark.parametrize("projected", [False, True])
def test_the_gis_file_is_rfc_7946_and_agrees_with_the_tables(tmp_path, projected):
    planar = junction("=A", IN_UTM, TEE)
    periods = [{"name": "am", "end": "12:00"}, {"name": "pm", "start": "12:00"}]
    keys = {"period": periods} | ({"crs": "EPSG:32632"} if projected else {})
    movements = planar if projected else in_degrees(planar)
    study = made_study(movements, tmp_path, {"features": [], "attribution": CREDIT}, **keys)
    estimates = [
        made_estimate(each["id"], name, 100 + at, 10 + at)
        if at
        else failed_estimate(each["id"], name)
        for at, each in enumerate(planar)
        for name in ("am", "pm")
    ]
    results = made_results(study, estimates)
    results.write(tmp_path / "out", report=False)
    document = json.loads((tmp_path / "out" / "results.geojson").read_bytes())
    assert "crs" not in document and document["attribution"] == CREDIT
    rows = pl.DataFrame([feature["properties"] for feature in document["features"]])
    assert rows.select(results.estimates.columns).rows() == results.estimates.rows()
    assert rows["mean_delay_s_high"].to_list()[1:4] == [None, 13.2, 13.2]
    assert not any(kind.is_nested() for kind in rows.dtypes)
    assert rows.select("intersection", "attribution").unique().rows() == [("=A", CREDIT)]
    for feature, movement in zip(document["features"][::2], in_degrees(planar), strict=True):
        line, drawn = shapely.geometry.shape(feature["geometry"]), movement["path"]
        assert line.hausdorff_distance(shapely.LineString(drawn)) < 1e-6
        assert line.coords[0] == pytest.approx(drawn[0], abs=1e-7)
        assert feature["properties"]["stop_bar_y"] == pytest.approx(movement["stop_bar"][1], 1e-8)
    assert pl.read_csv(tmp_path / "out" / "ranking.csv")["intersection"].to_list() == ["'=A"] * 2


def test_planar_coordinates_stay_as_given_and_say_so(tmp_path):
    movements = junction("A", (5000, 7000), TEE)
    out = written(tmp_path, movements, units={"distance": "ft"})
    document = json.loads((out / "results.geojson").read_bytes())
    crs = pyproj.CRS(document["crs"]["properties"]["name"])
    assert crs.is_engineering and crs.axis_info[0].unit_conversion_factor == 0.3048
    assert document["features"][0]["geometry"]["coordinates"][0] == [4800, 6996]
    assert page_data(out)["movements"][0]["barAt"] == pytest.approx(185 * 0.3048, abs=0.1)


def test_the_new_files_are_listed_and_go_when_stale(tmp_path):
    movements, new = junction("A", (1000, 0), TEE), {"ranking.csv", "results.geojson"}
    out = written(tmp_path, movements, report=False)
    listed = json.loads((out / "run.json").read_bytes())["files"]
    assert all(
        listed[name] == hashlib.sha256((out / name).read_bytes()).hexdigest() for name in new
    )
    written(tmp_path, without(movements, "path", "stop_bar"))
    assert new & {path.name for path in out.iterdir()} == {"ranking.csv"}
    written(tmp_path, without(movements, "path", "stop_bar", "intersection"))
    assert not new & {path.name for path in out.iterdir()}
    assert "<script" not in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("crs_in", ["study", "streets", "degrees"])
def test_streets_lie_under_the_paths_in_any_coordinates(tmp_path, crs_in):
    x, y = IN_UTM
    line, movements = [[x - 200, y - 4], [x + 500, y - 4]], junction("A", IN_UTM, TEE)
    far = street([[x + 50_000, y], [x + 51_000, y]], "Far Rd")
    streets = {"features": [street(line, "Main St", 0), far]}
    if crs_in == "streets":
        streets["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    if crs_in == "degrees":
        streets["features"] = [street([UTM.transform(*point) for point in line], "Main St", 0)]
    keys = {"crs": "EPSG:32632"} if crs_in == "study" else {}
    data = page_data(
        written(tmp_path, movements if keys else in_degrees(movements), streets, **keys)
    )
    [[x0, y0, x1, y1]] = data["streets"]["lines"][0]
    assert [x0, y0] == pytest.approx(data["movements"][0]["path"][:2], abs=0.2)
    assert np.hypot(x1 - x0, y1 - y0) == pytest.approx(700, abs=1)
    assert [label["name"] for label in data["streets"]["labels"]] == ["Main St"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no file matches"),
        ("", "it is not JSON: Expecting value: line 1"),
        ('{"features": [', "it is not JSON"),
        ("[1]", "not a GeoJSON FeatureCollection"),
        ("[" * 10_000, "nested past the limit"),
        ('{"features": [1, null, {"geometry": null}]}', "it has no lines"),
        (json.dumps({"features": [street([[9, 50], [9.1, 50]])]}), "far from the paths"),
        (json.dumps({"features": [street([[9000, 0], [1e308, -1e308]])]}), "far from the paths"),
        (
            json.dumps({"features": [street([[9000, 0], [9000, 50]]), street([[0, "x"], [1]])]}),
            "1 of its lines could not be read",
        ),
    ],
)
def test_a_broken_streets_file_costs_only_the_streets(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "roads.json").write_text(content)
    movements = junction("A", (9000, 0), TEE)
    study = made_study(movements, tmp_path)
    study.keys = study.keys.model_copy(update={"streets": "roads.json"})
    made_results(study, [made_estimate(each["id"]) for each in movements]).write(tmp_path / "out")
    assert cause in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert any(page_data(tmp_path / "out")["streets"]["lines"])
    assert len(pl.read_csv(tmp_path / "out" / "estimates.csv")) == len(movements)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_streets_as_a_gis_saves_them(tmp_path, encoding):
    parts = {"type": "MultiLineString", "coordinates": [[[0, 0, 9], [1, 1, 9]], [[2, 2], [3, 3]]]}
    features = [
        {"geometry": parts, "properties": {"NAME": "Straße", "Rank": "1"}},
        {"geometry": {"type": "Point", "coordinates": [0, 0]}, "properties": None},
        street([[0, 0], [1, 1]], 66, 2.0),
        street([[0, 0], [1, 1]], "half\0 \ud83d", "primary"),
        street([[0, 0], [1, 1]], None, 9),
    ]
    (path := tmp_path / "streets.geojson").write_text(json.dumps({"features": features}), encoding)
    found = [(each.name, each.rank, each.points.shape) for each in read_streets(path).lines]
    named = [("Straße", 1), ("Straße", 1), ("66", 2), ("half", 3), (None, 3)]
    assert found == [(*each, (2, 2)) for each in named]


def test_the_map_of_what_was_found_needs_neither_jax_nor_matplotlib():
    code = (
        "import sys; from ptsjax.report.found_map import render_found_map as render;"
        "render({}, {}, [], []); assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
