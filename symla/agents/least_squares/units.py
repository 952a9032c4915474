"""Frees observations and rewards of their units, and describes them to the controller."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from symla.agents.least_squares.experience import Rows

STATISTICS = 9  # The length of `describe`.
_TINY = 1e-30
_STEADY = 0.9  # The share of steps that makes one reward the usual one.
_FARTHEST = 30.0  # In units. It bounds the first change in something that was constant so far.


class Summary(NamedTuple):
    """The mean and the variance are in units of the range, so that no square can overflow."""

    low: jax.Array
    range: jax.Array
    mean: jax.Array
    variance: jax.Array

    @classmethod
    def of(cls, x: jax.Array, rows: Rows) -> "Summary":
        low, high = rows.bounds(x)
        share = _share(x - low[..., None], high - low)
        mean, square = rows.mean(jnp.stack([share, share**2]))
        return cls(low, high - low, mean, jnp.maximum(square - mean**2, 0))

    def unit(self, hyperparameter: jax.Array) -> jax.Array:
        """As a share of the range: between all of it and a standard deviation."""
        return (self.variance + 1e-12) ** (jax.nn.sigmoid(hyperparameter) / 2)


class Scale(NamedTuple):
    low: jax.Array  # Subtracted first, so that a constant becomes exactly zero.
    unit: jax.Array
    centre: jax.Array

    def apply(self, x: jax.Array) -> jax.Array:
        """`x` has rows, [..., N]."""
        low, unit, centre = (field[..., None] for field in self)
        return jnp.clip(_divide(x - low, unit) - centre, -_FARTHEST, _FARTHEST)

    def is_constant_at(self, x: jax.Array) -> jax.Array:
        """Whether all that it was fitted to equals `x`."""
        return ((self.unit == 0) & (self.low == x)).all()


def input_scale(summary: Summary, hyperparameter: jax.Array) -> Scale:
    """Makes the variances of all inputs add up to 1."""
    unit = summary.unit(hyperparameter)
    unit *= jnp.sqrt((summary.variance / unit**2).sum() + 1e-12)
    return Scale(summary.low, unit * summary.range, summary.mean / unit)


def reward_scale(summary: Summary, hyperparameter: jax.Array) -> Scale:
    unit = summary.unit(hyperparameter)
    return Scale(summary.low, unit * summary.range, summary.mean / unit)


def base_reward(rows: Rows) -> jax.Array:
    """What every step within an episode has paid at least, or cost at least.

    If nearly all have paid the same, the others do not count: one stray zero would erase it.
    """
    rewards, is_within = rows.data.rewards, (rows.data.filled > 0) & (rows.data.endings == 0)
    usual = rewards[(is_within & (rewards == rows.successors(rewards))).argmax()]
    is_usual = is_within & (rewards == usual)
    is_steady = is_usual.sum() >= _STEADY * is_within.sum()
    return jnp.clip(0.0, *rows.bounds(rewards, jnp.where(is_steady, is_usual, is_within)))


def is_early(endings: jax.Array, longest: jax.Array) -> jax.Array:
    """An episode as long as the longest may have met a time limit that nobody told of."""
    return (endings > 0) & (endings < longest)


def describe(rows: Rows, inputs: Summary, base_reward: jax.Array, early: jax.Array) -> jax.Array:
    """Statistics of about unit size that no order or scale of inputs and actions affects."""
    data = rows.data
    rewards = Summary.of(data.rewards - base_reward * early, rows)
    moves = _share(rows.successors(data.observations) - data.observations, inputs.range)
    movement, ends, early_ends = rows.mean(jnp.stack([(moves**2).sum(0), data.endings > 0, early]))
    variance = inputs.variance.sum() + 1e-6
    restlessness = movement / (2 * variance)  # 1 for independent contexts.
    two_valued = variance / ((inputs.mean * (1 - inputs.mean)).sum() + 1e-6)
    has_signal = rewards.range > 0
    return jnp.stack(
        [
            jnp.log(rows.count / 256) / 1.5,
            jnp.log(ends + 0.003) / 2 + 1.5,
            jnp.sign(base_reward * early_ends),
            2.0 * has_signal - 1,
            has_signal * (jnp.log(rewards.variance + 1e-3) / 1.5 + 2),
            has_signal * (2 * rewards.mean - 1),
            jnp.log(restlessness + 0.003) / 1.5 + 1,
            2 * two_valued - 1,
            jnp.log1p(jnp.minimum((inputs.range > 0).sum(), 32)) - 2,
        ]
    )


def _share(x: jax.Array, whole: jax.Array) -> jax.Array:
    return jnp.clip(_divide(x, whole[..., None]), -1, 1)


def _divide(x: jax.Array, unit: jax.Array) -> jax.Array:
    """Something that has been constant has no unit, and gives no gradient in place of a NaN."""
    has_unit = unit > _TINY
    return jnp.where(has_unit, x, jax.lax.stop_gradient(x)) / jnp.where(has_unit, unit, _TINY)
