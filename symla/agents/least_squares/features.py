"""The hidden layer: random Fourier features (Rahimi and Recht, 2007), drawn at birth.

phi_k(x) = sqrt(2 / K) sin(f_k w_k . x + b_k), with w_k normal and b_k uniform; phi_0 = 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class RandomFeatures(NamedTuple):
    directions: jax.Array  # [A, K]
    phases: jax.Array  # [K]

    @classmethod
    def draw(cls, key: jax.Array, inputs: int, count: int) -> "RandomFeatures":
        direction_key, phase_key = jax.random.split(key)
        directions = jax.random.normal(direction_key, (inputs, count), jnp.float32)
        return cls(directions, jax.random.uniform(phase_key, (count,), jnp.float32))

    def features(self, inputs: jax.Array, frequencies: jax.Array, smooth: int = 0) -> jax.Array:
        """[A, N] -> [K, N]. The first is 1, and the others have a norm of about 1.

        Frequencies start to rise after the first `smooth` features.
        """
        count = len(self.phases)
        rising = jnp.pad(graded(frequencies, count - smooth), (smooth, 0), mode="edge")
        rates = self.directions * rising / (2 * np.pi)
        sines = _wave(rates.T @ inputs + self.phases[:, None])
        return jnp.where(np.arange(count)[:, None] == 0, 1.0, sines * (2 / count) ** 0.5)


def _wave(turns: jax.Array) -> jax.Array:
    """Of period 1. Close to a sine, and far cheaper."""
    turns -= jnp.floor(turns) + 0.5
    return 8 * turns * (1 - 2 * jnp.abs(turns))


def graded(logarithms: jax.Array, count: int) -> jax.Array:
    """`count` numbers in even ratios, from the logarithms of the first and the last."""
    first, last = logarithms[..., :1], logarithms[..., 1:]
    return jnp.exp(first + (last - first) * np.linspace(0, 1, count, dtype=np.float32))
