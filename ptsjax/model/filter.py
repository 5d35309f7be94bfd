"""The forward filter, the backward pass and the smoother, each one scan over events."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ptsjax.model.arrivals import Counts
from ptsjax.model.events import Events
from ptsjax.model.queue import before_service, correlate, predict

Step = Callable[..., tuple[Array, ...]]


def scan_events(
    step: Step,
    carry: Array,
    shapes: Sequence[tuple[int, ...]],
    events: Events,
    counts: Counts,
    *extra: Array,
    reverse: bool = False,
) -> tuple[Array, ...]:
    """Scan `carry, *outputs = step(carry, pmf, served, emission, reset, *extra)`.

    Padding costs next to nothing: it is skipped, and gives ones of these `shapes`.
    """

    def run(carry: Array, count: Counts, served: Array, row: Array, *rest: Array) -> Any:
        carry, *outputs = step(carry, count.pmf(), served, events.emission[row], *rest)
        return carry, tuple(outputs)

    def skip(carry: Array, *_: Any) -> Any:
        return carry, tuple(jnp.ones(shape, carry.dtype) for shape in shapes)

    def visit(carry: Array, event: Any) -> Any:
        return lax.cond(event[0], run, skip, carry, *event[1:])

    events = jax.tree.map(jnp.asarray, events)
    inputs = (events.live, counts, events.served, events.observation, events.reset, *extra)
    carry, outputs = lax.scan(visit, carry, inputs, reverse=reverse)
    return carry, *outputs


def _normalise(weights: Array, total: Array) -> Array:
    # Impossible data keeps its zero total, so the likelihood is -inf and not NaN.
    return weights * (1 / jnp.where(total > 0, total, 1))


def forward(
    events: Events, counts: Counts
) -> tuple[Float[Array, "events states"], Float[Array, " events"]]:
    """P(queue | events so far) at each event, and P(its observation | earlier ones)."""

    def step(queue: Array, pmf: Array, served: Array, emission: Array, reset: Array) -> Any:
        joint = predict(jnp.where(reset, events.initial, queue), pmf, served) * emission
        evidence = joint.sum()
        queue = _normalise(joint, evidence)
        return queue, queue, evidence

    shapes = [(events.states,), ()]
    _, filtered, evidence = scan_events(step, jnp.asarray(events.initial), shapes, events, counts)
    return filtered, evidence


def step_back(
    initial: Array, future: Array, pmf: Array, served: Array, emission: Array, reset: Array
) -> tuple[Array, Array]:
    """Carry P(later observations | queue) back over one event, scaled to a mean of one."""
    earlier = correlate(before_service(future * emission, served), pmf)
    scale = jnp.sum(earlier * jnp.where(reset, initial, 1 / initial.shape[0]))
    return jnp.where(reset, 1, _normalise(earlier, scale)), scale


def backward_term(events: Events, counts: Counts) -> Float[Array, ""]:
    """log P(stops | probe arrivals). Going backwards needs no sums at the two boundaries."""

    def step(*arguments: Array) -> Any:
        return step_back(events.initial, *arguments)

    _, scales = scan_events(step, jnp.ones_like(events.initial), [()], events, counts, reverse=True)
    return jnp.log(scales).sum()  # summed outside the scan: a float32 carry would lose nats


def smooth(events: Events, counts: Counts) -> Float[Array, "events states"]:
    """P(queue | all events) at each event."""

    def step(future: Array, *event: Array) -> Any:
        return step_back(events.initial, future, *event)[0], future

    _, future = scan_events(
        step, jnp.ones_like(events.initial), [(events.states,)], events, counts, reverse=True
    )
    joint = forward(events, counts)[0] * future
    return _normalise(joint, joint.sum(axis=1, keepdims=True))
