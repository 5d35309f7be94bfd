from dataclasses import replace

import numpy as np
import pytest

import ptsjax
from tests.helpers import BASE, fleet, probes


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
