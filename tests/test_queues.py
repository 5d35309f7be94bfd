"""Queue distributions against the simulator's truth, and the stream against the batch filter."""

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.simulate.truth import true_state
from tests import helpers


def test_smoother_beats_filter_and_intervals_cover():
    fit, truth = helpers.base_results().fit(), true_state(helpers.traffic(), helpers.BASE)
    means = [
        (queues := fit.queues(truth.greens, smooth)).point @ np.arange(queues.point.shape[1])
        for smooth in (False, True)
    ]
    filtered, smoothed = (np.mean((mean - truth.queue) ** 2) for mean in means)
    assert smoothed < filtered < truth.queue.var()
    table = helpers.base_results().queues
    np.testing.assert_array_equal(table["green_start"], truth.greens)
    np.testing.assert_allclose(table["queue"], means[1], atol=0.05)
    assert (
        0.92
        < np.mean(
            (table["queue_low"].to_numpy() <= truth.queue)
            & (truth.queue <= table["queue_high"].to_numpy())
        )
        < 1
    )


def test_spatial_queue_is_the_point_queue_plus_those_served_and_mixing_widens(monkeypatch):
    # The widening is finer than the sampler's usual error, which differs from one CPU to another.
    monkeypatch.setattr("ptsjax.inference.importance.DRAW_COUNTS", (2048,))
    fit = ptsjax.estimate(helpers.study()).fit()
    queues = fit.queues(
        [940.0, 960.0]
    )  # late in a red, and some six seconds into its effective green
    np.testing.assert_allclose(queues.point.sum(axis=1), 1)
    np.testing.assert_allclose(queues.spatial[0, :20], queues.point[0, :20])
    assert queues.spatial[1, 1:6].sum() == 0
    assert queues.spatial[1, 0] == queues.point[1, 0]
    greens = np.arange(52.0, 14400, 90)
    count = np.arange(queues.point.shape[1])
    centre, mixture = (
        (pmf @ count**2 - (pmf @ count) ** 2).mean()
        for pmf in (fit.queues(greens, mixed=mixed).point for mixed in (False, True))
    )
    assert mixture > centre
    with pytest.raises(ptsjax.InputError, match="outside"):
        fit.queues([-5])


@pytest.mark.parametrize("model", ["calibrated", "paper"])
def test_stream_matches_the_batch_filter_in_constant_memory(model, tmp_path):
    fit, points = (
        helpers.base_results(model).fit(),
        helpers.probes().with_columns(seen=pl.col("time").min().over("vehicle_id")),
    )
    times = np.arange(500.5, 7000, 417)
    batch = fit.queues(times, smooth=False, mixed=False).point
    stream, sizes = ptsjax.QueueStream(fit, start=0), []
    for cycle in range(-1, 80):
        begins = 90 * cycle
        for offset, state in ((0, "red"), (52, "green"), (87, "yellow")):
            stream.add_signal(begins + offset, state)
        stream.add_points(
            *points.filter(pl.col("seen").is_between(begins, begins + 90, "left"))
            .drop("seen")
            .get_columns()
        )
        for index in np.flatnonzero((times >= begins - 180) & (times < begins - 90)):
            stream.save(tmp_path / "stream.json")
            stream = ptsjax.QueueStream.load(tmp_path / "stream.json")
            sizes.append(len(stream._state["changes"]))
            np.testing.assert_allclose(stream.queue(times[index]).point[0], batch[index], atol=2e-4)
    assert len(sizes) == len(times) and max(sizes) < 80
    assert stream._points["time"].min() > 4500


def test_stream_without_probes_predicts_from_the_rate():
    fit = helpers.base_results().fit()
    stream = ptsjax.QueueStream(fit, start=0)
    stream.add_signal(0, "red")
    early, late = (stream.queue(time).point[0] @ np.arange(fit.events.states) for time in (10, 40))
    assert late - early == pytest.approx(30 * fit.estimate.arrays["unseen"][1, 0], rel=0.02)
    with pytest.raises(ptsjax.InputError, match="out of order"):
        stream.add_signal(-5, "green")
