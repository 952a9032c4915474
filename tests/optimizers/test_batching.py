"""The quick ways to run many lives give what the plain way does."""

import chex
import jax
import numpy as np
import pytest

from symla import Stage, checks, lifetime
from symla.agents import MAML, LeastSquares, MetaRNN
from symla.core import rng
from symla.environments import CartPole, UniformBandit
from symla.optimizers import Imitation, Muon, cohort
from symla.optimizers.muon import as_matrices
from symla.training.generation import Generations

AGENT = MetaRNN(3)


def test_a_cohort_scores_as_its_lives_do_alone():
    environment, keys = CartPole(), jax.random.split(rng.key(0), 3)
    members = [checks.draw_params(AGENT, environment.spaces, seed) for seed in range(2)]
    members = jax.tree.map(lambda *leaves: np.stack(leaves), *members)

    def alone(params):
        return jax.vmap(lambda key: lifetime.total_score(AGENT, environment, params, key, 90))(keys)

    together = jax.vmap(lambda params: cohort.total_scores(AGENT, environment, params, keys, 90))
    scores = jax.jit(together)(members)
    np.testing.assert_array_equal(scores, jax.jit(jax.vmap(alone))(members))
    assert len(np.unique(scores)) > 1


@pytest.mark.parametrize("agent", [LeastSquares(4, 2, 4), MAML()], ids=["refits", "gradients"])
def test_rare_work_stays_behind_a_branch_in_a_cohort(agent):
    """With a clock for each life, `vmap` would turn the branch into a choice between results."""
    environment, keys = UniformBandit(), jax.random.split(rng.key(0), 2)
    params = jax.eval_shape(jax.vmap(lambda key: agent.init_params(key, environment.spaces)), keys)
    together = jax.vmap(lambda params: cohort.total_scores(agent, environment, params, keys, 9))
    assert " cond[" in str(jax.make_jaxpr(together)(params))


def test_a_block_shares_the_mean_of_its_members_gradients():
    stage = Stage([UniformBandit()], AGENT, Imitation(), population=2, lifetime=5, copies=[3])
    optimizer, problem, state = stage.optimizer, stage.problem, Generations(stage).start()
    assert problem.steps_per_generation == 2 * 3 * 5
    evaluate = jax.jit(lambda index: optimizer.evaluate(state, index, rng.key(0), problem))
    first, second = evaluate(0), evaluate(1)
    padded = np.int32([0, 1, 1])
    block = jax.jit(lambda: optimizer.evaluate_block(state, padded, rng.key(0), problem))()
    chex.assert_trees_all_close(block.fitness[:2], np.stack([first.fitness, second.fitness]))
    mean = (first.gradient + second.gradient) / 2
    chex.assert_trees_all_close(block.gradient[0], mean, atol=1e-6)
    assert not np.allclose(first.gradient, mean, atol=1e-4)


def test_muon_steps_about_as_far_along_weak_directions_as_along_strong_ones():
    gradients = as_matrices([np.diag(np.float32([20, 1])), np.float32([3, 4])])
    rule = Muon().transformation(np.float32(1))
    (matrix, row), _ = jax.jit(rule.update)(gradients, rule.init(gradients), gradients)
    assert (np.diag(matrix) < 0).all() and 0.5 < matrix[0, 0] / matrix[1, 1] < 2
    np.testing.assert_allclose(row / row[0, 0], [[1, 4 / 3]], rtol=1e-4)


def test_keys_that_are_split_apart_are_those_of_split():
    apart = [jax.random.key_data(key) for key in rng.split_apart(rng.key(3), 3)]
    np.testing.assert_array_equal(apart, jax.random.key_data(jax.random.split(rng.key(3), 3)))
