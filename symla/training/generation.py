"""One generation of the outer loop: ask, evaluate on every device, tell."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from symla import lifetime
from symla.core import rng
from symla.core.errors import SymlaError
from symla.core.spaces import PyTree
from symla.optimizers.base import MetaOptimizer, Outcome
from symla.optimizers.problem import Problem
from symla.runtime import compilation_cache, devices, memory, parallel
from symla.training.experiment import Stage


class Report(NamedTuple):
    fitness: float  # The mean over members with a finite one.
    best_fitness: float
    non_finite: int
    is_flat: bool  # No member did better than those it is compared with; nothing was updated.


class Diverged(SymlaError):
    """This generation cannot be used. The state before it is still good."""


class Generations:
    """Runs a stage. States stay on the host, so no device count shows in them.

    Random numbers depend on the seed, the stage's number and the generation alone.
    """

    def __init__(self, stage: Stage, seed: int = 0, number: int = 0) -> None:
        self.stage, self.problem, self.optimizer = stage, stage.problem, stage.optimizer
        self._path = (seed, number)
        compilation_cache.make_room()  # A search or a study runs many stages in one process.

    def start(self, params: PyTree | None = None) -> PyTree:
        """The optimiser's first state, from `params` or from a random initialisation."""
        compilation_cache.make_room()  # A run makes all its stages before it starts the first.
        return jax.device_get(_init(self.optimizer, self.problem, self._counters(0), params))

    def state_shapes(self) -> PyTree:
        return _init.eval_shape(self.optimizer, self.problem, self._counters(0), None)

    def params(self, state: PyTree) -> PyTree:
        return self.problem.unflatten(np.asarray(self.optimizer.params(state, self.problem)))

    def advance(self, state: PyTree, generation: int) -> tuple[PyTree, Report]:
        counters = self._counters(generation)
        outcomes = self.parallel_map((state, counters))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outcomes.gradient)):
            # A block shares its gradient, so find out whose it was that broke.
            alone = _parallel_map(self.optimizer, self.problem, self._groups, 1, devices.count())
            outcomes = (
                outcomes if self.parallel_map.indices.shape[-1] == 1 else alone((state, counters))
            )
        outcomes, report = _screen(outcomes)
        if report.is_flat:  # Skipped outright, since momentum would still move the parameters.
            return state, report
        result = _tell(self.optimizer, self.problem, state, counters, outcomes)
        state, is_finite = jax.device_get(result)
        if not is_finite:
            raise Diverged("The update made the parameters NaN or infinite. Lower the step size.")
        return state, report

    def on_one_device(self, state: PyTree, counters: jax.Array) -> PyTree:
        """A generation as one pure function, without the screening that the host does."""
        outcomes = self.parallel_map.on_device((state, counters), jnp.arange(self._groups)[None])
        outcomes = jax.tree.map(lambda x: x[0], outcomes)
        return _tell(self.optimizer, self.problem, state, counters, outcomes)[0]

    def check_memory(self) -> None:
        gradient = 4 * self.problem.size if self.optimizer.needs_gradients else 0
        job = "A generation"
        fix = "Lower EVALUATIONS, POPULATION, or the sizes of the agent or the environment."
        if gradient:
            fix += " With gradients, Stage.window counts too, or without one LIFETIME."
        needed = self._group_bytes + self._groups * (48 + gradient)
        memory.require(needed, job, fix)  # First, because the next shapes may be beyond tracing.
        state = self.state_shapes()
        ask = functools.partial(_ask, self.optimizer, self.problem)
        proposal, _ = jax.eval_shape(ask, state, self._counters(0))
        memory.require(needed + memory.tree_bytes((state, proposal)), job, fix)

    @functools.cached_property
    def parallel_map(self) -> parallel.ParallelMap:
        lives = self.optimizer.group_size * max(self.problem.lives)
        block = parallel.block_size(self._group_bytes, lives)
        return _parallel_map(self.optimizer, self.problem, self._groups, block, devices.count())

    @property
    def _groups(self) -> int:
        return self.problem.population // self.optimizer.group_size

    @property
    def _group_bytes(self) -> int:
        problem = self.problem
        lives = [
            count * lifetime.life_bytes(problem.agent, environment)
            for environment, count in zip(problem.environments, problem.lives, strict=True)
        ]
        life = max(lives)
        if self.optimizer.needs_gradients:
            life = sum(lives) * problem.steps_per_life
        return self.optimizer.group_size * (4 * problem.size + life)

    def _counters(self, generation: int) -> np.ndarray:
        # An argument instead of a constant, so that all seeds share one compiled program.
        return np.array([*self._path, generation], np.uint32)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _init(optimizer: MetaOptimizer, problem: Problem, counters: PyTree, params: PyTree) -> PyTree:
    key = rng.key(counters[0], rng.Stream.INITIALISATION, counters[1])
    params_key, optimizer_key = jax.random.split(key)
    if params is None:
        params = problem.agent.init_params(params_key, problem.environments[0].spaces)
    return optimizer.init(ravel_pytree(params)[0].astype(jnp.float32), optimizer_key, problem)


def _ask(optimizer: MetaOptimizer, problem: Problem, state: PyTree, counters: PyTree) -> PyTree:
    key = rng.key(counters[0], rng.Stream.TRAINING, counters[1], counters[2])
    ask_key, task_key = jax.random.split(key)
    return optimizer.ask(state, ask_key, problem), task_key


@functools.lru_cache(maxsize=16)
def _parallel_map(
    optimizer: MetaOptimizer, problem: Problem, groups: int, block: int, device_count: int
) -> parallel.ParallelMap:
    """Cached, so that other seeds need no tracing; `device_count` is only part of the key."""

    def work(shared: PyTree) -> Callable[[jax.Array], Outcome]:
        proposal, key = _ask(optimizer, problem, *shared)
        return lambda indices: optimizer.evaluate_block(proposal, indices, key, problem)

    return parallel.ParallelMap(work, groups, block, takes_blocks=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tell(
    optimizer: MetaOptimizer, problem: Problem, state: PyTree, counters: PyTree, outcomes: Outcome
) -> PyTree:
    proposal, _ = _ask(optimizer, problem, state, counters)
    state = optimizer.tell(state, proposal, outcomes, problem)
    return state, jnp.isfinite(optimizer.params(state, problem)).all()


def _screen(outcomes: Outcome) -> tuple[Outcome, Report]:
    """Gives members with a non-finite result the worst finite fitness, and no gradient."""
    is_sound = np.isfinite(outcomes.fitness)
    for leaf in jax.tree.leaves(outcomes.gradient):
        is_sound &= np.isfinite(leaf).reshape(len(leaf), -1).all(1, keepdims=True)
    if not is_sound.any():
        raise Diverged(
            "Every member's fitness was NaN or infinite, or its gradient was. Check the "
            "environment's observations, rewards and scores, or lower sigma and the learning rate."
        )
    finite = outcomes.fitness[is_sound]
    fitness: PyTree = np.where(is_sound, outcomes.fitness, finite.min())
    gradient = jax.tree.map(lambda x: np.where(is_sound.all(1), x.T, 0).T, outcomes.gradient)
    # A gradient can teach something even where all scores are equal.
    has_gradient = any(leaf.any() for leaf in jax.tree.leaves(gradient))
    compared = fitness if fitness.shape[1] > 1 else fitness.T
    report = Report(
        fitness=float(finite.mean(dtype=np.float64)),
        best_fitness=float(finite.max()),
        non_finite=int((~is_sound).sum()),
        is_flat=fitness.size > 1 and not has_gradient and bool((compared == compared[:, :1]).all()),
    )
    return outcomes._replace(fitness=fitness, gradient=gradient), report
