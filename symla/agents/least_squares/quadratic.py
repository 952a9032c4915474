"""The part of a step's reward that a continuous action a explains: slope(s) a - curvature a^2.

Set-points and costs on effort are of this form, as in NAF (Gu et al., 2016). The slope is linear in
the features. What the state predicts of a, a^2 and the reward is taken out first (Robinson, 1988),
or a policy's actions would get the credit for the states that it takes them in.
"""

import jax
import jax.numpy as jnp

from symla.agents.least_squares import ridge
from symla.agents.least_squares.controller import Hyperparameters
from symla.agents.least_squares.experience import Rows

_CURVATURE_RIDGE = 0.3
_PASSES = 6


def fit(
    rows: Rows, features: jax.Array, rewards: jax.Array, hyperparameters: Hyperparameters
) -> jax.Array:
    """For each output, the weights of its slope and then its curvature: [B, K + 1]."""
    filled, actions = rows.data.filled, actions_of(rows.data.choices)
    (state_root,) = ridge.roots(
        ridge.grams(features, filled[None]), hyperparameters.value_ridge[None]
    )

    def unexpected(x: jax.Array) -> jax.Array:
        x = filled * (x - rows.mean(x)[..., None])
        return filled * (x - ridge.regress(state_root, features, x)[1])

    departures, squares = unexpected(jnp.stack([actions, actions**2]))
    penalties = jnp.tile(hyperparameters.advantage_ridge, (len(actions), 1))
    roots = ridge.roots(ridge.grams(features, departures**2), penalties)

    def regress(targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights, slopes = ridge.regress(roots, features, (departures * targets)[:, None])
        return weights[:, 0], departures * slopes[:, 0]

    # Only the part of a^2 that no slope can stand in for tells of the curvature.
    square_weights, stand_ins = regress(squares)
    rest = squares - stand_ins
    to_curvature = -rest / ((rest * squares).sum(1, keepdims=True) + _CURVATURE_RIDGE)

    # Backfitting. All outputs move at once, which keeps their order from mattering, and by the
    # step that fits best, since actions that go together would each claim the same reward.
    def improve(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        weights, parts, residual = carry
        curvature = (to_curvature * (residual + parts)).sum(1, keepdims=True)
        slope_weights, fitted = regress(residual + parts)
        aim = jnp.hstack([slope_weights + curvature * square_weights, curvature])
        change = fitted - curvature * rest - parts
        step = jnp.minimum(((change**2).sum() + 1e-12) / ((change.sum(0) ** 2).sum() + 1e-12), 1)
        return (
            weights + step * (aim - weights),
            parts + step * change,
            residual - step * change.sum(0),
        )

    nothing = jnp.zeros((len(actions), len(features) + 1), jnp.float32)
    start = nothing, jnp.zeros_like(actions), unexpected(rewards[None])[0]
    return jax.lax.fori_loop(0, _PASSES, improve, start)[0]


def terms(weights: jax.Array, features: jax.Array) -> jax.Array:
    """The slopes and curvatures, [2, B, N], for features [K, N]."""
    slopes = weights[:, :-1] @ features
    return jnp.stack([slopes, jnp.broadcast_to(weights[:, -1:], slopes.shape)])


def reward(terms: jax.Array, actions: jax.Array) -> jax.Array:
    """What each output's action pays."""
    return terms[0] * actions - terms[1] * actions**2


def actions_of(choices: jax.Array) -> jax.Array:
    """From the shares of each output's two ends."""
    return choices[1::2] - choices[::2]
