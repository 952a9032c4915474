"""Fast weights: linear memories in each cell, written by a delta rule whose terms are learned.

For each head, with q the query of this step and p that of the last (Schlag et al., 2021):

    w_ab <- keep_b * w_ab + rate_b * (target_b - sum_a w_ab p_a) * p_a
    read_b = sum_a w_ab q_a

Queries, targets, rates and `keep` are all meta-learned functions that start out random, so what
a head stores, such as a value, a count or a model, is not designed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.core.spaces import PyTree

LARGEST_TARGET = 8.0  # Targets can depend on reads, so without a bound they could run away.
RATE_BIAS, DECAY_BIAS = -2.0, -7.0  # At first, memories move by a tenth and last 1,000 steps.


class FastState(NamedTuple):
    weights: jax.Array  # [K, B, A + 1]; the last input is a constant.
    query: jax.Array  # [K, A + 1], of the last step.
    read: jax.Array  # [K, B], for that query.

    @classmethod
    def empty(cls, heads: int, inputs: int, outputs: int) -> "FastState":
        shapes = ((heads, outputs, inputs + 1), (heads, inputs + 1), (heads, outputs))
        return cls(*(jnp.zeros(shape, jnp.float32) for shape in shapes))

    def asked(self, query: jax.Array) -> "FastState":
        return FastState(self.weights, query, (self.weights * query[:, None]).sum(2))

    def permute(self, inputs: jax.Array, outputs: jax.Array) -> "FastState":
        inputs = jnp.append(inputs, len(inputs))
        weights = self.weights[:, outputs][:, :, inputs]
        return FastState(weights, self.query[:, inputs], self.read[:, outputs])


def init_params(key: jax.Array, heads: int, row: int, message: int, column: int) -> PyTree:
    """For the sizes of an input's features, of its message and of an output's features."""
    shapes = {"query": (heads, row), "attention": (heads, message), "terms": (4 * heads, column)}
    params = {
        name: jax.random.normal(own_key, shape, jnp.float32) / shape[1] ** 0.5
        for (name, shape), own_key in zip(shapes.items(), jax.random.split(key, 3), strict=True)
    }
    return params | {"constant": jnp.full((heads, 1), 0.5, jnp.float32)}


def ask(
    params: PyTree, state: FastState, features: jax.Array, backward: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """From each input's features, [A, F], and message, [A, M]: the query and its read."""
    query = params["query"] @ features.T * (1 + jnp.tanh(params["attention"] @ backward.T))
    query = jnp.concatenate([query, params["constant"]], axis=1)
    # Shorter than 1 at any number of inputs, which keeps the delta rule stable.
    query *= jax.lax.rsqrt(1 + (query**2).sum(1, keepdims=True))
    return query, (state.weights * query[:, None]).sum(2)


def write(
    params: PyTree, state: FastState, query: jax.Array, features: jax.Array
) -> tuple[FastState, jax.Array]:
    """From each output's features, [B, F]: the next state, and a vote for each output, [B]."""
    target, rate, decay, trust = jnp.split(params["terms"] @ features.T, 4)
    target = LARGEST_TARGET * jnp.tanh(target / LARGEST_TARGET)
    change = jax.nn.sigmoid(rate + RATE_BIAS) * (target - state.read)
    keep = jax.nn.sigmoid(-decay - DECAY_BIAS)
    weights = keep[..., None] * state.weights + change[..., None] * state.query[:, None]
    read = (weights * query[:, None]).sum(2)
    return FastState(weights, query, read), (trust * read).sum(0)
