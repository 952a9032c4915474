"""What is meta-learned: a small network from statistics of the life so far to the rule's knobs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from symla.spaces import PyTree

_LIMIT = 8.0  # Keeps the exponential of any knob well within float32.


class Knobs(NamedTuple):
    """Unbounded numbers: each user takes the exponential or the sigmoid of its own."""

    input_unit: jax.Array  # From an input's range towards its standard deviation.
    frequencies: jax.Array  # [2], of the first and the last feature.
    value_ridge: jax.Array  # [3], of the constant, the first and the last feature.
    advantage_ridge: jax.Array  # [3]
    reward_unit: jax.Array
    ending: jax.Array  # How many steps' pay the end of an episode forfeits.
    discount: jax.Array  # [H], like the next four.
    trace: jax.Array
    curiosity: jax.Array  # The weight of uncertainty in the values.
    greed: jax.Array  # Of the policy that the values assume.
    vote: jax.Array  # The weight of a head's advantages in the logits.
    optimism: jax.Array  # The weight of uncertainty in the logits.
    habit: jax.Array  # The logit of repeating the last action.


def first_guess(heads: int) -> Knobs:
    """Where meta-training starts. The heads' horizons run from one step to about twenty."""
    ones = np.ones(heads)
    guess: dict[str, PyTree] = {
        "input_unit": 0.0,
        "frequencies": [-1.0, 0.7],
        "value_ridge": [0.0, -2.0, -1.0],
        "advantage_ridge": [0.0, -1.5, -0.5],
        "reward_unit": 0.0,
        "ending": 2.0,
        "discount": np.linspace(3.0, -2.0, heads),
        "trace": 1.0 * ones,
        "curiosity": -1.0 * ones,
        "greed": 1.5 * ones,
        "vote": np.linspace(2.5, 1.5, heads),
        "optimism": 2.5,
        "habit": 0.0,
    }
    return Knobs(**{name: jnp.asarray(value, jnp.float32) for name, value in guess.items()})


def init(key: jax.Array, heads: int, inputs: int, hidden: int) -> PyTree:
    base, _ = ravel_pytree(first_guess(heads))
    return {
        "base": base,
        "hidden": jax.random.normal(key, (inputs + 1, hidden), jnp.float32),
        "output": jnp.zeros((hidden, len(base)), jnp.float32),
    }


def turn(params: PyTree, statistics: jax.Array, heads: int) -> Knobs:
    # Dividing by the fan-in here lets one size of perturbation suit every parameter.
    inputs = jnp.append(statistics, 1.0)
    hidden = jnp.tanh(inputs @ params["hidden"] / len(inputs) ** 0.5)
    flat = params["base"] + hidden @ params["output"] * 1.5 / len(hidden) ** 0.5
    _, unflatten = ravel_pytree(first_guess(heads))
    return unflatten(jnp.clip(flat, -_LIMIT, _LIMIT))
