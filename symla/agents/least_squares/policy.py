"""From the model's predictions to a policy."""

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.least_squares import quadratic, ridge
from symla.agents.least_squares.state import Model, Prediction

_GRID = np.linspace(-4, 4, 81, dtype=np.float32)  # Of a continuous action before squashing.
_WIDEST, _NARROWEST = 1.5, 0.08  # Its standard deviation.
_DOUBT = 5.0
_STEPS_PER_LENGTHENING = 48  # Of a phase, by one step.
TRIES_KEPT = 0.999  # In each step. A phase adds so many tries that the next would come too late.


def option_logits(model: Model, prediction: Prediction, last_choice: jax.Array) -> jax.Array:
    hyperparameters = model.hyperparameters
    logits = _fuse(model, prediction.advantages)
    logits += jnp.exp(hyperparameters.optimism) * _uncertainty(prediction)
    return logits + hyperparameters.stickiness * last_choice


def forcing_bonus(model: Model, tries: jax.Array) -> jax.Array:
    """Logits that keep each action's tries growing as the root of time, whatever its estimate.

    They weigh as an advantage of sqrt(mean tries) / tries times the typical error would.
    """
    return jnp.exp(model.hyperparameters.head_weight).sum() * jnp.sqrt(tries.mean()) / (1 + tries)


def is_within_phase(time: jax.Array, longest: int) -> jax.Array:
    return time % jnp.minimum(1 + time // _STEPS_PER_LENGTHENING, longest) > 0


def repeating(logits: jax.Array, last_choice: jax.Array) -> jax.Array:
    """Puts the last choice far ahead. The others keep their order, in case it is masked."""
    return logits + (jnp.ptp(logits) + 30) * last_choice


def between_ends(logits: jax.Array) -> jax.Array:
    """The Gaussian policy for the logits of each output's lowest and highest value."""
    low, high = logits.reshape(-1, 2).T
    return jnp.stack([(high - low) / 2, jnp.zeros_like(low)], 1)


def within_range(logits: jax.Array, model: Model, terms: jax.Array, time: jax.Array) -> jax.Array:
    """The Gaussian with the moments of a softmax over each output's range.

    Its logits are those of the two ends, joined by a line, and the quadratic reward's.
    """
    actions, (low, high) = jnp.tanh(_GRID), logits.reshape(-1, 2).T
    # A quadratic that explains all of a few rewards is not yet to be trusted.
    scale = jnp.hypot(model.fit.td_error_scale, _DOUBT * jax.lax.rsqrt(1.0 + time))
    weight = (jnp.exp(model.hyperparameters.head_weight) / scale).sum()
    logits = jnp.outer((high - low) / 2, actions)
    logits += weight * quadratic.reward(terms.T[..., None], actions)
    weights = jax.nn.softmax(logits - (_GRID / _WIDEST) ** 2 / 2)
    mean = weights @ _GRID
    variance = (weights * (_GRID - mean[:, None]) ** 2).sum(1)
    return jnp.stack([mean, jnp.log(variance + _NARROWEST**2) / 2], 1)


def _fuse(model: Model, by_head: jax.Array) -> jax.Array:
    weights = jnp.exp(model.hyperparameters.head_weight)
    return (by_head * weights / model.fit.td_error_scale).sum(1)


def _uncertainty(prediction: Prediction) -> jax.Array:
    return ridge.uncertainty((prediction.whitened**2).sum(1))
