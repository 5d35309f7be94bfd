from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import ptsjax
from tests.helpers import BASE, fleet, probes

LIGHT = replace(BASE, volume_vph=150)


def test_pooling_sharpens_light_movements_fills_gaps_and_flags_the_odd_one():
    frames = {f"busy{seed}": probes(seed=seed) for seed in range(8)}
    frames |= {
        "light": probes(LIGHT),
        "odd": probes(seed=9, penetration=0.3),
        "alone": probes(seed=10),
    }
    frames["no stops"] = probes(seed=11).filter(pl.col("speed").min().over("vehicle_id") > 1)
    source = fleet(frames, {"alone": {"group": "other"}})
    own, pooled = (
        ptsjax.estimate(source, pool=pool).estimates.rows_by_key(
            "movement", named=True, unique=True
        )
        for pool in (False, True)
    )

    def width(found):
        return found["volume_high"] - found["volume_low"]

    assert width(pooled["light"]) < 0.85 * width(own["light"])
    assert pooled["light"]["volume_low"] < 150 < pooled["light"]["volume_high"]
    assert (
        own["no stops"]["status"] == "failed"
        and "group's penetration" in pooled["no stops"]["message"]
    )
    assert pooled["no stops"]["volume_vph"] == pytest.approx(
        pooled["no stops"]["probes"] / 4 / 0.1, rel=0.1
    )
    assert pooled["odd"]["status"] == "warning" and "at odds" in pooled["odd"]["message"]
    assert pooled["odd"]["volume_vph"] == own["odd"]["volume_vph"]
    assert pooled["alone"] == own["alone"]


def test_a_shared_error_does_not_average_out():
    from ptsjax.inference.hierarchy import Evidence, sample_groups

    odds = np.random.default_rng(0).normal(-2.2, 0.04, 200)
    draws = sample_groups(
        Evidence(np.arange(200) % 2, odds, np.full(200, 0.04), 0.07 * (np.arange(200) % 2)), 0
    )
    apart, shared = draws["mean"].std(axis=0)
    assert apart < 0.007
    assert shared == pytest.approx(0.07, rel=0.15)


def test_demand_over_the_day_peak_hour_and_turning_counts():
    scenario = replace(BASE, demand=(0.4, 0.6, 1.5, 0.8, 0.4))
    frames = {
        name: probes(scenario, seed, penetration=0.2)
        for seed, name in enumerate(("through", "left"))
    }
    places = {
        name: {"intersection": "1st & Main", "approach": "northbound", "turn": name}
        for name in frames
    }
    results = ptsjax.estimate(fleet(frames, places), demand=True)
    hourly = results.volumes.filter(minutes=60, movement="through")
    expected = 720 * np.array([0.5, 1.05, 1.15, 0.6])
    assert hourly["start"].to_list() == ["00:00", "01:00", "02:00", "03:00"]
    assert (hourly["volume_low"].to_numpy() < 1.02 * expected).all() and (
        0.98 * expected < hourly["volume_high"].to_numpy()
    ).all()
    np.testing.assert_allclose(hourly["volume_vph"], expected, rtol=0.15)
    quarters = results.volumes.filter(minutes=15, movement="through")
    assert quarters["vehicles"].sum() == pytest.approx(hourly["vehicles"].sum(), rel=0.01)
    peak = results.peak_hours.row(0, named=True)
    assert peak["peak_hour"] in ("01:15", "01:30", "01:45") and 0.8 < peak["peak_hour_factor"] < 1
    counts = results.turning_counts
    assert counts.columns == [
        "intersection",
        "period",
        "interval",
        "NB Left",
        "NB Through",
        "total",
    ]
    assert (counts["NB Left"] + counts["NB Through"] == counts["total"]).all()
    assert counts["NB Through"][-1] == round(results.estimates["volume_vph"][0])
    assert len(counts) == 16 + 2
