"""Memories that solve a ridge regression on their keys, by recursive least squares.

With p the keys of the last step and P the covariance of the weights, each head writes

    w_b <- w_b + rate_b * (target_b - w_b . p) * P p / (p . P p)

The exact solution has the rate s / (1 + s), where s = p . P p. A head's rate starts there, and its
targets start out random, so what it stores is not designed. A learned share of each error is also
written to the episode's earlier keys, which fade. Each discrete action has its own P, and is
written only when it was taken. Continuous outputs share one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.symla._covariance import PRIOR, Covariances
from symla.agents.symla.fast_weights import LARGEST_TARGET
from symla.core.spaces import PyTree

# For each head: a target's linear part, two factors of its other part, the rate, and the share.
_TERM_SIZES = 1.0, 1.0, 0.3, 0.3, 0.3
_FADING = 0.7


class RidgeState(NamedTuple):
    weights: jax.Array  # [K, B, F]
    covariances: Covariances  # One for each output, or one for all.
    read: jax.Array  # [K, B], for their keys.
    trace: jax.Array  # A fading sum of the exact solution's steps, for each covariance.

    @classmethod
    def empty(cls, heads: int, outputs: int, width: int, is_shared: bool) -> "RidgeState":
        covariances = Covariances.prior(1 if is_shared else outputs, width)
        weights = jnp.zeros((heads, outputs, width), jnp.float32)
        return cls(weights, covariances, weights[..., 0], jnp.zeros_like(covariances.products))

    def asked(self, keys: jax.Array) -> "RidgeState":
        return self._replace(covariances=self.covariances.asked(keys), read=self.at(keys))

    def at(self, keys: jax.Array) -> jax.Array:
        rows = self.weights.reshape(-1, keys.shape[0])
        return jnp.dot(rows, keys, precision="highest").reshape(self.read.shape)

    def permute(self, outputs: jax.Array) -> "RidgeState":
        own, (matrices, keys, products) = outputs, self.covariances
        if len(matrices) == 1:
            own = jnp.zeros(1, jnp.int32)
        covariances = Covariances(matrices[own], keys, products[own])
        return RidgeState(
            self.weights[:, outputs], covariances, self.read[:, outputs], self.trace[own]
        )


def init_params(key: jax.Array, heads: int, column: int) -> PyTree:
    """For so many features of an output, beside those that `step` adds."""
    width = column + 5 * (heads + 1)
    terms = jax.random.normal(key, (len(_TERM_SIZES), heads, width), jnp.float32) / width**0.5
    return (terms * jnp.array(_TERM_SIZES, jnp.float32)[:, None, None]).reshape(-1, width)


def step(
    terms: jax.Array,
    state: RidgeState,
    keys: jax.Array,
    columns: jax.Array,
    taken: jax.Array | None,
    done: jax.Array,
) -> tuple[RidgeState, jax.Array]:
    """Writes about the last keys, and reads for these: [K + 1, B], where the last row is doubt.

    `columns`, [C, B], tell how the last action went. `taken` is that action, if it is discrete.
    """
    before = state.covariances
    written = jnp.ones_like(before.variances) if taken is None else jax.lax.stop_gradient(taken)
    after = before.step(written, keys)
    read = state.at(after.keys)
    # Targets feed on reads, and a gradient around that loop can explode.
    last, now = jax.lax.stop_gradient((_with_doubt(state.read, before), _with_doubt(read, after)))
    # After an ending, these keys are of another episode than the step that is being written.
    onward = (1 - done) * now
    shared = (jnp.broadcast_to(x[:, None], now.shape) for x in (onward.max(1), onward.mean(1)))
    features = jnp.concatenate([columns, last, last - last.mean(1, keepdims=True), onward, *shared])
    linear, one, other, haste, echo = jnp.split(terms @ features, len(_TERM_SIZES))
    target = LARGEST_TARGET * jnp.tanh((linear + one * other) / LARGEST_TARGET)
    # The bound and the divisor keep a memory from overshooting more and more.
    error = written * jnp.clip(target - state.read, -2 * LARGEST_TARGET, 2 * LARGEST_TARGET)
    change = error * jax.nn.sigmoid(jnp.log(before.variances) + haste)
    echo = error * jax.nn.sigmoid(echo) / (1 + jnp.abs((state.trace * before.keys).sum(1)))
    if taken is not None:  # Earlier steps took other actions.
        echo = echo.sum(1, keepdims=True)

    direction = before.products / before.variances[:, None]
    weights = state.weights + change[..., None] * direction + echo[..., None] * state.trace
    read += change * (direction * after.keys).sum(1) + echo * (state.trace * after.keys).sum(1)
    exact = before.products * (written / (1 + before.variances))[:, None]
    trace = _FADING * (1 - done) * (state.trace + exact)
    return RidgeState(weights, after, read, trace), _with_doubt(read, after)


def _with_doubt(read: jax.Array, covariances: Covariances) -> jax.Array:
    doubt = jnp.sqrt(covariances.variances / PRIOR)
    return jnp.concatenate([read, jnp.broadcast_to(doubt, read[:1].shape)])
