"""Random draws that the generated tasks share."""

import math

import jax
import jax.numpy as jnp


def log_uniform(key: jax.Array, low: float, high: float, shape: tuple[int, ...] = ()) -> jax.Array:
    return jnp.exp(jax.random.uniform(key, shape, minval=math.log(low), maxval=math.log(high)))


def size_between(key: jax.Array, least: int, most: int) -> jax.Array:
    """Both ends included; small sizes are the likelier ones."""
    return jnp.clip(log_uniform(key, least, most + 1).astype(jnp.int32), least, most)


def zero_or_uniform(key: jax.Array, high: float) -> jax.Array:
    """Zero half of the time."""
    return jnp.maximum(jax.random.uniform(key, minval=-high, maxval=high), 0.0)
