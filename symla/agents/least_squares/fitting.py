"""Fitted value iteration on all that is remembered, for H horizons at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.least_squares import ridge
from symla.agents.least_squares.controller import Knobs
from symla.agents.least_squares.experience import Rows


class Fit(NamedTuple):
    value_weights: jax.Array  # [H, K]
    advantage_weights: jax.Array  # [O, H, K]
    roots: jax.Array  # [O, K, K]
    mean_surprise: jax.Array  # [H], of the temporal-difference errors.
    surprise_size: jax.Array  # [H]


class Review(NamedTuple):
    """What a fit found out about the memory."""

    values: jax.Array  # [H, T + 1, C]
    novelty: jax.Array  # [C], the squared uncertainty of the choices made in each stretch.
    statistics: jax.Array  # [2H + 1], for the controller.


def fit(
    rows: Rows, features: jax.Array, gains: jax.Array, knobs: Knobs, groups: int, sweeps: int
) -> tuple[Fit, Review]:
    """An option's advantage is the regression of the temporal-difference errors that followed it.

    Values carry on across episodes, as the lifetime's score does, and are relative to their mean.
    `features` is [K, N]. The O options form `groups` groups, and a step chooses within each.
    """
    filled, transposed = rows.data.filled, features.T
    choices = rows.data.choices * filled
    grams = jax.lax.map(lambda shares: (features * shares) @ transposed, choices)
    all_roots = ridge.roots(
        jnp.concatenate([grams.sum(0, keepdims=True) / groups, grams]),
        jnp.stack([knobs.value_ridge, *[knobs.advantage_ridge] * len(grams)]),
    )
    value_root, roots = all_roots[0], all_roots[1:]
    doubts = ridge.uncertainty(jax.lax.map(lambda root: ((root @ features) ** 2).sum(0), roots))

    discount, trace = (jax.nn.sigmoid(x)[:, None] for x in (knobs.discount, knobs.trace))
    curiosity, greed = (jnp.exp(x)[:, None] for x in (knobs.curiosity, knobs.greed))
    # A bound that true values obey, so that extrapolation cannot feed on itself.
    limit = (jnp.abs(filled * gains).max() + curiosity) / (1 - discount)

    def regress(root: jax.Array, targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        moments = (targets.reshape(-1, len(filled)) @ transposed).reshape(*targets.shape[:-1], -1)
        weights = ridge.solve(root, moments)
        return weights, (weights.reshape(-1, len(features)) @ features).reshape(targets.shape)

    def sweep(targets: jax.Array) -> tuple[jax.Array, tuple[Fit, jax.Array]]:
        value_weights, values = regress(
            value_root, filled * (targets - rows.mean(targets)[:, None])
        )
        surprises = gains + discount * rows.successors(values) - values  # [H, N]
        mean = rows.mean(surprises)
        surprises = filled * (surprises - mean[:, None])
        size = jnp.sqrt(rows.mean(surprises**2) + 1e-6)
        weights, advantages = regress(roots, choices[:, None] * surprises)  # [O, H, N]

        hopes = advantages + curiosity * doubts[:, None]
        logits = (hopes * greed / size[:, None]).reshape(groups, -1, *values.shape)
        policy = jax.nn.softmax(logits, axis=1).reshape(hopes.shape)
        residuals = surprises - (choices[:, None] * advantages).sum(0) / groups
        agreement = (choices[:, None] * policy).sum(0) / groups
        improvement = filled * (policy * hopes).sum(0) / groups
        change = _trace_back(rows, improvement, residuals, trace * agreement, discount)
        unexplained = rows.mean(residuals**2) / size**2
        statistics = jnp.concatenate([2 * unexplained - 1, jnp.log(size + 0.02) / 1.5 + 0.5])
        result = Fit(value_weights, weights, roots, mean, size)
        return jnp.clip(values + change, -limit, limit), (result, statistics)

    start = (
        rows.data.values,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(sweep, rows.data.values)[1]),
    )
    values, (result, statistics) = jax.lax.fori_loop(0, sweeps, lambda _, x: sweep(x[0]), start)
    novelty = rows.by_stretch(choices * doubts**2).sum((0, 1)) / groups
    familiarity = jnp.log(novelty.sum() / rows.count + 1e-6) / 1.5 + 1.5
    return result, Review(rows.by_stretch(values), novelty, jnp.append(statistics, familiarity))


def _trace_back(
    rows: Rows, improvement: jax.Array, residuals: jax.Array, traces: jax.Array, discount: jax.Array
) -> jax.Array:
    """Adds to each row's improvement what later rows show, while the policy agrees with them."""

    def back_up(later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        change = row[0] + row[1] * later
        return change, change

    terms = rows.by_stretch(jnp.stack([improvement + traces * residuals, traces * discount]))
    terms = jnp.moveaxis(terms, 2, 0)
    _, changes = jax.lax.scan(back_up, jnp.zeros_like(terms[0, 0]), terms, reverse=True)
    return changes.swapaxes(0, 1).reshape(improvement.shape)
