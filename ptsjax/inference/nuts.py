"""NUTS on the exact posterior, in coordinates whitened by Laplace's approximation."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jax import lax
from jaxtyping import Array

from ptsjax.inference.calls import Call, Job, Progress, call
from ptsjax.inference.density import Density
from ptsjax.inference.laplace import Gaussian
from ptsjax.inference.posterior import Posterior
from ptsjax.movement import Floats

CHAINS = 4
BLOCK = 50
WARM_UP_BLOCKS = 2
MOST_R_HAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT_SHARE = 0.005
_begin_tuning, _tune, _tuned = dual_averaging_adaptation(0.8)


def run_block(
    density: Density, mean: Array, root: Array, chain: dict[str, Any]
) -> tuple[Array, ...]:
    """`BLOCK` transitions of one chain. The step size adapts if `chain["tune"]` is set."""

    def log_density(y: Array) -> Array:
        return density(mean + jnp.sum(root * y[None], axis=1))

    kernel = blackjax.nuts.build_kernel()

    def step(carry: Any, key: Array) -> Any:
        state, tuning = carry
        size = jnp.where(chain["tune"], jnp.exp(tuning.log_step_size), chain["step_size"])
        state, info = kernel(
            key, state, log_density, size.astype(mean.dtype), jnp.ones_like(mean), 8
        )
        tuning = _tune(tuning, info.acceptance_rate)
        return (state, tuning), (state.position, info.is_divergent, info.num_integration_steps)

    keys = jax.random.split(jax.random.key(chain["seed"]), BLOCK)
    start = (blackjax.nuts.init(chain["y"], log_density), _begin_tuning(chain["step_size"]))
    (_, tuning), trace = lax.scan(step, start, keys)
    return *trace, jnp.where(chain["tune"], _tuned(tuning), chain["step_size"])


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Split R-hat and effective sample size of [chains, draws, quantities]."""
    halves = draws.reshape(2 * draws.shape[0], -1, draws.shape[2])
    return potential_scale_reduction(halves), effective_sample_size(halves)


def nuts_posterior(
    density: Density, gaussian: Gaussian, rng: np.random.Generator, draws: int
) -> Job[Posterior]:
    """`draws` for each chain; doubled, twice at most, while the diagnostics fail."""
    ys = rng.standard_normal((CHAINS, len(gaussian.mean)))
    sizes = np.full(CHAINS, 0.5)
    kept: list[list[Floats]] = []
    blocks = -(-draws // BLOCK)
    for target in (blocks, 2 * blocks, 4 * blocks):
        for block in range(len(kept) or -WARM_UP_BLOCKS, target):
            yield Progress("NUTS", block + WARM_UP_BLOCKS, target + WARM_UP_BLOCKS)
            chains = [
                {
                    "y": y,
                    "step_size": np.array(size),
                    "tune": np.array(block < 0),
                    "seed": rng.integers(2**31, dtype=np.int32),
                }
                for y, size in zip(ys, sizes, strict=True)
            ]
            results = yield [
                Call(run_block, (density, gaussian.mean, gaussian.root, chain)) for chain in chains
            ]
            *trace, sizes = (np.array(part, float) for part in zip(*results, strict=True))
            ys = trace[0][:, -1]
            if block >= 0:
                kept.append(trace)
        whitened, divergent, leapfrogs = (
            np.concatenate(part, axis=1) for part in zip(*kept, strict=True)
        )
        points = gaussian.mean + whitened @ gaussian.root.T
        named = density.named(points)
        watched = np.concatenate([np.log(named["volume_vph"])[..., None], points[..., 1:]], axis=-1)
        r_hat, ess = yield from call(diagnose, watched - watched.mean(axis=(0, 1)))
        if r_hat.max() < MOST_R_HAT and ess[:2].min() >= LEAST_ESS:
            break
    yield Progress("NUTS", 1, 1)
    diagnostics = {
        "r_hat": float(r_hat.max()),
        "ess": float(ess[0]),
        "divergences": float(divergent.sum()),
        "leapfrogs_per_draw": float(leapfrogs.mean()),
    }
    good = (
        r_hat.max() < MOST_R_HAT
        and ess[:2].min() >= LEAST_ESS
        and divergent.mean() <= MOST_DIVERGENT_SHARE
    )
    warning = (
        f"NUTS has not converged (R-hat {r_hat.max():.3f}, ESS {ess[:2].min():.0f}, "
        f"{divergent.sum():.0f} divergences). Ask for more --draws or fewer --bins."
    )
    flat = points.reshape(-1, points.shape[-1])
    return density.summarise(
        "nuts",
        flat,
        np.full(len(flat), 1 / len(flat)),
        rng,
        diagnostics=diagnostics,
        warnings=() if good else (warning,),
        chains=named | {"diverging": divergent},
    )
