"""Simulation-based calibration: draw every parameter from its prior and rows from the model, infer,
and rank the truth among the posterior's draws. If all is right, the ranks are uniform.
"""

from dataclasses import fields

import jax
import numpy as np
from scipy import stats

from benchmarks.harness import Row, arguments, run_pieces, show
from ptsjax.fitting.calibrated import make_site, make_target, point_size
from ptsjax.fitting.starts import starting_values
from ptsjax.inference.driver import run
from ptsjax.inference.importance import importance_posterior
from ptsjax.inference.laplace import find_modes
from ptsjax.model import sampler
from ptsjax.model.arrivals import SLOTS
from ptsjax.model.density import Density, Site, Tally
from ptsjax.model.parameters import Parameters
from ptsjax.model.priors import BELIEFS, make_prior
from ptsjax.model.rows import Rows
from ptsjax.movement import Cycles, Ints, Movement, Tracks
from ptsjax.passages.facts import Passages
from ptsjax.passages.layout import lay_out, probes_by_bin, probes_by_slot, seconds_observed
from ptsjax.settings import DEFAULT_BINS

RUNS, HOURS, CYCLE_S, RED_S, STATES = 300, 3, 90.0, 52.0, 48
USUAL_VPHPL = 220.0
RANKED = ("volume_vph", "penetration", "jam_spacing_m", "saturation_flow_vphpl", "dispersion")
EDGES = np.linspace(0, 1, DEFAULT_BINS + 1)
WAVES = 0.3 * np.stack([f(np.pi * (EDGES[1:] + EDGES[:-1])) for f in (np.sin, np.cos)], axis=1)
TREND = 0.2 * np.clip((np.arange(SLOTS)[:, None] + 0.5) / (2 * HOURS) - 1, -1, 1)
"""The priors on the shapes over the cycle and over the day."""


@jax.jit
def draw_rows(key: jax.Array, parameters: Parameters, site: Site, rows: Rows, kinds: Ints) -> Rows:
    first, second = jax.random.split(key)
    queue = sampler.draw_queues(first, parameters, site, rows, kinds)
    return sampler.draw_facts(second, parameters, site, rows, queue)


def drawn_density(seed: int, lanes: int) -> tuple[Density, Parameters]:
    """Constants have the priors that ship. Volume and penetration keep to what signals carry."""
    beliefs = BELIEFS | {
        "probe_vph": BELIEFS["probe_vph"]._replace(centre=0.15 * USUAL_VPHPL * lanes, sd=0.25),
        "penetration": BELIEFS["penetration"]._replace(centre=0.15, sd=0.3),
    }
    count = round(HOURS * 3600 / CYCLE_S)
    red = CYCLE_S * np.arange(-1.0, count + 1)
    cycles = Cycles(red, red + RED_S, red + CYCLE_S - 3, red + CYCLE_S)
    no_tracks = Tracks(*np.empty((4, 0)))
    movement = Movement("a", "all", lanes, no_tracks, cycles, np.array([[0, count * CYCLE_S]]))
    seconds = seconds_observed(movement, EDGES)
    prior = make_prior(lanes, {}, seconds, (WAVES, TREND), point_size(DEFAULT_BINS), beliefs)
    keys, site = jax.random.split(jax.random.key(seed)), make_site(lanes, cycles, EDGES, STATES)
    truth = prior.parameters(prior.draw(keys[0]))
    time, joins, kinds = sampler.draw_arrivals(
        truth, EDGES, CYCLE_S, count, np.random.default_rng(seed)
    )

    blank = {field.name: np.full(len(time), np.nan) for field in fields(Passages)}
    blank |= {"arrival": time, "cycle": joins + 1, "censored": np.zeros(len(time), bool)}
    due_vps = np.full(DEFAULT_BINS, 1.5 * USUAL_VPHPL * lanes / 3600)
    layout = lay_out(movement, Passages(**blank), joins + 1, EDGES, due_vps, np.ones(SLOTS))
    cycle = np.round(layout.red / CYCLE_S).astype(int).clip(-1)
    kinds = np.pad(kinds[cycle + 1], (0, len(layout.rows.live) - len(cycle)))
    rows = jax.device_get(draw_rows(keys[1], truth, site, layout.rows, kinds))
    counts = probes_by_bin(movement, time, EDGES), probes_by_slot(movement, time)
    tally = Tally(prior, *counts, np.zeros(2))
    return Density.of(tally, site, rows), truth


def rank_runs(seed: int) -> list[Row]:
    lanes = 1 + seed % 2
    with jax.enable_x64(True):
        density, truth = drawn_density(seed, lanes)
    target, prior = make_target(density), density.tally.prior
    guesses = starting_values(density.rows, HOURS, USUAL_VPHPL * lanes / 3600, {})
    starts = np.array([prior.point_near(guess, np.zeros(3)) for guess in guesses])
    modes = run(find_modes(target, starts))
    posterior = run(importance_posterior(target, modes, np.random.default_rng(seed)))
    ranks = {name: float(np.mean(posterior.draws[name] < getattr(truth, name))) for name in RANKED}
    return [ranks | {"unreliable": bool(posterior.warnings)}]


if __name__ == "__main__":
    options = arguments(__doc__)
    seeds = range(4 if options.small else options.runs or RUNS)
    runs = run_pieces(rank_runs, [(seed,) for seed in seeds], options.workers)
    show(
        f"Ranks in {len(runs)} runs; the importance check failed in {runs['unreliable'].sum()}",
        ["parameter", "runs in each tenth", "Kolmogorov-Smirnov p", "in the central 95%, %"],
        [
            [
                name,
                " ".join(map(str, np.histogram(runs[name], 10, (0, 1))[0])),
                f"{stats.kstest(runs[name], 'uniform').pvalue:.2f}",
                f"{100 * runs[name].is_between(0.025, 0.975).mean():.0f}",
            ]
            for name in RANKED
        ],
    )
