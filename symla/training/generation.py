"""One generation of the outer loop: ask, evaluate on every device, tell."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from symla import devices, memory, rng
from symla.errors import SymlaError
from symla.optimizers.base import Outcome
from symla.spaces import PyTree
from symla.training.experiment import Stage


class Report(NamedTuple):
    fitness: float  # The mean over members with a finite one.
    best_fitness: float
    non_finite: int
    is_flat: bool  # No member did better than those it is compared with; nothing was updated.


class Diverged(SymlaError):
    """This generation cannot be used. The state before it is still good."""


class Generations:
    """The compiled programs of a stage. States stay on the host, so no device count shows in them.

    Random numbers depend on the seed, the stage's number and the generation alone.
    """

    def __init__(self, stage: Stage, seed: int = 0, number: int = 0) -> None:
        self.stage, self.problem, self.optimizer = stage, stage.problem, stage.optimizer
        self._path = (seed, number)
        self._init = jax.jit(self._init_state)
        self._tell = jax.jit(self._update)

    def start(self, params: PyTree | None = None) -> PyTree:
        """The optimiser's first state, from `params` or from a random initialisation."""
        return jax.device_get(self._init(self._counters(0), params))

    def state_shapes(self) -> PyTree:
        return self._init.eval_shape(self._counters(0), None)

    def params(self, state: PyTree) -> PyTree:
        return self.problem.unflatten(np.asarray(self.optimizer.params(state, self.problem)))

    def advance(self, state: PyTree, generation: int) -> tuple[PyTree, Report]:
        counters = self._counters(generation)
        outcomes, report = _screen(self.spread((state, counters)))
        if report.is_flat:  # Skipped outright, since momentum would still move the parameters.
            return state, report
        state, is_finite = jax.device_get(self._tell(state, counters, outcomes))
        if not is_finite:
            raise Diverged("The update made the parameters NaN or infinite. Lower the step size.")
        return state, report

    def on_one_device(self, state: PyTree, counters: jax.Array) -> PyTree:
        """A generation as one pure function, without the screening that the host does."""
        groups = jnp.arange(self.problem.population // self.optimizer.group_size)
        outcomes = self.spread.on_device((state, counters), groups[None])
        return self._update(state, counters, jax.tree.map(lambda x: x[0], outcomes))[0]

    def check_memory(self) -> None:
        groups = self.problem.population // self.optimizer.group_size
        gradient = 4 * self.problem.size if self.optimizer.needs_gradients else 0
        job = "A generation"
        fix = "Lower EVALUATIONS, POPULATION, or the sizes of the agent or the environment."
        if gradient:
            fix += " With backpropagation through time, LIFETIME counts too."
        needed = self._group_bytes + groups * (48 + gradient)
        memory.require(needed, job, fix)  # First, because the next shapes may be beyond tracing.
        state = self.state_shapes()
        proposal = jax.eval_shape(lambda s: self._ask(s, self._counters(0))[0], state)
        memory.require(needed + memory.tree_bytes((state, proposal)), job, fix)

    @functools.cached_property
    def spread(self) -> devices.Spread:
        group = self.optimizer.group_size
        block = devices.block_size(self._group_bytes, group * self.problem.evaluations)
        return devices.Spread(self._evaluator, self.problem.population // group, block)

    @property
    def _group_bytes(self) -> int:
        problem = self.problem
        lives = [memory.life_bytes(problem.agent, e) for e in problem.environments]
        life = sum(lives) * problem.lifetime if self.optimizer.needs_gradients else max(lives)
        return self.optimizer.group_size * (4 * problem.size + problem.evaluations * life)

    def _counters(self, generation: int) -> np.ndarray:
        # An argument instead of a constant, so that all seeds share one compiled program.
        return np.array([*self._path, generation], np.uint32)

    def _init_state(self, counters: jax.Array, params: PyTree | None) -> PyTree:
        key = rng.key(counters[0], rng.Stream.INITIALISATION, counters[1])
        params_key, optimizer_key = jax.random.split(key)
        if params is None:
            params = self.problem.agent.init_params(params_key, self.problem.environments[0].spaces)
        flat = ravel_pytree(params)[0].astype(jnp.float32)
        return self.optimizer.init(flat, optimizer_key, self.problem)

    def _ask(self, state: PyTree, counters: PyTree) -> tuple[PyTree, jax.Array]:
        key = rng.key(counters[0], rng.Stream.TRAINING, counters[1], counters[2])
        ask_key, task_key = jax.random.split(key)
        return self.optimizer.ask(state, ask_key, self.problem), task_key

    def _evaluator(self, shared: PyTree) -> Callable[[jax.Array], Outcome]:
        proposal, key = self._ask(*shared)
        return lambda index: self.optimizer.evaluate(proposal, index, key, self.problem)

    def _update(self, state: PyTree, counters: jax.Array, outcomes: Outcome) -> PyTree:
        state = self.optimizer.tell(state, self._ask(state, counters)[0], outcomes, self.problem)
        return state, jnp.isfinite(self.optimizer.params(state, self.problem)).all()


def _screen(outcomes: Outcome) -> tuple[Outcome, Report]:
    """Gives members with a non-finite result the worst finite fitness, and no gradient."""
    is_sound = np.isfinite(outcomes.fitness)
    for leaf in jax.tree.leaves(outcomes.gradient):
        is_sound &= np.isfinite(leaf).reshape(len(leaf), -1).all(1, keepdims=True)
    if not is_sound.any():
        raise Diverged(
            "Every member's fitness was NaN or infinite. Check the environment's observations, "
            "rewards and scores, or lower sigma and the learning rate."
        )
    finite = outcomes.fitness[is_sound]
    fitness: PyTree = np.where(is_sound, outcomes.fitness, finite.min())
    gradient = jax.tree.map(lambda x: np.where(is_sound.all(1), x.T, 0).T, outcomes.gradient)
    compared = fitness if fitness.shape[1] > 1 else fitness.T
    report = Report(
        fitness=float(finite.mean(dtype=np.float64)),
        best_fitness=float(finite.max()),
        non_finite=int((~is_sound).sum()),
        is_flat=fitness.size > 1 and bool((compared == compared[:, :1]).all()),
    )
    return Outcome(fitness, gradient), report
