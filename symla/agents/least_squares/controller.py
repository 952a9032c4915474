"""What is meta-learned: a network from statistics of the life so far to hyperparameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from symla.core.spaces import PyTree

_LIMIT = 8.0  # Keeps the exponential of any hyperparameter well within float32.
_SIGNIFICANT = 3.0  # Below this predictability, a task counts as a bandit.


class Hyperparameters(NamedTuple):
    """Unbounded numbers: each user takes the exponential or the sigmoid of its own."""

    input_unit: jax.Array  # From an input's range towards its standard deviation.
    frequencies: jax.Array  # [2], of the first and the last feature.
    value_ridge: jax.Array  # [3], of the constant, the first and the last feature.
    advantage_ridge: jax.Array  # [3]
    reward_unit: jax.Array
    ending: jax.Array  # The terminal penalty, in steps' worth of the base reward.
    discount: jax.Array  # [H], like the next four.
    trace: jax.Array
    exploration_bonus: jax.Array  # The weight of uncertainty in the values.
    inverse_temperature: jax.Array  # Of the policy that the values assume.
    head_weight: jax.Array  # The weight of a head's advantages in the logits.
    optimism: jax.Array  # The weight of uncertainty in the logits.
    stickiness: jax.Array  # The logit of repeating the last action.


class Regime(NamedTuple):
    is_continuous: bool
    predictability: jax.Array  # Of the next observation, as a z-score.
    smooth: int  # How many features have the lowest frequency, to span the linear functions.

    @property
    def bandit_share(self) -> jax.Array:
        return jax.nn.sigmoid(2 * (_SIGNIFICANT - self.predictability))


def initial_hyperparameters(heads: int) -> Hyperparameters:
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
        "exploration_bonus": -1.0 * ones,
        "inverse_temperature": 1.5 * ones,
        "head_weight": np.linspace(2.5, 1.5, heads),
        "optimism": 2.5,
        "stickiness": 0.0,
    }
    return Hyperparameters(**_as_arrays(guess))


def init(key: jax.Array, heads: int, inputs: int, hidden: int) -> PyTree:
    base, _ = ravel_pytree(initial_hyperparameters(heads))
    return {
        "base": base,
        "hidden": jax.random.normal(key, (inputs + 1, hidden), jnp.float32),
        "output": jnp.zeros((hidden, len(base)), jnp.float32),
    }


def init_regimes(heads: int) -> PyTree:
    """A bandit's hyperparameters, and what continuous actions add to the controller's.

    A bandit starts as kernel UCB: all weight on the shortest horizon, and no value as a baseline.
    """
    is_last = np.arange(heads) == heads - 1
    guess: dict[str, PyTree] = {
        "input_unit": -1.0,
        "frequencies": [-1.6, 0.3],
        "value_ridge": [6.0, 6.0, 6.0],
        "advantage_ridge": [0.0, -3.6, -1.2],
        "discount": np.where(is_last, -6.0, 0.0),
        "head_weight": np.where(is_last, 3.5, -4.0),
        "optimism": 3.5,
    }
    bandit, _ = ravel_pytree(initial_hyperparameters(heads)._replace(**_as_arrays(guess)))
    return {"bandit": bandit, "continuous": jnp.zeros_like(bandit)}


def apply(
    params: PyTree, statistics: jax.Array, heads: int, regime: Regime | None = None
) -> Hyperparameters:
    # Dividing by the fan-in here lets one size of perturbation suit every parameter.
    inputs = jnp.append(statistics, 1.0).astype(jnp.float32)
    hidden = jnp.tanh(inputs @ params["hidden"] / len(inputs) ** 0.5)
    flat = params["base"] + hidden @ params["output"] * 1.5 / len(hidden) ** 0.5
    if regime is not None and regime.is_continuous:
        flat += params["continuous"]
    elif regime is not None:
        flat += regime.bandit_share * (params["bandit"] - flat)
    _, unflatten = ravel_pytree(initial_hyperparameters(heads))
    return unflatten(jnp.clip(flat, -_LIMIT, _LIMIT))


def _as_arrays(values: dict[str, PyTree]) -> dict[str, jax.Array]:
    return {name: jnp.asarray(value, jnp.float32) for name, value in values.items()}
