"""The calibrated model on traffic whose constants it is not told."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.simulate.probes import Receiver, sample_probes
from ptsjax.simulate.sumo import simulate_traffic
from ptsjax.simulate.truth import true_state
from tests import helpers
from tests.helpers import BASE, probes, row, study


def constants(results):
    return results.run["movements"][0]["constants"]


def assert_covers(found, volume, widest=0.35):
    assert found["status"] == "ok", found["message"]
    assert found["volume_low"] < volume < found["volume_high"]
    assert found["volume_high"] - found["volume_low"] < widest * volume


def test_it_learns_spacing_stop_bar_speed_and_discharge():
    scenario = replace(BASE, jam_spacing_m=6.6, speed_mps=16)
    results = ptsjax.estimate(
        study(probes(scenario, stop_bar_error_m=-6, noise_m=1.5, interval_s=2), scenario)
    )
    learnt = constants(results)
    expected = {
        "jam_spacing_m": (6.6, 0.1),
        "stop_bar_offset_m": (7, 0.4),
        "free_flow_speed_mps": (16, 0.5),
        "saturation_flow_vphpl": (1800, 60),
        "end_lost_time_s": (1.4, 1.0),
    }
    for name, (value, tolerance) in expected.items():
        assert learnt[name]["value"] == pytest.approx(value, abs=tolerance)
        assert learnt[name]["source"] == "probes" and learnt[name]["sd"] > 0
    assert_covers(results.estimates.row(0, named=True), 720)


def blurred():
    """Each vehicle has its own lasting error of position and of clock, which hide the rows."""
    frame, rng = probes(), np.random.default_rng(0)
    error = rng.standard_normal((2, frame["vehicle_id"].max() + 1))[:, frame["vehicle_id"]]
    return frame.with_columns(
        distance=pl.col("distance") + pl.Series(4 * error[0]),
        time=pl.col("time") + pl.Series(1.2 * error[1]),
    )


def test_blurred_rows_leave_the_spacing_in_doubt_and_a_stated_one_is_respected():
    unknown, stated = (
        ptsjax.estimate(study(blurred(), movement=keys)) for keys in ({}, {"jam_spacing_m": 7.5})
    )
    assert constants(unknown)["jam_spacing_m"]["sd"] > 0.3
    assert constants(stated)["jam_spacing_m"] == {"value": 7.5, "sd": 0.0, "source": "stated"}
    wide, narrow = (
        (each.estimates["volume_high"] - each.estimates["volume_low"]).item()
        for each in (unknown, stated)
    )
    assert wide > 1.3 * narrow
    assert_covers(unknown.estimates.row(0, named=True), 720, 0.7)


def test_sufficiency_says_when_calibration_makes_the_target_unreachable():
    steps, verdict = ptsjax.sufficiency(study(blurred(), end=7200), 3)
    assert steps["hours"].to_list() == [0.125, 0.25, 0.5, 1, 1.5, 2]
    assert verdict["hours_needed"].item() is None and "unreachable" in verdict["message"].item()


def test_a_floor_from_uneven_lanes_is_not_blamed_on_the_spacing():
    message = ptsjax.sufficiency(study(end=2 * 3600), 1)[1]["message"].item()
    assert "unreachable: the lanes may not fill evenly" in message


def test_one_stop_far_back_does_not_make_a_quiet_street_busy():
    quiet = replace(BASE, volume_vph=30, lanes=1, hours=8, cycle=45, green_start=8, green=30)
    receiver = {"noise_m": 2.5, "interval_s": 3}
    jammed = probes(replace(quiet, volume_vph=900, hours=1), penetration=0.05, **receiver)
    far_back = jammed.filter(pl.col("speed") < 0.5, pl.col("distance") < -80)["vehicle_id"].min()
    stray = jammed.filter(vehicle_id=far_back).with_columns(pl.col("vehicle_id") + 10_000)
    found = row(study(pl.concat([probes(quiet, penetration=0.06, **receiver), stray]), quiet))
    assert found["volume_low"] < 30 < found["volume_high"]
    assert found["volume_vph"] < 90


def reached_after_forecast(scenario, target):
    """The forecast and the half-width are each a mean over the sampler's seeds."""
    seeds = range(8)
    start = study(scenario=scenario, end=2 * 3600)
    forecasts = pl.concat(ptsjax.sufficiency(start, target, seed=seed)[1] for seed in seeds)
    needed = np.mean(forecasts["hours_needed"].to_list())
    assert 3 < needed < 8
    longer = study(scenario=scenario, end=needed * 3600)
    found = pl.concat(ptsjax.estimate(longer, seed=seed).estimates for seed in seeds)
    return (50 * (found["volume_high"] - found["volume_low"]) / found["volume_vph"]).mean()


def test_the_forecast_of_hours_comes_true():
    one_lane = replace(BASE, hours=8, lanes=1, volume_vph=450)
    assert reached_after_forecast(one_lane, 7) == pytest.approx(7, rel=0.15)


def test_the_forecast_errs_long_where_lanes_prove_to_fill_evenly():
    # Two hours cannot rule out part-empty lanes, so the floor allows for them.
    assert 0.7 * 7 < reached_after_forecast(replace(BASE, hours=8), 7) < 7


@pytest.mark.parametrize(
    ("changes", "receiver"),
    [
        ({"lanes": 1, "volume_vph": 360}, {}),
        ({"lanes": 3, "volume_vph": 1000}, {}),
        ({}, {"interval_s": 10, "with_speed": False, "noise_m": 2, "drift_s": 20}),
        ({"volume_vph": 1300, "length_m": 600}, {}),
        ({"demand": (0.4, 1.6, 0.4), "volume_vph": 500}, {"penetration": 0.15}),
        ({"surge_cv": 0.4, "volume_vph": 560}, {"penetration": 0.15}),
        ({"count_variance": 0.4}, {}),
        ({"jam_spacing_m": 6.0}, {"noise_m": 3, "drift_s": 20}),
    ],
)
def test_the_interval_covers(changes, receiver):
    scenario = replace(BASE, **changes)
    counted = len(true_state(helpers.traffic(scenario), scenario).arrival) / scenario.hours
    assert_covers(row(study(probes(scenario, **receiver), scenario)), counted)


def test_sumo_platoons_queues_and_measures():
    scenario = replace(BASE, upstream_green=(80, 40))
    traffic = simulate_traffic(scenario, 3)
    truth = true_state(traffic, scenario)
    source = study(sample_probes(traffic, Receiver(0.12), np.random.default_rng(0)), scenario)
    results = ptsjax.estimate(
        source,
    )
    assert results.run["movements"][0]["arrivals"] == "piecewise"
    assert_covers(results.estimates.row(0, named=True), len(truth.arrival) / 4)
    true_profile = np.histogram(truth.arrival % 90, 18, (0, 90))[0] * 18 / 4
    profile = results.profiles
    assert np.abs(profile["volume_vph"].to_numpy() - true_profile).sum() < 0.25 * true_profile.sum()
    queues = results.queues
    assert (
        np.mean(
            (queues["queue_low"].to_numpy() <= truth.queue)
            & (truth.queue <= queues["queue_high"].to_numpy())
        )
        > 0.9
    )
    # Six intervals must all hold, so each is taken at 99%.
    measures = ptsjax.estimate(source, level=0.99).measures
    for name, _, low, high in measures.drop("movement", "period").rows():
        if name in truth.measures:
            assert low <= truth.measures[name] <= high, name


def test_trucks_are_counted_from_their_class_or_a_stated_share():
    scenario = replace(BASE, truck_share=0.15, volume_vph=560)
    traffic = simulate_traffic(scenario, 1)
    counted = len(true_state(traffic, scenario).arrival) / 4
    frame = sample_probes(traffic, Receiver(0.2, with_class=True), np.random.default_rng(0))
    classed = ptsjax.estimate(study(frame, scenario))
    assert constants(classed)["heavy_share"]["value"] == pytest.approx(0.15, abs=0.04)
    assert_covers(classed.estimates.row(0, named=True), counted)
    unclassed = frame.drop("vehicle_class")
    assert_covers(row(study(unclassed, scenario, heavy_share=0.15)), counted)
    assert row(study(unclassed, scenario, heavy_share=0))["volume_low"] > counted


@helpers.needs_real_data
def test_real_probes_from_athens_give_a_volume_of_the_right_size():
    from benchmarks.athens import FOLDER, athens_study

    found = row(athens_study(["a25"], 0))
    truth = pl.read_csv(FOLDER / "truth.csv").filter(movement="a25")["true_vph"].item()
    assert truth / 2 < found["volume_vph"] < 2 * truth  # benchmarks.athens measures the accuracy
    assert found["volume_high"] > 1.3 * found["volume_low"]  # sixty real probes leave much doubt


def test_sparse_points_without_any_error_are_covered():
    # Their noise is near zero, a funnel that the importance check may rightly warn of.
    found = row(study(probes(BASE, interval_s=10, with_speed=False)))
    counted = len(true_state(helpers.traffic(BASE), BASE).arrival) / BASE.hours
    assert (
        found["volume_low"] < counted < found["volume_high"] < found["volume_low"] + 0.2 * counted
    )
