"""NUTS on a numpyro model, as one program that serves all data of one shape."""

from typing import Any

import jax
from jaxtyping import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

from ptsjax.movement import Floats

WARM_UP, DRAWS = 400, 1024
MOST_DOUBLINGS = 7
"""So no run takes more than 128 gradients a draw."""


def draw_hierarchy(model: jax.tree_util.Partial, start: dict[str, Array], seed: Array) -> Any:
    """Compiled whole: run eagerly, numpyro's set-up would compile every small operation."""
    kernel = NUTS(
        lambda: model(),
        init_strategy=init_to_value(values=start),
        max_tree_depth=MOST_DOUBLINGS,
        target_accept_prob=0.85,
    )
    sampler = MCMC(kernel, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
    sampler.run(jax.random.key(seed))
    return dict(sampler.get_samples(), diverging=sampler.get_extra_fields()["diverging"])


def sample_size(chain: Floats) -> float:
    return float(effective_sample_size(chain[None]))
