"""Probes checked against themselves and the signal: faults are mended or named, and sound data
is left alone."""

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.inputs.trips import make_trips
from ptsjax.passages.facts import measure_movement
from tests import helpers
from tests.helpers import findings

CLEAN = helpers.probes(interval_s=2, noise_m=0.3).filter(pl.col("time").is_between(0, 7200))
SOME = pl.col("vehicle_id") % 5 < 2
STANDS = pl.col("speed") < 0.5


def load(frame, **keys):
    return helpers.study(frame, end=7200, **keys).load(0)[0]


def assert_same_queues(movement, within_m=2.0):
    """Nearly every probe that waits in the clean data waits there too, and few others do."""
    found, expected = (measure_movement(each).passages for each in (movement, load(CLEAN)))
    assert len(found) == pytest.approx(len(expected), abs=2)
    entered = [each.tracks.time[each.tracks.first] for each in (movement, load(CLEAN))]
    same = np.abs(entered[1][expected.trip, None] - entered[0][found.trip])
    place = found.stop_m[(same + 1e-3 * np.abs(expected.trip[:, None] - found.trip)).argmin(axis=1)]
    assert np.mean(np.abs(place - expected.stop_m)[expected.stood_s > 8] < within_m) > 0.9
    assert np.isfinite(found.stop_m).sum() <= np.isfinite(expected.stop_m).sum() + 3
    assert found.stray.sum() <= expected.stray.sum() + 3


SPEEDS = {
    "stuck at 0": pl.when(SOME).then(0.0).otherwise("speed"),
    "stuck at 9": pl.when(SOME).then(9.0).otherwise("speed"),
    "unavailable for most": pl.when(SOME).then("speed").otherwise(163.82),
    "a code in km/h": pl.when(SOME).then(199.0).otherwise(pl.col("speed") * 3.6),
    "another unit": pl.when(SOME).then(pl.col("speed") * 3.6).otherwise("speed"),
}


@pytest.mark.parametrize("fault", SPEEDS)
def test_speeds_are_judged_for_each_vehicle(fault):
    movement = load(CLEAN.with_columns(speed=SPEEDS[fault]))
    wrong = CLEAN.filter(~SOME if "most" in fault else SOME)["vehicle_id"].n_unique()
    assert movement.inputs["trips_with_wrong_speeds"] == pytest.approx(wrong, abs=3)
    assert np.nanmax(movement.tracks.speed) < 16
    assert_same_queues(movement)


def test_every_vehicle_may_repeat_its_first_speed():
    movement = load(CLEAN.with_columns(pl.col("speed").first().over("vehicle_id")))
    assert movement.inputs["trips_with_wrong_speeds"] > 40
    assert_same_queues(movement)


@pytest.mark.parametrize("least", [1, 3])
def test_a_speed_that_is_held_while_standing_hides_no_stop(least):
    held = pl.when(pl.col("speed") > least).then("speed").forward_fill().over("vehicle_id")
    movement = load(CLEAN.with_columns(speed=held))
    assert movement.inputs["trips_with_wrong_speeds"] > 40
    assert_same_queues(movement)


def test_speeds_that_drop_out_make_no_stops():
    lost = (pl.col("time") % 14 < 2) & (pl.col("speed") > 12.5)
    assert_same_queues(load(CLEAN.with_columns(speed=pl.when(lost).then(0.0).otherwise("speed"))))


@pytest.mark.parametrize("hidden", [[], ["speed"]])
def test_a_logger_that_is_silent_while_standing(hidden):
    written, last = [], (None, 0)
    for vehicle, distance in CLEAN.select("vehicle_id", "distance").rows():
        written.append(vehicle != last[0] or distance - last[1] > 6)
        last = (vehicle, distance) if written[-1] else last
    movement = load(CLEAN.filter(pl.Series(written)).drop(hidden))
    assert movement.inputs["silent_waits"] > 60
    assert "trips_with_wrong_speeds" not in movement.inputs
    assert_same_queues(movement, 4)


@pytest.mark.parametrize("hidden", [[], ["speed"]])
def test_stale_positions_make_no_stops(hidden):
    frozen = (pl.col("time") + 7 * pl.col("vehicle_id")) % 40 < 6
    frozen &= pl.int_range(pl.len()).over("vehicle_id") > 0
    frame = CLEAN.with_columns(pl.when(~frozen).then(pl.col("distance", "speed")).forward_fill())
    movement = load(frame.drop(hidden))
    assert movement.inputs["rows_dropped"]["stale position"] > 0.1 * len(CLEAN)
    assert_same_queues(movement, 5)


def test_pedestrians_are_dropped_by_their_class_or_their_pace():
    time = np.arange(0, 200, 2.0)
    walk = pl.DataFrame({"time": time, "distance": 1.3 * time - 230, "speed": 1.3})
    people = [walk.with_columns(pl.col("time") + 600 * n, vehicle_id=-n) for n in (1, 2, 3)]
    frame = pl.concat([CLEAN, *people], how="diagonal_relaxed")
    by_pace = load(frame)
    assert by_pace.inputs["trips_dropped"]["on foot"] == 3
    kinds = pl.when(pl.col("vehicle_id") < 0).then(pl.lit("ped_pedestrian"))
    by_class = helpers.study(frame.with_columns(type=kinds.otherwise(pl.lit("motor_bike"))))
    assert by_class.feed.dropped == {"on foot or on a bicycle": 300}
    for tracks in (by_pace.tracks, by_class.trips(0).tracks):
        assert len(tracks.first) == len(load(CLEAN).tracks.first)


def test_sparse_points_warn_even_for_a_part_of_the_fleet():
    sparse = helpers.probes(interval_s=20).filter(~SOME & pl.col("time").is_between(0, 7200))
    assert "only every 20 s" in findings(load(pl.concat([CLEAN.filter(SOME), sparse])))


@pytest.mark.parametrize("error", [-70, -25, 25, 70])
def test_a_misplaced_stop_bar_is_moved_to_the_queues(error):
    study = helpers.study(CLEAN.with_columns(pl.col("distance") + error), end=7200)
    [movement] = study.load(0)
    assert movement.inputs["stop_bar_moved_m"] == pytest.approx(error, abs=1)
    assert f"{abs(error)} m {'downstream' if error > 0 else 'upstream'}" in findings(movement)
    assert_same_queues(movement)
    # Any other trips that are observed under this movement's keys start at the same bar.
    few = make_trips(study.feed.store.get(0)[:100], None, None)
    other = study.observe(study.movements[0], few, study.periods[0])
    assert other.tracks.distance.min() == pytest.approx(few.tracks.distance.min() - error, abs=1)


def test_a_stated_offset_keeps_the_stop_bar():
    frame = CLEAN.with_columns(pl.col("distance") - 30)
    assert not findings(load(frame, stop_bar_offset_m=30))
    stated = load(frame, stop_bar_offset_m=2)
    assert stated.inputs["stop_bar_moved_m"] == 0 and "stop_bar_offset_m" in findings(stated)


def test_a_queue_downstream_or_a_few_stops_do_not_move_the_stop_bar():
    # Each of these crosses late in a green, and waits 40 m on until the next one.
    time = np.arange(0, 90, 2.0)
    distance = np.interp(time, [0, 20, 78, 88], [-200, 40, 40, 140])
    held = [
        pl.DataFrame({"vehicle_id": -n, "time": time + 66 + 90 * n, "distance": distance})
        for n in range(1, 60)
    ]
    frame = pl.concat([CLEAN, *held], how="diagonal_relaxed")
    assert load(frame).inputs["stop_bar_error_m"] == 0
    far_back = pl.col("distance").filter(STANDS).max().over("vehicle_id") < -20
    few = CLEAN.filter(far_back & (pl.col("time") < 900))
    assert few["vehicle_id"].n_unique() > 3 and load(few).inputs["stop_bar_error_m"] == 0


@pytest.mark.parametrize(
    "receiver",
    [
        {},
        {"noise_m": 5, "with_speed": False},
        {"interval_s": 10, "noise_m": 2.5, "drift_s": 20},
        {"interval_s": 3, "with_speed": False},
    ],
    ids=str,
)
def test_sound_probes_are_left_alone(receiver):
    frame = helpers.probes(**receiver)
    study = helpers.study(frame.sample(fraction=0.8, seed=0))
    assert study.trips(0).mended.keys() <= {"speed_ratio"}
    assert not findings(study)


@helpers.needs_real_data
def test_real_probes_are_left_alone():
    assert not findings(ptsjax.load_study(helpers.SHARED / "gm-birmingham" / "study.toml"))


def test_check_shows_the_findings(tmp_path, monkeypatch, capsys):
    frame = CLEAN.with_columns(pl.col("distance") - 40, speed=SPEEDS["stuck at 0"])
    path = helpers.write_study(tmp_path, frame, "")
    status, output, _ = helpers.main(monkeypatch, capsys, "check", path, "--out", tmp_path)
    assert status == 0 and "warning: The queues begin 40 m upstream" in output
    assert "note: The speeds of" in output and (tmp_path / "check-a.png").exists()
