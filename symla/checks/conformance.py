"""What the author of a plugin should assert: that it keeps the interface's promises."""

import tempfile
from pathlib import Path

import chex
import jax
import numpy as np

from symla import lifetime
from symla.agents.advisers import Counts
from symla.agents.base import Agent
from symla.agents.hybrid import Hybrid
from symla.agents.meta_rnn import MetaRNN
from symla.agents.uniform import Random
from symla.checks import trajectories
from symla.core import rng, specs
from symla.core.settings import Settings
from symla.core.spaces import PyTree, Spaces
from symla.environments.bandits.bernoulli import UniformBandit
from symla.environments.base import Environment
from symla.live.learner import Learner, load
from symla.optimizers.advice import offers_advice
from symla.optimizers.base import MetaOptimizer
from symla.optimizers.problem import Problem
from symla.optimizers.rehearsal import Rehearsal
from symla.training.experiment import Stage
from symla.training.generation import Generations


def assert_conforms(component: Settings) -> None:
    """Takes an instance of a registered architecture, environment or meta-optimiser."""
    rebuilt = specs.from_spec(specs.to_spec(component))
    if (rebuilt, hash(rebuilt)) != (component, hash(component)):
        raise AssertionError(f"its settings change when stored: {component} became {rebuilt}")
    if isinstance(component, Agent):
        _assert_agent_conforms(component)
    elif isinstance(component, Environment):
        _assert_environment_conforms(component)
    elif isinstance(component, MetaOptimizer):
        _assert_optimizer_conforms(component)
    else:
        raise AssertionError(f"{component!r} is no architecture, environment or meta-optimiser")


def _assert_agent_conforms(agent: Agent) -> None:
    spaces = Spaces(3, 2)
    params = trajectories.draw_params(agent, spaces)
    percepts = trajectories.draw_percepts(spaces)
    first = trajectories.birth(agent, spaces, params, np.uint32(0))
    _assert_plain_arrays(first, "its state")
    percept = jax.tree.map(lambda x: x[0], percepts)
    after = jax.eval_shape(lambda: agent.step(agent.prepare(params), first, percept, spaces))
    _assert_same_types(first, after[0], "its state")
    chex.assert_shape(after[1], spaces.policy_shape, custom_message="the policy")
    chex.assert_tree_all_finite(trajectories.unroll(agent, spaces, params, first, percepts)[1])
    with tempfile.TemporaryDirectory() as folder:
        Learner(agent, params, spaces).save(Path(folder, "learner.npz"))
        chex.assert_trees_all_equal(load(folder).params, params)


def _assert_environment_conforms(environment: Environment) -> None:
    agent, spaces, has_oracle = Random(), environment.spaces, offers_advice(environment)

    def step(life: lifetime.Life, time: jax.Array) -> PyTree:
        after, timestep = lifetime.advance(agent, environment, {}, life, time)
        _assert_same_types(life.world, after.world, "its state")
        chex.assert_shape(after.percept.observation, (spaces.inputs,))
        chex.assert_shape(after.percept.action, (spaces.outputs,))
        chex.assert_shape([timestep.reward, timestep.score, timestep.done], ())
        advice = environment.advise(life.task, life.world) if has_oracle else None
        return after, (after.percept, timestep.score, advice)

    def live(key: jax.Array) -> PyTree:
        life = lifetime.begin(agent, environment, {}, key)
        chex.assert_shape(life.percept.observation, (spaces.inputs,))
        return jax.lax.scan(step, life, jax.numpy.arange(60))[1]

    lives = jax.jit(lambda: jax.vmap(live)(jax.random.split(rng.key(0), 4)))()
    chex.assert_tree_all_finite(lives[:2])
    if has_oracle:
        _assert_advice_is_possible(np.asarray(lives[2].action)[lives[2].weight > 0], spaces)
    space, seen = environment.observation_space, np.asarray(lives[0].observation)
    low, high = (np.ravel(getattr(space, b, x)) for b, x in (("low", -np.inf), ("high", np.inf)))
    if (seen < low - 1e-5).any() or (seen > high + 1e-5).any():
        raise AssertionError(f"its observations leave {space}")


def _assert_advice_is_possible(advised: np.ndarray, spaces: Spaces) -> None:
    low, high = np.array(spaces.bounds or [(0, 1)]).T
    if not ((advised >= low - 1e-5) & (advised <= high + 1e-5)).all():
        raise AssertionError(
            "its advice is NaN, or leaves the bounds of an action or a probability"
        )
    if not spaces.continuous and not np.allclose(advised.sum(1), 1, atol=1e-4):
        raise AssertionError("the probabilities of its advice do not sum to 1")


class _Bowl(Problem):
    """Has its maximum where every parameter is 1."""

    def fitness(self, flat: jax.Array, key: jax.Array) -> jax.Array:
        return -((flat - 1) ** 2).mean()


def _assert_optimizer_conforms(optimizer: MetaOptimizer) -> None:
    population = 32 * optimizer.group_size
    stage = Stage((UniformBandit(),), MetaRNN(1), optimizer, population=population, lifetime=10)
    is_rehearsal = isinstance(optimizer, Rehearsal)
    if is_rehearsal:
        stage = stage.replace(agent=Hybrid((Counts(),)), population=1, lifetime=40)
    climbs = not (optimizer.needs_gradients or is_rehearsal)
    generations = Generations(stage)
    if climbs:
        generations.problem = _Bowl(**vars(stage.problem))
    first = state = generations.start()
    _assert_plain_arrays(first, "its state")
    for generation in range(30):
        state, _ = generations.advance(state, generation)
    _assert_same_types(first, state, "its state")
    before, after = (np.asarray(optimizer.params(s, stage.problem)) for s in (first, state))
    chex.assert_shape(after, (stage.problem.size,))
    if np.array_equal(before, after):
        raise AssertionError("it never changes the parameters")
    if climbs and ((after - 1) ** 2).sum() >= ((before - 1) ** 2).sum():
        raise AssertionError("it does not climb a quadratic bowl; fitness must be maximised")


def _assert_plain_arrays(tree: PyTree, what: str) -> None:
    if any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(tree)):
        raise AssertionError(f"{what} holds a random key, which cannot be stored; use rng.words")


def _assert_same_types(before: PyTree, after: PyTree, what: str) -> None:
    first, second = (jax.tree.map(lambda x: f"{x.dtype}{x.shape}", t) for t in (before, after))
    if first != second:
        raise AssertionError(f"{what} changes its shape or type: {first} became {second}")
