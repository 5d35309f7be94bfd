"""Where the rows of a standing queue lie: stop-bar offset, jam spacing and their scatter."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from ptsjax.encoding.constants import PRIOR_SD, Calibration, Constants
from ptsjax.movement import Floats

CELL_M = 0.25
SHIFTS = 112
CELLS = 320
"""The fit uses the first 60 m of the queue, and the 20 m before it."""
SPACINGS = tuple(np.round(np.arange(5.5, 10.01, 0.05), 2))
FRONT_NOISES = (0.3, 0.7, 1.3, 2.2, 3.5)
ROW_NOISES = (0.1, 0.6, 1.4)
OFF_ROW_SHARE = 0.06


@lru_cache(maxsize=32)
def _density_table(
    spacings: tuple[float, ...], noises: tuple[float, ...], reach: float
) -> tuple[Floats, Floats]:
    """Log probability of each cell, and the mass of each shifted window, for every lattice.

    Cell `SHIFTS + i` lies i cells behind the first row. Rows fill from the front, so their
    weights fall, on a scale of `reach` metres.
    """
    edges = (np.arange(CELLS + 2 * SHIFTS + 1) - SHIFTS - 0.5) * CELL_M
    row = np.arange(24)
    scatter = np.sqrt(np.add.outer(np.square(noises), np.outer(np.square(ROW_NOISES), row)))
    scatter = scatter.reshape(-1, len(row))
    lag = (np.arange(-2 * len(edges), 2 * len(edges)) / 5) * CELL_M
    tables = []
    # Shifted copies of one fine cell table per scatter are far cheaper than fresh integrals.
    cell = ndtr((lag + CELL_M) / scatter[..., None]) - ndtr(lag / scatter[..., None])
    cell = cell.astype(np.float32)
    for spacing in spacings:
        weight = np.exp(-((row * spacing / reach) ** 2)).astype(np.float32)
        index = np.round((edges[None, :-1] - row[:, None] * spacing) * 5 / CELL_M).astype(int)
        index = np.clip(index + 2 * len(edges), 0, len(lag) - 1)
        on_row = np.einsum("r,src->sc", weight / weight.sum(), cell[:, row[:, None], index])
        off_row = np.exp(-((edges[1:] / reach) ** 2)) * ndtr((edges[1:] + 3) / 2) + 0.03
        tables.append((1 - OFF_ROW_SHARE) * on_row + OFF_ROW_SHARE * off_row / off_row.sum())
    table = np.concatenate(tables)[:, : CELLS + SHIFTS]
    total = np.cumsum(table, axis=1)
    return np.log(table, dtype=np.float32), np.log(
        total[:, CELLS:] - total[:, :SHIFTS], dtype=np.float32
    )


def fit_rows(stop_m: Floats, calibration: Calibration) -> None:
    """The posterior over a grid of lattices. Blurred rows leave the spacing at its prior."""
    stated, prior = calibration.stated, Constants()
    if len(stop_m) == 0:
        for name in ("stop_bar_offset_m", "jam_spacing_m"):
            calibration.learn(name, getattr(prior, name), PRIOR_SD[name])
            calibration.add_error(name, **{name: PRIOR_SD[name]})
        return
    spacings = (stated["jam_spacing_m"],) if "jam_spacing_m" in stated else SPACINGS
    noises = (max(stated["stop_noise_m"], 0.3),) if "stop_noise_m" in stated else FRONT_NOISES
    front = stated.get("stop_bar_offset_m", min(np.quantile(stop_m, 0.04), 30.0))
    origin = front - 20
    counts = np.bincount(
        np.clip(np.round((stop_m - origin) / CELL_M).astype(int) + 1, 0, CELLS + 1),
        minlength=CELLS + 2,
    )[1:-1]
    depth = np.sqrt(np.mean(np.clip(stop_m - front + 3, 0, 150) ** 2)) * np.sqrt(2)
    reach = 2 ** (np.round(2 * np.log2(np.clip(depth, 11, 128))) / 2)
    log_cell, log_mass = _density_table(spacings, noises, float(reach))

    # With many stops the front row is among them, so it cannot lie far ahead of the first few.
    start = np.arange(SHIFTS if len(stop_m) < 60 else SHIFTS // 2 + 12)
    shifted = np.zeros((CELLS + SHIFTS, len(start)), np.float32)
    shifted[np.arange(CELLS)[:, None] + start + 1, start] = counts[:, None]
    log_post = log_cell @ shifted - np.float32(counts.sum()) * log_mass[:, : len(start)]
    log_post = log_post.reshape(len(spacings), len(noises), len(ROW_NOISES), len(start))
    offset = origin + (SHIFTS - 1 - start) * CELL_M
    spacing = np.array(spacings)
    if "stop_bar_offset_m" in stated:
        log_post[..., np.abs(offset - front) > CELL_M / 2] = -np.inf
    log_post += _log_student(offset, prior.stop_bar_offset_m, PRIOR_SD["stop_bar_offset_m"])
    log_post -= (
        0.5
        * ((spacing - prior.jam_spacing_m) / PRIOR_SD["jam_spacing_m"])[:, None, None, None] ** 2
    )
    weight = np.exp(np.maximum(log_post - log_post.max(), -50))
    weight /= weight.sum()
    joint = weight.sum(axis=(1, 2)).astype(float)
    joint /= joint.sum()
    scatter = weight.sum(axis=(0, 3))
    mean_spacing, mean_offset = float(joint.sum(1) @ spacing), float(joint.sum(0) @ offset)
    spacing_sd = np.sqrt(joint.sum(1) @ (spacing - mean_spacing) ** 2 + 0.05**2 / 12)
    offset_var = joint.sum(0) @ (offset - mean_offset) ** 2 + CELL_M**2 / 12
    shared = (spacing - mean_spacing) @ joint @ (offset - mean_offset) / spacing_sd
    calibration.learn("jam_spacing_m", mean_spacing, spacing_sd)
    calibration.learn("stop_bar_offset_m", mean_offset, float(np.sqrt(offset_var)))
    calibration.add_error("jam_spacing_m", jam_spacing_m=spacing_sd, stop_bar_offset_m=shared)
    calibration.add_error(
        "stop_bar_offset_m", stop_bar_offset_m=np.sqrt(max(offset_var - shared**2, 0))
    )
    for name, axis, values in (("stop_noise_m", 1, noises), ("row_noise_m", 0, ROW_NOISES)):
        mean = scatter.sum(axis=axis) @ np.array(values)
        sd = np.sqrt(scatter.sum(axis=axis) @ (np.array(values) - mean) ** 2 + (0.15 * mean) ** 2)
        calibration.learn(name, mean, sd, informed=len(stop_m) >= 10)


def _log_student(value: Floats, centre: float, scale: float) -> Floats:
    return -2.5 * np.log1p(((value - centre) / scale) ** 2 / 4)
