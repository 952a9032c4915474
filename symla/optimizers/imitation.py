"""Fits an agent by gradient descent to advice on each step of its own life."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from symla import lifetime
from symla.agents.base import Agent
from symla.environments.base import Environment
from symla.errors import SymlaError
from symla.optimizers.base import OPTIMIZERS, MetaOptimizer, Outcome
from symla.optimizers.problem import Problem
from symla.optimizers.schedules import Schedule, value_at
from symla.settings import Positive
from symla.spaces import Percept, PyTree, Spaces


class ImitationState(NamedTuple):
    params: jax.Array
    moments: PyTree
    updates: jax.Array


@OPTIMIZERS.register
class Imitation(MetaOptimizer):
    """Minimises the cross-entropy to a teacher's policy, or to the best action in hindsight.

    A teacher is shown the agent's life, and runs with its initial parameters. Without one, the
    advice is whichever action scores the most in that one step. The reported fitness is still the
    agent's score. Actions must be discrete, and memory grows with the lifetime.
    """

    needs_gradients = True

    teacher: Agent | None = None
    learning_rate: Positive | Schedule = 0.003
    max_gradient_norm: Positive = 1.0

    def check_problem(self, problem: Problem) -> None:
        for environment in problem.environments:
            if self.teacher is not None:
                self.teacher.check_spaces(environment.spaces)
            if environment.spaces.continuous:
                raise SymlaError(
                    f"Imitation needs discrete actions, and {environment.label} has continuous "
                    "ones. Leave it to a later stage with another meta-optimiser."
                )

    def init(self, params: jax.Array, key: jax.Array, problem: Problem) -> ImitationState:
        updates = jnp.zeros((), jnp.int32)
        return ImitationState(params, self._adam(updates).init(params), updates)

    def params(self, state: ImitationState, problem: Problem) -> jax.Array:
        return state.params

    def ask(self, state: ImitationState, key: jax.Array, problem: Problem) -> jax.Array:
        return state.params

    def evaluate(
        self, proposal: jax.Array, index: jax.Array, key: jax.Array, problem: Problem
    ) -> Outcome:
        keys = problem.lifetime_keys(jax.random.fold_in(key, index))

        def loss_and_fitness(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
            live = jax.vmap(self._live, (None, None, None, 0))
            parts = zip(problem.environments, problem.shares, keys, strict=True)
            means = [share * live(flat, problem, where, k).mean(0) for where, share, k in parts]
            loss, fitness = jnp.stack(means).sum(0)
            return loss, fitness

        gradient, fitness = jax.grad(loss_and_fitness, has_aux=True)(proposal)
        return Outcome(fitness[None], gradient)

    def tell(
        self, state: ImitationState, proposal: PyTree, outcomes: Outcome, problem: Problem
    ) -> ImitationState:
        adam = self._adam(state.updates)
        change, moments = adam.update(outcomes.gradient.mean(0), state.moments)
        return ImitationState(state.params + change, moments, state.updates + 1)

    def _live(
        self, flat: jax.Array, problem: Problem, environment: Environment, key: jax.Array
    ) -> jax.Array:
        """One lifetime's loss and total score, [2]."""
        agent = problem.agent
        weights = agent.prepare(problem.unflatten(flat))
        life_key, advice_key = jax.random.split(key)

        def step(life: lifetime.Life, time: jax.Array) -> tuple[lifetime.Life, PyTree]:
            after, moment = lifetime.advance(agent, environment, weights, life, time)
            return after, (life.world, life.percept, moment)

        birth = lifetime.begin(agent, environment, weights, life_key)
        _, (worlds, percepts, moments) = jax.lax.scan(step, birth, jnp.arange(problem.lifetime))
        if self.teacher is None:
            advice = _best_actions(environment, birth.task, worlds, problem.lifetime, advice_key)
        else:
            advice = _teach(self.teacher, environment.spaces, percepts, advice_key)
        losses = optax.softmax_cross_entropy(moments.policy, jax.lax.stop_gradient(advice))
        return jnp.stack([losses.mean(), moments.score.sum()])

    def _adam(self, updates: jax.Array) -> optax.GradientTransformation:
        clip = optax.clip_by_global_norm(self.max_gradient_norm)
        return optax.chain(clip, optax.adam(value_at(self.learning_rate, updates)))


def _teach(teacher: Agent, spaces: Spaces, percepts: Percept, key: jax.Array) -> jax.Array:
    """The teacher's probabilities, [T, B]."""
    params_key, state_key = jax.random.split(key)
    weights = teacher.prepare(teacher.init_params(params_key, spaces))
    first = teacher.init_state(weights, state_key, spaces)
    _, policies = jax.lax.scan(lambda s, p: teacher.step(weights, s, p, spaces), first, percepts)
    return jax.nn.softmax(policies)


def _best_actions(
    environment: Environment, task: PyTree, worlds: PyTree, steps: int, key: jax.Array
) -> jax.Array:
    """Equal probabilities, [T, B], for the actions whose step would have scored the most."""

    def score(world: PyTree, action: jax.Array, key: jax.Array) -> jax.Array:
        _, step = environment.step(task, world, action, key)
        return jnp.asarray(step.effective_score, jnp.float32)

    of_each_action = jax.vmap(score, (None, 0, None))
    scores = jax.vmap(of_each_action, (0, None, 0))(
        worlds, jnp.arange(environment.spaces.outputs), jax.random.split(key, steps)
    )
    is_best = scores == scores.max(1, keepdims=True)
    return is_best / is_best.sum(1, keepdims=True)
