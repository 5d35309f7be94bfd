"""Data that cannot give a sound number gets a status and a cause."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import ptsjax
from tests import helpers
from tests.helpers import BASE, probes, row, study

NON_STOPPING = pl.col("speed").min().over("vehicle_id") > 1


def assert_failed(found, cause):
    assert found["status"] == "failed" and cause in found["message"]
    assert found["volume_vph"] is None and found["penetration_high"] is None


@pytest.mark.parametrize("model", ["paper", "calibrated"])
def test_no_probes_no_stops_and_all_green(model):
    assert_failed(row(study(probes().clear()), model=model), "No probes")
    assert_failed(row(study(start=50_000, end=60_000), model=model), "No probes")
    assert_failed(row(study(probes().filter(NON_STOPPING)), model=model), "None of the")
    assert_failed(
        row(study(movement={"signal": {"cycle": 90, "green_start": 0, "green": 90}}), model=model),
        "never red",
    )


def test_a_posterior_at_a_bound_is_a_warning():
    found = row(study(probes(penetration=1.0), end=3600), model="paper")
    assert found["status"] == "warning" and "bound" in found["message"]
    assert found["penetration_high"] <= 1


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_handful_of_probes_is_never_a_confident_number(count):
    stopping = probes().filter(~NON_STOPPING & (pl.col("time") > 100))
    found = row(
        study(
            stopping.filter(
                pl.col("vehicle_id").is_in(stopping["vehicle_id"].unique().sort()[:count].to_list())
            ),
            end=3600,
        )
    )
    assert found["status"] == "warning" and "next to nothing" in found["message"]
    assert np.isfinite([found["volume_low"], found["volume_high"]]).all()


@pytest.mark.parametrize("stated", [8, 30, 72])
def test_a_wrong_offset_names_the_right_one(stated):
    found = row(study(movement={"signal": BASE.plan | {"green_start": stated}}))
    assert found["status"] != "ok"
    assert float(found["message"].split("starts near ")[1].split()[0]) == pytest.approx(52, abs=3)


def test_a_wrong_time_zone_names_the_shift(tmp_path):
    starts = np.cumsum(np.random.default_rng(0).integers(70, 120, 240)) - 1000.0
    greens = tuple((start, start + 35, start + 38) for start in starts)
    pl.DataFrame({"start": starts + 3600, "end": starts + 3638, "state": "green"}).write_csv(
        tmp_path / "signal.csv"
    )
    scenario = replace(BASE, greens=greens)
    found = row(
        study(probes(scenario), movement={"signal": {"file": str(tmp_path / "signal.csv")}})
    )
    assert_failed(found, "shifted by -1 h")


def test_a_queue_past_the_observed_stretch_is_not_believed():
    scenario = replace(BASE, volume_vph=1600, length_m=150, hours=2)
    found = row(study(scenario=scenario))
    assert found["status"] == "warning" and "longer than the observed stretch" in found["message"]
    assert found["volume_vph"] > 1250  # capacity is 1400


def test_one_movements_crash_harms_no_other(monkeypatch):
    from ptsjax.fitting import job

    real = job.check_tracks
    monkeypatch.setattr(
        job, "check_tracks", lambda movement: 1 / 0 if movement.id == "bad" else real(movement)
    )
    table = ptsjax.estimate(helpers.fleet({"bad": probes(), "a": probes()})).estimates
    assert table["status"].to_list() == ["failed", "ok"]
    assert table[1].equals(helpers.base_results().estimates)
