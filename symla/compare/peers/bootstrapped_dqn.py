"""Bootstrapped DQN with randomised priors, in the form that bsuite reports on.

Each member of an ensemble adds a fixed random network to its own, has its own target network, and
learns from its share of one replay buffer. One member, drawn anew for each episode, acts.
"""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from symla.compare.peers.units import CLIP, Inputs, Normalised
from symla.compare.tasks import Env
from symla.core.spaces import PyTree

_WIDTH = 50
_ADAM = optax.scale_by_adam()


class _Ensemble(NamedTuple):
    online: PyTree
    target: PyTree
    prior: PyTree
    moments: PyTree


class _Batch(NamedTuple):
    observations: np.ndarray  # [N, 2, A], before and after.
    actions: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray
    masks: np.ndarray  # [N, members]
    allowed: np.ndarray  # [N, actions], after.


def train(
    env: Env,
    seed: int,
    steps: int,
    inputs: Inputs,
    learning_rate: float,
    ensemble: int,
    batch_size: int,
    prior_scale: float,
    discount: float,
    target_period: int,
    mask_probability: float,
    epsilon: float,
) -> None:
    env, random = Normalised(env, "raw"), np.random.default_rng(seed)
    observation, actions = env.reset(seed=seed)[0], int(env.action_space.n)  # type: ignore[attr-defined]
    state = _init(np.uint32(seed), ensemble, len(observation), actions)
    replay = _Batch(
        observations=np.zeros((steps, 2, len(observation)), np.float32),
        actions=np.zeros(steps, np.int32),
        rewards=np.zeros(steps, np.float32),
        discounts=np.zeros(steps, np.float32),
        masks=random.random((steps, ensemble)) < mask_probability,
        allowed=np.ones((steps, actions), bool),
    )
    # The buffer is raw, so that all of it is seen in today's units.
    total, squares, peak = np.zeros((3, len(observation)))
    member, reward_peak = random.integers(ensemble), 1e-30

    def scaled(x: np.ndarray, count: int) -> np.ndarray:
        if inputs == "peak":
            return (x / np.maximum(peak, 1e-30)).astype(np.float32)
        spread = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 1e-12))
        return np.clip((x - total / count) / spread, -CLIP, CLIP).astype(np.float32)

    for time in range(steps):
        total, squares = total + observation, squares + np.square(observation, dtype=np.float64)
        peak = np.maximum(peak, np.abs(observation))
        values = _values(state, scaled(observation, time + 1), prior_scale)
        action = int(np.where(env.allowed, np.asarray(values)[member], -np.inf).argmax())
        if random.random() < epsilon:
            action = int(np.flatnonzero(env.allowed)[random.integers(env.allowed.sum())])
        after, reward, terminated, truncated, _ = env.step(action)
        replay.observations[time], replay.actions[time] = (observation, after), action
        replay.rewards[time], replay.discounts[time] = reward, discount * (not terminated)
        replay.allowed[time] = env.allowed
        reward_peak, observation = max(reward_peak, abs(float(reward))), after

        rows = random.integers(time + 1, size=batch_size)
        batch = _Batch(*(column[rows] for column in replay))
        batch = batch._replace(
            observations=scaled(batch.observations, time + 1), rewards=batch.rewards / reward_peak
        )
        state = _update(state, batch, learning_rate, prior_scale, time % target_period == 0)
        if terminated or truncated:
            observation, member = env.reset()[0], random.integers(ensemble)


def _network(actions: int) -> nn.Module:
    return nn.Sequential([nn.Dense(_WIDTH), nn.relu, nn.Dense(_WIDTH), nn.relu, nn.Dense(actions)])


def _apply(members: PyTree, x: jax.Array) -> jax.Array:
    actions = members["params"]["layers_4"]["bias"].shape[-1]
    return jax.vmap(_network(actions).apply, (0, None))(members, x)  # type: ignore[return-value]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _init(seed: jax.Array, members: int, inputs: int, actions: int) -> _Ensemble:
    online, prior = (
        jax.vmap(_network(actions).init, (0, None))(keys, jnp.zeros(inputs, jnp.float32))
        for keys in jax.random.split(jax.random.key(seed), (2, members))
    )
    return _Ensemble(online, jax.tree.map(jnp.copy, online), prior, _ADAM.init(online))


@jax.jit
def _values(state: _Ensemble, observation: jax.Array, prior_scale: float) -> jax.Array:
    return _apply(state.online, observation) + prior_scale * _apply(state.prior, observation)


@functools.partial(jax.jit, donate_argnums=0)
def _update(
    state: _Ensemble, batch: _Batch, learning_rate: float, prior_scale: float, syncs: bool
) -> _Ensemble:
    before, after = jnp.unstack(batch.observations, axis=1)
    following = _apply(state.target, after) + prior_scale * _apply(state.prior, after)
    targets = batch.rewards + batch.discounts * jnp.where(batch.allowed, following, -jnp.inf).max(
        -1
    )
    priors = prior_scale * _apply(state.prior, before)

    def loss(online: PyTree) -> jax.Array:
        values = _apply(online, before) + priors
        taken = (values * jax.nn.one_hot(batch.actions, values.shape[-1], dtype=values.dtype)).sum(
            -1
        )
        return (batch.masks.T * (taken - targets) ** 2).mean(1).sum()

    direction, moments = _ADAM.update(jax.grad(loss)(state.online), state.moments)
    online = jax.tree.map(lambda x, step: x - learning_rate * step, state.online, direction)
    target = jax.tree.map(functools.partial(jnp.where, syncs), online, state.target)
    return _Ensemble(online, target, state.prior, moments)
