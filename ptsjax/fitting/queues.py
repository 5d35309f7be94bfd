"""Queue distributions from the filter or the smoother, and their summaries."""

import numpy as np

from ptsjax.movement import Floats


def point_and_spatial(
    states: Floats, discharged: Floats, holds_point_queue: bool
) -> tuple[Floats, Floats]:
    """Both queues from the hidden state, each as [times, vehicles].

    The spatial queue is the point queue plus those served in this green, and is zero once the
    point queue has cleared. The paper's state is the point queue, the calibrated one's the spatial.
    """
    times, size = states.shape
    served = np.round(discharged).astype(int)[:, None]
    count = np.arange(size)[None]
    point = count + 0 * served if holds_point_queue else np.maximum(count - served, 0)
    spatial = np.where(point > 0, point + served, 0)

    def gather(value: np.ndarray, width: int) -> Floats:
        cell = np.arange(times)[:, None] * width + value
        return np.bincount(cell.ravel(), states.ravel(), times * width).reshape(times, width)

    return gather(point, size), gather(spatial, max(size, int(spatial.max(initial=0)) + 1))


def mix_nodes(
    states: Floats, discharged: Floats, holds_point_queue: bool, weights: Floats
) -> tuple[Floats, Floats]:
    """`point_and_spatial`, averaged over the first axis."""
    nodes, times, _ = states.shape
    both = point_and_spatial(
        states.reshape(nodes * times, -1), discharged.ravel(), holds_point_queue
    )
    point, spatial = (np.tensordot(weights, each.reshape(nodes, times, -1), 1) for each in both)
    return point, spatial


def summarise_queues(pmf: Floats, level: float) -> tuple[Floats, Floats, Floats]:
    """Each row's mean and equal-tailed interval."""
    mean = pmf @ np.arange(pmf.shape[1])
    total = np.cumsum(pmf, axis=1)
    low, high = (np.sum(total < tail, axis=1) for tail in ((1 - level) / 2, (1 + level) / 2))
    return mean, np.minimum(low, mean), np.maximum(high, mean)
