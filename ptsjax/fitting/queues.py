"""Queue distributions from the filter or the smoother, and their summaries."""

import numpy as np

from ptsjax.encoding.timeline import Encoding
from ptsjax.inference.calls import Job, call
from ptsjax.inference.kernels import filtered_queues, smoothed_queues
from ptsjax.inference.posterior import normal_score
from ptsjax.movement import Floats


def queue_states(encoding: Encoding, unseen: Floats, smooth: bool = True) -> Job[Floats]:
    """P(state) as [nodes, events, states], for each row of unseen rates."""
    states = yield from call(
        smoothed_queues if smooth else filtered_queues, encoding.events, unseen
    )
    return np.maximum(np.asarray(states[:, : len(encoding.timeline.time)], float), 0)


def point_and_spatial(states: Floats, discharged: Floats, binary: bool) -> tuple[Floats, Floats]:
    """Both queues from the hidden state, each as [times, vehicles].

    The spatial queue is the point queue plus those served in this green, and is zero once the
    point queue has cleared. The paper's state is the point queue, the calibrated one's the spatial.
    """
    times, size = states.shape
    served = np.round(discharged).astype(int)[:, None]
    count = np.arange(size)[None]
    point = count + 0 * served if binary else np.maximum(count - served, 0)
    spatial = np.where(point > 0, point + served, 0)

    def gather(value: np.ndarray, width: int) -> Floats:
        cell = np.arange(times)[:, None] * width + value
        return np.bincount(cell.ravel(), states.ravel(), times * width).reshape(times, width)

    return gather(point, size), gather(spatial, max(size, int(spatial.max(initial=0)) + 1))


def summarise_queues(
    pmf: Floats, level: float, scale_sd: float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """Each row's mean and equal-tailed interval, widened by the jam spacing's relative error."""
    mean = pmf @ np.arange(pmf.shape[1])
    total = np.cumsum(pmf, axis=1)
    low, high = (np.sum(total < tail, axis=1) for tail in ((1 - level) / 2, (1 + level) / 2))
    extra = normal_score(level) * scale_sd * mean
    below, above = (
        np.hypot(np.maximum(mean - low, 0), extra),
        np.hypot(np.maximum(high - mean, 0), extra),
    )
    return (
        mean,
        np.minimum(np.maximum(np.round(mean - below), 0), mean),
        np.maximum(np.round(mean + above), mean),
    )
