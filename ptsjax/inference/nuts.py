"""NUTS on the exact posterior, in coordinates whitened by Laplace's approximation."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.diagnostics import ess_bulk, rhat
from jax import lax
from jaxtyping import Array

from ptsjax.errors import Cause, Finding
from ptsjax.inference.calls import Call, Job, Progress, call
from ptsjax.inference.laplace import Modes
from ptsjax.inference.posterior import Posterior
from ptsjax.inference.target import LogDensity, Target, summarise
from ptsjax.movement import Floats

CHAINS = 4
BLOCK = 50
WARM_UP_BLOCKS = 2
MOST_DOUBLINGS = 6
MOST_R_HAT, MOST_OTHER_R_HAT = 1.01, 1.05
"""Of volume and penetration, and of the rest: the largest of fifty is over 1.01 by chance."""
LEAST_ESS = 400
MOST_DIVERGENT_SHARE = 0.005
_begin_tuning, _tune, _tuned = dual_averaging_adaptation(0.8)


def run_block(
    density: LogDensity, mean: Array, root: Array, chain: dict[str, Any]
) -> tuple[Array, ...]:
    """`BLOCK` transitions of one chain. The step size adapts if `chain["tune"]` is set."""

    def log_density(y: Array) -> Array:
        return density(mean + root @ y)

    kernel = blackjax.nuts.build_kernel()

    def step(carry: Any, key: Array) -> Any:
        state, tuning = carry
        size = jnp.where(chain["tune"], jnp.exp(tuning.log_step_size), chain["step_size"])
        state, info = kernel(
            key,
            state,
            log_density,
            size.astype(mean.dtype),
            jnp.ones_like(chain["y"]),
            MOST_DOUBLINGS,
        )
        tuning = _tune(tuning, info.acceptance_rate)
        return (state, tuning), (state.position, info.is_divergent, info.num_integration_steps)

    keys = jax.random.split(jax.random.key(chain["seed"]), BLOCK)
    start = (blackjax.nuts.init(chain["y"], log_density), _begin_tuning(chain["step_size"]))
    (_, tuning), trace = lax.scan(step, start, keys)
    return *trace, jnp.where(chain["tune"], _tuned(tuning), chain["step_size"])


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised, folded R-hat and bulk ESS of [chains, draws, quantities]."""
    with jax.numpy_rank_promotion("allow"):  # blackjax counts on it
        return rhat(draws), ess_bulk(draws)


def nuts_posterior(
    target: Target, modes: Modes, rng: np.random.Generator, draws: int
) -> Job[Posterior]:
    """`draws` for each chain; doubled, twice at most, while the diagnostics fail."""
    best, free = modes.parts[0], len(target.even)
    ys = (modes.draw(CHAINS, rng) - best.mean) @ best.whiten.T
    frame = (target.density, target.padded(best.mean), target.padded(best.root.T).T)
    sizes = np.full(CHAINS, 0.4)
    kept: list[list[Floats]] = []
    for blocks in -(-draws // BLOCK) * np.array([1, 2, 4]):
        for block in range(len(kept) or -WARM_UP_BLOCKS, blocks):
            yield Progress("NUTS", block + WARM_UP_BLOCKS, int(blocks) + WARM_UP_BLOCKS)
            chains = [
                {
                    "y": y,
                    "step_size": np.array(size),
                    "tune": np.array(block < 0),
                    "seed": rng.integers(2**31, dtype=np.int32),
                }
                for y, size in zip(ys, sizes, strict=True)
            ]
            results = yield [Call(run_block, (*frame, chain)) for chain in chains]
            *trace, sizes = (np.array(part, float) for part in zip(*results, strict=True))
            ys = trace[0][:, -1]
            if block >= 0:
                kept.append(trace)
        whitened, divergent, leapfrogs = (
            np.concatenate(part, axis=1) for part in zip(*kept, strict=True)
        )
        points = best.mean + whitened @ best.root.T
        named = yield from target.named(points.reshape(-1, free))
        by_chain = {
            name: draws.reshape(CHAINS, -1, *draws.shape[1:]) for name, draws in named.items()
        }
        headline = np.stack([by_chain["volume_vph"], by_chain["penetration"]], axis=-1)
        watched = np.concatenate([headline, np.where(target.even, np.abs(points), points)], axis=-1)
        r_hats, sizes_of_sample = yield from call(diagnose, watched)
        r_hat, ess = float(r_hats[:2].max()), float(sizes_of_sample[:2].min())
        mixed = r_hat < MOST_R_HAT and ess >= LEAST_ESS and r_hats.max() < MOST_OTHER_R_HAT
        if mixed:
            break
    yield Progress("NUTS", 1, 1)
    diagnostics = {
        "r_hat": float(r_hats.max()),
        "ess": float(sizes_of_sample[0]),
        "divergences": float(divergent.sum()),
        "leapfrogs_per_draw": float(leapfrogs.mean()),
    }
    text = (
        f"NUTS has not converged (R-hat {r_hats.max():.3f}, ESS {ess:.0f}, "
        f"{divergent.sum():.0f} divergences). Ask for more --draws or fewer --bins."
    )
    good = mixed and divergent.mean() <= MOST_DIVERGENT_SHARE
    return summarise(
        "nuts",
        named,
        np.full(divergent.size, 1 / divergent.size),
        rng,
        diagnostics=diagnostics,
        warnings=() if good else (Finding(Cause.INFERENCE, text),),
        chains=by_chain | {"diverging": divergent},
    )
