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
    """Each vehicle has its own lasting GPS error, which hides the rows."""
    frame = probes()
    error = np.random.default_rng(0).normal(0, 4, frame["vehicle_id"].max() + 1)
    return frame.with_columns(distance=pl.col("distance") + pl.Series(error[frame["vehicle_id"]]))


def test_blurred_rows_leave_the_spacing_to_its_prior_and_a_stated_one_is_respected():
    unknown, stated = (
        ptsjax.estimate(study(blurred(), movement=keys)) for keys in ({}, {"jam_spacing_m": 7.5})
    )
    assert constants(unknown)["jam_spacing_m"]["source"] == "prior"
    assert constants(stated)["jam_spacing_m"] == {"value": 7.5, "sd": 0.0, "source": "stated"}
    wide, narrow = (
        (each.estimates["volume_high"] - each.estimates["volume_low"]).item()
        for each in (unknown, stated)
    )
    assert wide > 1.3 * narrow
    assert_covers(unknown.estimates.row(0, named=True), 720, 0.45)


def test_sufficiency_says_when_calibration_makes_the_target_unreachable():
    steps, verdict = ptsjax.sufficiency(study(blurred()), 3)
    assert steps["hours"].to_list() == [0.25, 0.5, 1, 2, 3, 4]
    assert verdict["hours_needed"].item() is None and "unreachable" in verdict["message"].item()


def test_the_forecast_of_hours_comes_true():
    scenario = replace(BASE, hours=8)
    needed = ptsjax.sufficiency(study(scenario=scenario, end=2 * 3600), 5.5)[1][
        "hours_needed"
    ].item()
    assert 3 < needed < 8
    found = row(study(scenario=scenario, end=needed * 3600))
    assert 50 * (found["volume_high"] - found["volume_low"]) / found["volume_vph"] == pytest.approx(
        5.5, rel=0.15
    )


@pytest.mark.parametrize(
    ("changes", "receiver"),
    [
        ({"lanes": 1, "volume_vph": 360}, {}),
        ({"lanes": 3, "volume_vph": 1000}, {}),
        ({}, {"interval_s": 10, "with_speed": False}),
        ({"volume_vph": 1300, "length_m": 600}, {}),
        ({"demand": (0.3, 1.7, 0.3)}, {"penetration": 0.15}),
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
    results = ptsjax.estimate(source, method="nuts", draws=200)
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
    for name, _, low, high in results.measures.drop("movement", "period").rows():
        if name in truth.measures:
            assert low <= truth.measures[name] <= high, name
    smooth = ptsjax.estimate(source, arrivals="smooth", method="grid").estimates.row(0, named=True)
    assert_covers(smooth, len(truth.arrival) / 4)


@helpers.needs_real_data
def test_birmingham():
    found = row(helpers.SHARED / "gm-birmingham" / "study.toml")
    assert found["status"] == "ok" and found["probes"] >= 1450
    assert 290 <= found["volume_vph"] <= 470
