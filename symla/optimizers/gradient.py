"""What the meta-optimisers that backpropagate through time have in common."""

import abc
import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from symla import lifetime
from symla.core.spaces import PyTree
from symla.environments.base import Environment
from symla.optimizers import pool
from symla.optimizers._gradient_state import GradientState, Trained, typed, with_changes
from symla.optimizers.base import MetaOptimizer
from symla.optimizers.cohort import flat_vmap
from symla.optimizers.muon import Muon, as_matrices
from symla.optimizers.problem import Problem
from symla.optimizers.schedules import Schedule, value_at


class GradientOutcome(NamedTuple):
    """An `Outcome`, with the lives that the next generation goes on with."""

    fitness: jax.Array
    gradient: PyTree
    lives: tuple[pool.Slot, ...] | None


class Window(NamedTuple):
    """One life's part in a generation."""

    loss: jax.Array
    score: jax.Array
    after: pool.Slot


class GradientOptimizer(MetaOptimizer):
    """Clipped Adam or Muon on a loss over lives. A member is a batch of lives."""

    needs_gradients = True
    keeps_lives = True

    if TYPE_CHECKING:  # Settings of the subclasses, which choose their order.

        @property
        def learning_rate(self) -> float | Schedule: ...
        @property
        def max_gradient_norm(self) -> float: ...
        @property
        def beta2(self) -> float: ...
        @property
        def muon(self) -> Muon | None: ...

    @abc.abstractmethod
    def live(
        self,
        state: PyTree,
        weights: PyTree,
        problem: Problem,
        environment: Environment,
        slot: pool.Slot,
        key: jax.Array,
    ) -> Window:
        """Takes `problem.steps_per_life` steps of the life in `slot`."""

    def begin(
        self, weights: PyTree, problem: Problem, environment: Environment, key: jax.Array
    ) -> pool.Slot:
        life = lifetime.begin(problem.agent, environment, weights, key)
        return pool.Slot(life, None, jnp.int32(0), jnp.int32(problem.lifetime))

    def ask(self, state: PyTree, key: jax.Array, problem: Problem) -> PyTree:
        return state

    def evaluate(self, proposal: PyTree, index: jax.Array, key: jax.Array, problem: Problem) -> Any:
        outcomes = self._evaluate_together(proposal, jnp.asarray(index)[None], key, problem)
        return jax.tree.map(lambda x: x[0], outcomes)

    def evaluate_block(
        self, proposal: PyTree, indices: jax.Array, key: jax.Array, problem: Problem
    ) -> Any:
        if type(self).evaluate is not GradientOptimizer.evaluate:
            return super().evaluate_block(proposal, indices, key, problem)
        return self._evaluate_together(proposal, indices, key, problem)

    def tell(self, state: PyTree, proposal: PyTree, outcomes: Any, problem: Problem) -> PyTree:
        before, gradient = typed(state), jax.tree.map(lambda leaf: leaf.mean(0), outcomes.gradient)
        change, moments = self._rule(before.updates).update(
            self._arrange(gradient, problem),
            before.moments,
            self._arrange(before.trainable, problem),
        )
        if self.muon is not None:
            change = ravel_pytree(before.trainable)[1](ravel_pytree(change)[0])
        lives = outcomes.lives if problem.window else None
        if problem.renewal:
            goes_on = (before.updates + 1) % problem.renewal > 0
            lives = jax.tree.map(lambda x: jnp.where(goes_on, x, jnp.zeros_like(x)), lives)
        return with_changes(
            state,
            trainable=optax.apply_updates(before.trainable, change),
            moments=moments,
            updates=before.updates + 1,
            lives=lives,
        )

    def first_state(self, kind: Any, trainable: PyTree, key: jax.Array, problem: Problem) -> Any:
        """For a subclass that has a named tuple of its own, as was once the way."""
        state: Any = self._initial_state(trainable, key, problem, kind._fields[0])
        return state if problem.window else kind(*state)

    def _initial_state(
        self, trainable: Trained, key: jax.Array, problem: Problem, stored_as: str = "trainable"
    ) -> GradientState[Trained]:
        updates = jnp.zeros((), jnp.int32)
        moments = self._rule(updates).init(self._arrange(trainable, problem))
        state = GradientState(trainable, moments, updates, stored_as=stored_as)
        if not problem.window:
            return state

        def newborns() -> tuple[pool.Slot, ...]:
            weights = problem.agent.prepare(problem.unflatten(self.params(state, problem)))
            slots = (self.begin(weights, problem, e, key) for e in problem.environments)
            return tuple(slot.for_storage() for slot in slots)

        def unfilled(slot: pool.Slot, count: int) -> pool.Slot:
            shape = (problem.population, count)
            return jax.tree.map(lambda x: jnp.zeros(shape + x.shape, x.dtype), slot)

        lives = tuple(map(unfilled, jax.eval_shape(newborns), problem.lives))
        return dataclasses.replace(state, lives=lives)

    def _evaluate_together(
        self, proposal: PyTree, members: jax.Array, key: jax.Array, problem: Problem
    ) -> GradientOutcome:
        """Each member gets the mean gradient of all, which costs less than one for each."""
        keys = jax.vmap(lambda member: problem.lifetime_keys(jax.random.fold_in(key, member)))(
            members
        )
        before = typed(proposal)
        pools = before.lives or [None] * len(problem.lives)
        stored = jax.tree.map(lambda x: x[members], pools)
        counts = jnp.diff(members, prepend=-1) != 0  # Padding repeats the last member.

        def loss_and_rest(trainable: PyTree) -> tuple[jax.Array, PyTree]:
            state = with_changes(proposal, trainable=trainable)
            weights = problem.agent.prepare(problem.unflatten(self.params(state, problem)))
            windows = []
            for index, n in enumerate(problem.lives):
                run_window = functools.partial(
                    self._run_window, state, weights, problem, problem.environments[index]
                )
                numbers = members[:, None] * n + jnp.arange(n)
                windows.append(flat_vmap(run_window, stored[index], numbers, keys[:, index, :n]))
            means = jnp.array([[window.loss.mean(1), window.score.mean(1)] for window in windows])
            losses, fitness = (jnp.array(problem.shares)[:, None, None] * means).sum(0)
            lives = tuple(window.after.for_storage() for window in windows)
            return losses.mean(where=counts), (fitness[:, None], lives if problem.window else None)

        gradient, (fitness, lives) = jax.grad(loss_and_rest, has_aux=True)(before.trainable)
        copies = jax.tree.map(lambda x: jax.lax.broadcast(x, members.shape), gradient)
        return GradientOutcome(fitness, copies, lives)

    def _run_window(
        self,
        state: PyTree,
        weights: PyTree,
        problem: Problem,
        environment: Environment,
        stored: pool.Slot | None,
        number: jax.Array,
        key: jax.Array,
    ) -> Window:
        slot = self.begin(weights, problem, environment, key)
        if stored is not None:
            slot = pool.resume(stored, slot, number, problem)
        window = self.live(state, weights, problem, environment, slot, key)
        return window._replace(after=window.after._replace(age=slot.age + problem.steps_per_life))

    def _rule(self, updates: jax.Array) -> optax.GradientTransformation:
        rate = value_at(self.learning_rate, updates)
        rule = self.muon.transformation(rate) if self.muon else optax.adam(rate, b2=self.beta2)
        return optax.chain(optax.clip_by_global_norm(self.max_gradient_norm), rule)

    def _arrange(self, trainable: PyTree, problem: Problem) -> PyTree:
        """As the step rule takes it."""
        if self.muon is None:
            return trainable
        flat, *others = jax.tree.leaves(trainable)
        return as_matrices([problem.unflatten(flat), others])
