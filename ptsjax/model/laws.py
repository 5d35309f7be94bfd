"""The few distributions that observations follow.

numpyro has them too, but it takes a second to import, and its Student's t has no cheap CDF.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

LEAST_EXPONENT = -30.0
"""Log densities stop here: far smaller numbers slow a processor down, and vanish in float32."""


class Normal(NamedTuple):
    centre: Any
    variance: Any

    def log_pdf(self, value: Array) -> Array:
        return -0.5 * (
            (value - self.centre) ** 2 / self.variance + jnp.log(2 * jnp.pi * self.variance)
        )

    def pdf(self, value: Array) -> Array:
        precision = 1 / self.variance
        exponent = jnp.maximum(-0.5 * (value - self.centre) ** 2 * precision, LEAST_EXPONENT)
        return jnp.exp(exponent) * jnp.sqrt(precision / (2 * jnp.pi))

    def cdf(self, value: Array) -> Array:
        return jax.scipy.special.ndtr((value - self.centre) / jnp.sqrt(self.variance))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.centre + jnp.sqrt(self.variance) * jax.random.normal(key, shape)


class Logistic(NamedTuple):
    centre: Any
    variance: Any

    @property
    def sharpness(self) -> Array:
        return jnp.pi * jax.lax.rsqrt(3 * self.variance)

    def pdf(self, value: Array) -> Array:
        below = self.cdf(value)
        return below * (1 - below) * self.sharpness

    def cdf(self, value: Array) -> Array:
        return jax.nn.sigmoid(jnp.maximum((value - self.centre) * self.sharpness, LEAST_EXPONENT))

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.centre + jax.random.logistic(key, shape) / self.sharpness


class Student(NamedTuple):
    """With four degrees of freedom."""

    centre: Any
    scale: Any

    def pdf(self, value: Array) -> Array:
        return 12 / self.scale * jax.lax.rsqrt(4 + ((value - self.centre) / self.scale) ** 2) ** 5

    def cdf(self, value: Array) -> Array:
        score = (value - self.centre) / self.scale
        bounded = score * jax.lax.rsqrt(4 + score**2)
        return (1 + bounded) ** 2 * (2 - bounded) / 4

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.centre + self.scale * jax.random.t(key, 4, shape)


class Cauchy(NamedTuple):
    centre: Any
    scale: Any

    def pdf(self, value: Array) -> Array:
        return 1 / (jnp.pi * self.scale * (1 + ((value - self.centre) / self.scale) ** 2))

    def cdf(self, value: Array) -> Array:
        return 0.5 + jnp.arctan((value - self.centre) / self.scale) / jnp.pi

    def draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.centre + self.scale * jax.random.cauchy(key, shape)


Law = Normal | Logistic | Student | Cauchy
