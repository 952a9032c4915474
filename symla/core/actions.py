"""From an agent's policy output to an action. Every function treats all outputs alike."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symla.core.spaces import Spaces

MAX_LOG_STD, _MIN_LOG_STD = 1.0, -5.0
_KNEE = 4.0  # Beyond it, float32 cannot tell the values of a tanh apart well enough to invert it.
_AT_KNEE, _SLOPE = math.tanh(_KNEE), math.cosh(_KNEE) ** -2
_SATURATED = 1 - 1e-5
_UNROLLED, _MASKED = 4, 16  # The most actions for each way of summing their weights.


def sample(policy: jax.Array, key: jax.Array, spaces: Spaces) -> tuple[jax.Array, jax.Array]:
    """Returns the action for the environment, and its encoding, [B], for the next percept."""
    if not spaces.continuous:
        action = _choose(policy, jax.random.uniform(key, dtype=jnp.float32))
        return action, jax.nn.one_hot(action, spaces.outputs, dtype=jnp.float32)
    noise = jax.random.normal(key, (spaces.outputs,), jnp.float32)
    raw = policy[:, 0] + jnp.exp(jnp.minimum(policy[:, 1], MAX_LOG_STD)) * noise
    return _into_bounds(raw, spaces), encode(raw, spaces)


def mode(policy: jax.Array, spaces: Spaces) -> tuple[jax.Array, jax.Array]:
    """As `sample`, without chance: the likeliest action, or the squashed mean."""
    if spaces.continuous:
        return _into_bounds(policy[:, 0], spaces), encode(policy[:, 0], spaces)
    action = policy.argmax().astype(jnp.int32)
    return action, jax.nn.one_hot(action, spaces.outputs, dtype=jnp.float32)


def certain(encoded: jax.Array, spaces: Spaces) -> jax.Array:
    """The policy that always takes this action."""
    if not spaces.continuous:
        return 30 * encoded
    raw, is_on_line = _decode(encoded, spaces)
    raw = jnp.where(~is_on_line & (jnp.abs(encoded) >= 1), 20 * encoded, raw)
    return jnp.stack([raw, jnp.full_like(raw, -30.0)], axis=1)


def encode(raw: Any, spaces: Spaces) -> Any:
    """The tanh of a Gaussian draw. Towards a side with no bound, its far end is a straight line.

    There the action goes on growing, so the encoding must too, or its probability would be lost.
    """
    xp = np if isinstance(raw, np.ndarray) else jnp
    if _is_bounded(spaces):
        return xp.tanh(raw)
    line = xp.sign(raw) * (_AT_KNEE + _SLOPE * (xp.abs(raw) - _KNEE))
    return xp.where(_is_open(raw, spaces) & (xp.abs(raw) > _KNEE), line, xp.tanh(raw))


def squash(encoded: jax.Array, spaces: Spaces) -> jax.Array:
    """An encoding as the plain tanh, in [-1, 1]."""
    if _is_bounded(spaces):
        return encoded
    raw, is_on_line = _decode(encoded, spaces)
    return jnp.where(is_on_line, jnp.tanh(raw), encoded)


def log_probability(policy: jax.Array, encoded: jax.Array, spaces: Spaces) -> jax.Array:
    """Of an encoded action; if continuous, up to a term that the policy does not affect."""
    if not spaces.continuous:
        return (jax.nn.log_softmax(policy) * encoded).sum()
    raw, is_on_line = _decode(encoded, spaces)
    mean, std = policy[:, 0], jnp.exp(jnp.clip(policy[:, 1], _MIN_LOG_STD, MAX_LOG_STD))
    # At a bound, all draws from `raw` outwards give this action.
    tail = jax.scipy.special.log_ndtr(jnp.sign(raw) * (mean - raw) / std)
    is_at_bound = ~is_on_line & (jnp.abs(encoded) >= _SATURATED)
    return jnp.where(is_at_bound, tail, jax.scipy.stats.norm.logpdf(raw, mean, std)).sum()


def entropy(policy: jax.Array, spaces: Spaces) -> jax.Array:
    """If continuous, of the Gaussian before squashing and up to a constant."""
    if spaces.continuous:
        return jnp.clip(policy[:, 1], _MIN_LOG_STD, MAX_LOG_STD).sum()
    return -(jax.nn.softmax(policy) * jax.nn.log_softmax(policy)).sum()


def _decode(encoded: jax.Array, spaces: Spaces) -> tuple[jax.Array, jax.Array]:
    is_on_line = _is_open(encoded, spaces) & (jnp.abs(encoded) > _AT_KNEE)
    line = jnp.sign(encoded) * (_KNEE + (jnp.abs(encoded) - _AT_KNEE) / _SLOPE)
    curve = jnp.arctanh(jnp.clip(encoded, -_SATURATED, _SATURATED))
    return jnp.where(is_on_line, line, curve), is_on_line


def _is_bounded(spaces: Spaces) -> bool:
    return bool(np.isfinite(spaces.bounds or ()).all())


def _is_open(value: Any, spaces: Spaces) -> Any:
    """Whether there is no bound on the side of each value's sign."""
    no_low, no_high = np.isinf(np.array(spaces.bounds)).T
    return (value < 0) & no_low | (value > 0) & no_high


def _choose(logits: jax.Array, luck: jax.Array) -> jax.Array:
    """One uniform number against the cumulative weights is cheaper than B Gumbel draws."""
    if len(logits) <= _UNROLLED:  # As scalars, they are vectorised over lives in one fused loop.
        scalars = jnp.unstack(logits)
        top = functools.reduce(jnp.maximum, scalars)
        *earlier, total = itertools.accumulate(jnp.exp(logit - top) for logit in scalars)
        return sum((jnp.int32(part <= luck * total) for part in earlier), jnp.int32(0))
    weights = jnp.exp(logits - logits.max())
    if len(logits) <= _MASKED:  # A masked sum fuses with its neighbours; cumsum does not.
        cumulative = jnp.where(np.tri(len(logits), dtype=bool), weights, 0).sum(1)
    else:
        cumulative = jnp.cumsum(weights)
    return (cumulative[:-1] <= luck * cumulative[-1]).sum(dtype=jnp.int32)


def _into_bounds(raw: jax.Array, spaces: Spaces) -> jax.Array:
    """Tanh between two bounds, softplus away from one, and unchanged with none."""
    low, high = np.array(spaces.bounds, np.float32).T
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    start, end = np.where(has_low, low, 0), np.where(has_high, high, 0)
    action = jnp.tanh(raw) * (end / 2 - start / 2) + (start / 2 + end / 2)
    if not (has_low & has_high).all():
        action = jnp.select(
            [has_low & has_high, has_low, has_high],
            [action, start + jax.nn.softplus(raw), end - jax.nn.softplus(-raw)],
            raw,
        )
    return jnp.clip(action, low, high)
