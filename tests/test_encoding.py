"""Trajectories whose facts and rows can be worked out on paper."""

import numpy as np
import polars as pl
import pytest

from ptsjax.model.parameters import Constants
from ptsjax.movement import Cycles
from ptsjax.passages.facts import measure_movement
from ptsjax.passages.layout import cycle_joined, lay_out
from ptsjax.passages.paper import encode_paper
from tests import helpers


def trajectory(name, arrival, stops=(), with_speed=True, interval=1):
    """At 10 m/s, with stops given as (metres upstream, time of leaving)."""
    time = np.arange(arrival - 25, arrival + 260, interval, dtype=float)
    distance = (time - arrival) * 10
    for metres, leaves in stops:
        distance = np.minimum(distance, np.maximum(-metres, (time - leaves) * 10 - metres))
    speed = np.where(np.isin(-distance, [metres for metres, _ in stops]), 0.0, 10.0)
    frame = pl.DataFrame(
        {"vehicle_id": name, "time": time, "distance": distance, "speed": speed}
    ).filter(pl.col("distance") < 60)
    return frame if with_speed else frame.drop("speed")


def encoded(*trajectories, lanes=2):
    [movement] = helpers.study(
        pl.concat(trajectories), end=900, movement={"lanes": lanes, "free_flow_speed_mps": 10}
    ).load(0)
    probes = measure_movement(movement).everyone
    return movement, probes[np.argsort(probes.arrival)]


@pytest.mark.parametrize(
    ("with_speed", "interval"), [(True, 1), (False, 1), (False, 3), (True, 10)]
)
def test_arrival_stop_and_second_stop(with_speed, interval):
    _, probes = encoded(
        trajectory("once", 20, [(16, 57)], with_speed, interval),
        trajectory("free", 165, [], with_speed, interval),
        trajectory("twice", 225, [(151, 258), (23.5, 328)], with_speed, interval),
    )
    np.testing.assert_allclose(probes.arrival, [20, 165, 225], atol=1e-4)
    np.testing.assert_allclose(probes.first_stop_m, [16, np.nan, 151])
    np.testing.assert_allclose(probes.stop_m, [16, np.nan, 23.5])
    np.testing.assert_allclose(probes.previous_stop_m, [np.nan, np.nan, 151])
    assert probes.cycle[2] == probes.first_stop_cycle[2] + 1


def test_a_stray_stop_is_no_queue_and_restarts_the_arrival():
    _, probes = encoded(trajectory("bus", 60, [(60, 78)]), trajectory("car", 110, [(1, 144)]))
    assert np.isnan(probes.stop_m[0]) and probes.stray[0]
    assert probes.arrival[0] == pytest.approx(84, abs=2)


def test_paper_encoding_keeps_probes_that_share_a_step_and_subtracts_elapsed_green():
    movement, probes = encoded(
        trajectory("a", 20.2, [(16, 57)]),
        trajectory("b", 20.4, [(16, 57)]),
        trajectory("late", 148.5, [(46, 153)]),
        trajectory("free", 255),
    )
    steps = encode_paper(movement, probes, Constants(), np.array([0.0, 1]), 32).steps
    at = np.flatnonzero(steps.probe)
    assert (at - np.argmax(~steps.warm_up)).tolist() == [20, 21, 148, 255]
    # Row 2 of two lanes is vehicle 6; row 6 is vehicle 14, less the five served since 144 s.
    assert steps.emission[steps.observation[at]].argmax(axis=1).tolist() == [6, 6, 9, 0]


@pytest.mark.parametrize(("lanes", "step"), [(1, 2.0), (3, 2 / 3)])
def test_the_step_is_one_vehicle_at_saturation_flow(lanes, step):
    movement, probes = encoded(trajectory("a", 20, [(16, 57)]), lanes=lanes)
    events = encode_paper(movement, probes, Constants(), np.array([0.0, 1]), 32).events
    assert events.unit_s == pytest.approx(step)
    assert events.observed.sum() == round(900 / step)


def test_rows_put_a_caught_probe_in_the_next_cycle_and_pair_neighbours():
    movement, probes = encoded(
        trajectory("passes", 86.5),
        trajectory("caught", 88, [(1, 145)]),
        trajectory("behind", 100, [(8.5, 146)]),
        trajectory("twice", 225, [(151, 258), (23.5, 328)]),
    )
    joins = cycle_joined(probes, movement.cycles)
    layout = lay_out(movement, probes, joins, np.array([0.0, 1]), np.array([0.01]), np.ones(96))
    rows = layout.rows.take(layout.rows.probe)
    np.testing.assert_allclose(rows.end_s, [86.5, -2, 10, 45], atol=1e-4)
    assert rows.paired.tolist() == [False, False, True, False]
    assert (rows.pair_m[2], rows.pair_s[2]) == pytest.approx((7.5, 1.75), abs=1e-3)
    assert (rows.waited[3], rows.waited_green_s[3], rows.moved_up_m[3]) == (1, 38, 127.5)


def test_red_and_green_keep_their_own_bins_under_an_actuated_signal():
    cycles = Cycles(*np.array([[0, 100.0], [60, 120], [97, 197], [100, 200]]), red_share=0.5)
    np.testing.assert_allclose(cycles.phase(np.array([30, 80, 110, 160.0])), [0.25, 0.75] * 2)
    seconds = cycles.exposure(np.linspace(0, 1, 5), np.array([70, 200.0]))
    np.testing.assert_allclose(seconds, [[30, 30, 10, 0], [40, 40, 60, 60]])
