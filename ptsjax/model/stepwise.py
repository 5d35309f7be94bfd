"""Algorithm 1 as printed: one step of the scan for each step of time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ptsjax.model.paper import unseen_rate


class Steps(eqx.Module):
    """The paper's inputs. Days follow each other, each behind its own warm-up."""

    green: Bool[Array, " steps"]
    probe: Bool[Array, " steps"]
    bin: Int[Array, " steps"]
    warm_up: Bool[Array, " steps"]
    reset: Bool[Array, " steps"]
    observation: Int[Array, " steps"]
    """The row of `emission` to apply. Row 0 is all ones."""
    emission: Float[Array, "observations states"]


def stepwise_filter(
    steps: Steps, arrival: Float[Array, " bins"], penetration: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, "steps states"]]:
    """The log-likelihood, and P(queue at t | observations up to t)."""
    emission = jnp.asarray(steps.emission)
    empty = jnp.zeros_like(emission[0]).at[0].set(1)
    seen = ~steps.warm_up
    per_bin = jnp.zeros_like(arrival).at[steps.bin]
    probe_share = (per_bin.add(steps.probe) / jnp.maximum(per_bin.add(seen), 1))[steps.bin]
    rate = arrival[steps.bin]
    unseen = unseen_rate(rate, penetration)
    unseen = jnp.where(seen, unseen, probe_share + unseen * (1 - probe_share))

    def step(queue: Array, now: Any) -> tuple[Array, Any]:
        joins, green, reset, row = now
        queue = jnp.where(reset, empty, queue)
        joined = jnp.pad(queue, (0, 1)) * (1 - joins) + jnp.pad(queue, (1, 0)) * joins
        queue = jnp.where(
            green, joined[1:].at[0].add(joined[0]), joined[:-1].at[-1].add(joined[-1])
        )
        joint = queue * emission[row]
        evidence = joint.sum()
        queue = joint / jnp.where(evidence > 0, evidence, 1)
        return queue, (queue, evidence)

    inputs = (jnp.where(steps.probe, 1, unseen), steps.green, steps.reset, steps.observation)
    _, (filtered, evidence) = lax.scan(step, empty, inputs)
    counted = jnp.where(steps.probe, jnp.log(rate * penetration), jnp.log1p(-rate * penetration))
    return jnp.sum(counted * seen) + jnp.log(evidence).sum(), filtered
