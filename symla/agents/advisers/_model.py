"""What a planner knows of a task: fitted models of its step, its reward and its terminations.

A point is a standardised observation and then an action, [A + B, N].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symla.agents.advisers import _replay
from symla.agents.advisers._replay import FARTHEST, Replay, Scale, mean
from symla.agents.least_squares import ridge
from symla.agents.least_squares.features import _wave

_MOST_PRODUCTS, _WAVES = 120, 112
_PENALTIES = (1e-3, 3e-2, 1.0, 30.0)
_CAUTION = 0.02  # The cost of a typical squared state or action, in deviations of the reward.


class Basis(NamedTuple):
    """Rows of projections. Features are a point, products of its entries, and waves in a few."""

    left: jax.Array
    right: jax.Array
    directions: jax.Array
    phases: jax.Array

    @classmethod
    def draw(cls, key: jax.Array, size: int) -> "Basis":
        keys = jax.random.split(key, 6)
        first, second = np.triu_indices(size)
        nearest = np.argsort(second - first, kind="stable")[: max(size, _MOST_PRODUCTS)]
        picks = jax.nn.one_hot(jax.random.permutation(keys[0], size), size, dtype=jnp.float32)
        count = _WAVES + -(1 + size + len(nearest)) % 16
        ranks = jax.random.uniform(keys[1], (count, size)).argsort(1)
        is_used = ranks < jax.random.randint(keys[2], (count, 1), 1, 4)
        rates = jnp.where(jax.random.bernoulli(keys[3], 0.5, (count, 1)), 0.7, 1.5) / (2 * np.pi)
        directions = jnp.float32(is_used * rates * jax.random.normal(keys[4], (count, size)))
        phases = jax.random.uniform(keys[5], (count, 1), jnp.float32)
        return cls(picks[first[nearest]], picks[second[nearest]], directions, phases)

    def features(self, points: jax.Array) -> jax.Array:
        soft = 4 * jnp.tanh(points / 4)
        waves = _wave(self.directions @ points + self.phases)
        products = (self.left @ soft) * (self.right @ soft)
        return jnp.concatenate(
            [jnp.full_like(points[:1], 3), points, 0.15 * products, 0.15 * waves]
        )

    def ending_features(self, states: jax.Array) -> jax.Array:
        left, right = (side[:, : len(states)] @ states for side in (self.left, self.right))
        features = jnp.concatenate([jnp.full_like(states[:1], 5), states, 0.5 * left * right])
        return jnp.pad(features, ((0, -len(features) % 16), (0, 0)))

    def permute(self, order: jax.Array) -> "Basis":
        return Basis(
            self.left[:, order], self.right[:, order], self.directions[:, order], self.phases
        )


class Model(NamedTuple):
    scale: Scale
    weights: jax.Array  # [A + 1, K], for the change of state and the reward.
    ending: jax.Array  # For the log odds that a state is terminal.
    price: jax.Array  # Of a termination. It is negative for a goal.
    reach: jax.Array  # [A], how far out states have been.
    curvature: jax.Array  # [A + B, A + B], the cost's mean Hessian, made positive definite.
    rewards: Scale


def predict(basis: Basis, model: Model, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next states, and the costs of those steps."""
    outputs, inputs = model.weights @ basis.features(points), len(model.reach)
    states = jnp.clip(points[:inputs] + outputs[:inputs], -FARTHEST, FARTHEST)
    danger = jnp.log1p(jax.nn.softplus(model.ending @ basis.ending_features(states)))
    unknown = (jnp.maximum(jnp.abs(states) - model.reach[:, None], 0) ** 2).sum(0)
    size = (states**2).mean(0) + (points[inputs:] ** 2).mean(0)
    return states, model.price * danger + unknown + _CAUTION * size - outputs[inputs]


def fit(basis: Basis, replay: Replay) -> Model:
    filled, ended = replay.filled, replay.terminated
    scale = Scale.of(replay.observations, filled)
    states, continued = scale.apply(replay.observations), replay.continued
    points = jnp.concatenate([states, replay.actions])
    features = basis.features(points)
    # Where every step is an episode, those steps are all that there is to learn the reward from.
    is_bandit = continued.sum() < 0.1 * filled.sum()
    counted, ended = jnp.where(is_bandit, filled, continued), ended * ~is_bandit
    rewards = Scale.of(replay.rewards, counted)
    rewards = rewards._replace(unit=rewards.unit + 0.02 * jnp.abs(rewards.centre))
    changes = scale.apply(replay.next_observations) - states
    targets = jnp.concatenate([changes, rewards.apply(replay.rewards)[None]])

    # Rows that fit badly, such as impacts, count for less.
    errors = _replay.regress(features, targets, counted, (0.1,)) @ features - targets
    misses = (errors**2 / (mean(targets**2, counted)[:, None] + 1e-9)).mean(0) + 1e-9
    trust = counted / (1 + misses / jnp.exp(mean(jnp.log(misses), counted)))
    weights = _replay.regress(features, targets, trust, _PENALTIES)

    # An episode's last observation is never shown, so the model's own stands in for it.
    following = jnp.clip(states + weights[:-1] @ features, -FARTHEST, FARTHEST)
    ending = _logistic(basis.ending_features(following), ended, filled * (ended.sum() > 0))
    loss = 3 * rewards.centre - (mean(replay.rewards, ended) - rewards.centre)
    price = jnp.clip(loss / jnp.maximum(rewards.unit, 1e-30), -10, 10) * (ended.sum() > 0)
    reach = jnp.abs(states * filled).max(1) + 0.3
    model = Model(scale, weights, ending, price, reach, jnp.zeros(()), rewards)

    sample = points[:, jnp.arange(32) * jnp.minimum(replay.steps, len(filled)) // 32]
    hessian = jax.hessian(lambda shift: predict(basis, model, sample + shift[:, None])[1].mean())
    values, vectors = jnp.linalg.eigh(hessian(jnp.zeros(len(points), jnp.float32)))
    return model._replace(curvature=(vectors * jnp.maximum(jnp.abs(values), 1e-3)) @ vectors.T)


def permute(model: Model, inputs: jax.Array, order: jax.Array) -> Model:
    """`order` is that of a point's entries."""

    def columns(weights: jax.Array, order: jax.Array) -> jax.Array:
        return weights.at[..., 1 : 1 + len(order)].set(weights[..., 1 + order])

    return model._replace(
        scale=model.scale.permute(inputs),
        weights=columns(model.weights, order)[jnp.append(inputs, len(inputs))],
        ending=columns(model.ending, inputs),
        reach=model.reach[inputs],
        curvature=model.curvature[order][:, order],
    )


def _logistic(features: jax.Array, labels: jax.Array, weights: jax.Array) -> jax.Array:
    """Newton's method, under a standard normal prior."""

    def improve(_: int, found: jax.Array) -> jax.Array:
        chances = jax.nn.sigmoid(found @ features)
        hessian = (features * (weights * chances * (1 - chances))) @ features.T
        hessian += (1 + 2e-6 * hessian.diagonal().max()) * np.eye(len(found), dtype=np.float32)
        gradient = features @ (weights * (chances - labels)) + found
        return found - ridge.solve(ridge.inverse_cholesky(hessian), gradient)

    rounds = jnp.where(weights.sum() > 0, 8, 0)
    return jax.lax.fori_loop(0, rounds, improve, jnp.zeros(len(features), jnp.float32))
