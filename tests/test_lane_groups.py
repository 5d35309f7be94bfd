"""Who shares a queue, on a drawn junction whose approach runs north along x = 0."""

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.streets.lane_groups import LaneGroups
from tests import helpers
from tests.helpers import BASE, MOVEMENT

LANE_M = 3.3


def route(turn, lane):
    """Lanes count from the left."""
    x = LANE_M * lane
    ends = {
        "through": [(x, 300)],
        "left": [(x, 12), (-300, 12)],
        "right": [(x, 5), (300, 5)],
        "back": [(x, 8), (-5, 8), (-5, -300)],
        "oncoming": [],
    }
    return [(-5, 300), (-5, -300)] if turn == "oncoming" else [(x, -300), *ends[turn]]


def drives(routes, each=40, seed=0):
    rng, frames = np.random.default_rng(seed), []
    for number, line in enumerate(np.array(line, float) for line in routes):
        along = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
        for trip in range(each):
            driven = np.arange(rng.uniform(0, 24), along[-1], 24)
            place = np.array([np.interp(driven, along, axis) for axis in line.T])
            x, y = place + rng.normal(0, 2, (2, 1)) + rng.normal(0, 0.7, place.shape)
            time = 200 * trip + 10 * number + driven / 12
            frames.append(pl.DataFrame({"id": 1000 * number + trip, "time": time, "x": x, "y": y}))
    return pl.concat(frames)


def listed(turn, lane, lanes=1, **keys):
    own = {"id": turn, "lanes": lanes, "path": route(turn, lane), "stop_bar": (LANE_M * lane, 0)}
    return MOVEMENT | own | keys


def groups(frame, movements):
    source = LaneGroups(ptsjax.make_study(frame, movements, start=0, end=9000))
    return {
        each.id: (
            each.lanes,
            [int(marks.sum()) for marks in each.turns.values()],
            len(each.vehicles),
        )
        for approach in range(len(source.approaches))
        for each in source.load(approach)
    }


def test_a_turn_bay_stands_apart_and_a_shared_lane_does_not():
    frame = drives([route("left", 0), route("through", 1), route("through", 2), route("right", 2)])
    found = groups(frame, [listed("left", 0), listed("through", 1, 2), listed("right", 2)])
    assert found == {"left": (1, [40], 40), "through+right": (2, [80, 40], 120)}


def test_the_probes_tell_the_lanes_when_every_path_follows_the_centre_line():
    frame = drives([route("left", 0), route("through", 1), route("right", 1)])
    found = groups(frame, [listed(turn, 0) for turn in ("left", "through", "right")])
    assert list(found) == ["left", "through+right"]


def test_partly_shared_lanes_add_up():
    frame = drives([route("left", 0), route("left", 1), route("through", 1), route("through", 2)])
    assert groups(frame, [listed("left", 0, 2), listed("through", 1, 2)])["left+through"][0] == 3


def test_an_unlisted_turn_joins_the_queue_only_of_its_own_lane():
    turns = [("left", 0), ("through", 1), ("right", 1), ("oncoming", 0)]
    frame = drives([route(*each) for each in turns])
    assert groups(frame, [listed("through", 1)]) == {"through": (1, [40], 80)}


def test_turns_that_never_run_together_share_no_lane_unless_the_study_says_so():
    frame, later = drives([route("left", 0), route("through", 0)]), BASE.plan | {"green_start": 5}
    assert len(groups(frame, [listed("left", 0, signal=later), listed("through", 0)])) == 2
    stated = [
        listed("left", 0, signal=later, lane_group="nb"),
        listed("through", 0, lane_group="nb"),
    ]
    assert groups(frame, stated) == {"nb": (1, [40, 40], 80)}


def test_a_signal_that_the_shared_queue_does_not_follow_is_named():
    frame = drives([route("left", 0), route("through", 0), route("through", 0)])

    def inputs(**signal):
        left = listed("left", 0, signal=BASE.plan | signal, lane_group="nb")
        study = ptsjax.make_study(frame, [left, listed("through", 0, lane_group="nb")])
        return LaneGroups(study).load(0)[0].inputs

    assert "signal_of" not in inputs()
    assert inputs(green=20).items() >= {"signal_of": "through", "green_otherwise": ["left"]}.items()
    assert inputs(green_start=5)["green_apart"] == ["left"]


def test_a_u_turn_takes_neither_the_oncoming_traffic_nor_the_other_turns():
    frame = drives([route("back", 0), route("left", 0), route("oncoming", 0)])
    tracks = ptsjax.make_study(frame, listed("back", 0)).trips(0).tracks
    assert len(tracks.first) == 40
    assert (tracks.distance[tracks.first] < -250).all() and (
        tracks.distance[tracks.last] > 250
    ).all()


def test_trips_that_turn_off_early_or_cut_the_corner_never_reach_the_bar():
    early, short_cut = [(0, -300), (0, -220), (200, -220)], [(0, -300), (0, -90), (90, 5), (300, 5)]
    frame = drives([route("right", 0), early, early, early, short_cut])
    assert groups(frame, [listed("right", 0)]) == {"right": (1, [40], 40)}


def test_a_shared_queue_is_split_by_the_turning_shares():
    turn = pl.when(pl.col("vehicle_id") % 4 == 0).then(pl.lit("right")).otherwise(pl.lit("ahead"))
    movements = [MOVEMENT | {"id": "ahead", "lane_group": "nb"}]
    movements += [MOVEMENT | {"id": "right", "lanes": 1, "lane_group": "nb"}]
    frame = helpers.probes().with_columns(movement=turn)
    results = ptsjax.estimate(ptsjax.make_study(frame, movements, start=0, end=BASE.duration_s))
    table, whole = results.estimates, helpers.base_results().estimates
    assert table["lane_group"].to_list() == ["nb", "nb"] and set(table["basis"]) == {"queues"}
    assert table["volume_vph"].sum() == pytest.approx(whole["volume_vph"][0], rel=0.02)
    assert (table["volume_low"] < pl.Series([540, 180])).all()
    assert (table["volume_high"] > pl.Series([540, 180])).all()
    share = results.measures.filter(movement="right", measure="turning_share").row(0, named=True)
    assert share["low"] < 0.25 < share["high"] < share["low"] + 0.12
    assert np.median(results.fit("right").draws["volume_vph"]) == pytest.approx(
        table["volume_vph"][1], rel=0.03
    )
