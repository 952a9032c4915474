"""Advantage actor-critic with backpropagation through the lifetime, as RL^2 was trained."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from symla import actions, lifetime
from symla.environments.base import Environment
from symla.optimizers.base import OPTIMIZERS, MetaOptimizer, Outcome
from symla.optimizers.problem import Problem
from symla.optimizers.schedules import Schedule, value_at
from symla.settings import Count, Fraction, NonNegative, Positive
from symla.spaces import PyTree


class Trainable(NamedTuple):
    actor: jax.Array  # The agent's flat parameters.
    critic: PyTree


class ActorCriticState(NamedTuple):
    trainable: Trainable
    moments: PyTree
    updates: jax.Array


@OPTIMIZERS.register
class ActorCritic(MetaOptimizer):
    """Policy gradients through time. A member is a batch of lifetimes of the same parameters.

    The critic is needed only in training. It reads the time and the agent's summary of its
    state. Memory grows with the lifetime.
    """

    needs_gradients = True

    learning_rate: Positive | Schedule = 0.003
    discount: Fraction = 0.9
    trace_decay: Fraction = 0.9  # The lambda of generalised advantage estimation.
    entropy_bonus: NonNegative | Schedule = 0.01
    critic_weight: NonNegative = 0.05
    critic_size: Count = 32
    max_gradient_norm: Positive = 1.0

    def init(self, params: jax.Array, key: jax.Array, problem: Problem) -> ActorCriticState:
        agent, spaces = problem.agent, problem.environments[0].spaces
        memory = agent.init_state(agent.prepare(problem.unflatten(params)), key, spaces)
        features = jnp.zeros(len(agent.summarise(memory)) + 1)
        trainable = Trainable(params, self._critic().init(key, features))
        updates = jnp.zeros((), jnp.int32)
        return ActorCriticState(trainable, self._adam(updates).init(trainable), updates)

    def params(self, state: ActorCriticState, problem: Problem) -> jax.Array:
        return state.trainable.actor

    def ask(self, state: ActorCriticState, key: jax.Array, problem: Problem) -> ActorCriticState:
        return state

    def evaluate(
        self, proposal: ActorCriticState, index: jax.Array, key: jax.Array, problem: Problem
    ) -> Outcome:
        bonus = value_at(self.entropy_bonus, proposal.updates)
        keys = problem.lifetime_keys(jax.random.fold_in(key, index))

        def loss_and_fitness(trainable: Trainable) -> tuple[jax.Array, jax.Array]:
            live = jax.vmap(self._live, (None, None, None, None, 0))
            loss, fitness = sum(
                share * live(trainable, bonus, problem, environment, keys[i]).mean(0)
                for i, (environment, share) in enumerate(
                    zip(problem.environments, problem.shares, strict=True)
                )
            ) + jnp.zeros(2)
            return loss, fitness

        gradient, fitness = jax.grad(loss_and_fitness, has_aux=True)(proposal.trainable)
        return Outcome(fitness[None], gradient)

    def tell(
        self, state: ActorCriticState, proposal: PyTree, outcomes: Outcome, problem: Problem
    ) -> ActorCriticState:
        gradient = jax.tree.map(lambda leaf: leaf.mean(0), outcomes.gradient)
        change, moments = self._adam(state.updates).update(gradient, state.moments)
        trainable: PyTree = optax.apply_updates(state.trainable, change)
        return ActorCriticState(trainable, moments, state.updates + 1)

    def _live(
        self,
        trainable: Trainable,
        bonus: jax.Array,
        problem: Problem,
        environment: Environment,
        key: jax.Array,
    ) -> jax.Array:
        """One lifetime's loss and total score, [2]."""
        agent, spaces = problem.agent, environment.spaces
        weights = agent.prepare(problem.unflatten(trainable.actor))

        def step(life: lifetime.Life, time: jax.Array) -> tuple[lifetime.Life, PyTree]:
            life, moment = lifetime.advance(agent, environment, weights, life, time)
            return life, (moment, jnp.append(agent.summarise(life.memory), time / problem.lifetime))

        birth = lifetime.begin(agent, environment, weights, key)
        _, (moments, features) = jax.lax.scan(step, birth, jnp.arange(problem.lifetime))
        # No action changes the best score, so subtracting it only removes noise.
        best = environment.best_score(birth.task)
        gains = moments.score if best is None else moments.score - best
        values = jnp.asarray(self._critic().apply(trainable.critic, features))[:, 0]
        advantages = jax.lax.stop_gradient(self.advantages(gains, values))

        log_probabilities = jax.vmap(actions.log_probability, (0, 0, None))(
            moments.policy, moments.action, spaces
        )
        entropies = jax.vmap(actions.entropy, (0, None))(moments.policy, spaces)
        errors = values - jax.lax.stop_gradient(values + advantages)
        losses = self.critic_weight * errors**2 - advantages * log_probabilities - bonus * entropies
        return jnp.stack([losses.mean(), moments.score.sum()])

    def advantages(self, gains: jax.Array, values: jax.Array) -> jax.Array:
        """[T] each. Credit crosses episode ends, since learning in one pays off in the next."""
        surprises = gains + self.discount * jnp.append(values[1:], 0.0) - values

        def back_up(later: jax.Array, surprise: jax.Array) -> tuple[jax.Array, jax.Array]:
            advantage = surprise + self.discount * self.trace_decay * later
            return advantage, advantage

        return jax.lax.scan(back_up, jnp.zeros(()), surprises, reverse=True)[1]

    def _critic(self) -> nn.Module:
        head = nn.Dense(1, kernel_init=nn.initializers.zeros)
        return nn.Sequential([nn.Dense(self.critic_size), nn.tanh, head])

    def _adam(self, updates: jax.Array) -> optax.GradientTransformation:
        clip = optax.clip_by_global_norm(self.max_gradient_norm)
        return optax.chain(clip, optax.adam(value_at(self.learning_rate, updates)))
