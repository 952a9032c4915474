import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from symla import Spaces, SymlaError, checks
from symla.agents import InputScaling, RidgeSymLA
from symla.agents.symla import _ridge_memory
from symla.agents.symla._random_layer import RandomLayer
from symla.checks import trajectories
from symla.core.spaces import Percept

SPACES = Spaces(3, 2)
SCALED = InputScaling(normalize_observations=True, normalize_rewards=True, center_rewards=False)
AGENT = RidgeSymLA(8, 4, 1, scaling=SCALED, heads=8, readout_size=4, ridge_heads=2, keys=16)


def test_a_head_at_its_first_rate_solves_the_regression_of_each_action():
    random = np.random.default_rng(0)
    keys, taken = np.float32(random.normal(size=(31, 5))), random.integers(2, size=30)
    targets = np.float32(random.uniform(-1, 1, 30))
    terms = np.zeros((5, 12), np.float32)
    terms[0, 0], terms[4, 1] = 1, -30  # The target is the first feature, and nothing echoes.

    def write(state, row):
        key, action, target = row
        columns = jnp.array([[8 * jnp.arctanh(target / 8)] * 2, [1, 1]])
        return _ridge_memory.step(terms, state, key, columns, jax.nn.one_hot(action, 2), 0.0)

    first = _ridge_memory.RidgeState.empty(1, 2, 5, False).asked(keys[0])
    value, doubt = jax.lax.scan(write, first, (keys[1:], taken, targets))[1][-1]
    for action in range(2):
        rows, own = keys[:-1][taken == action], targets[taken == action]
        solved = np.linalg.solve(rows.T @ rows + np.eye(5) / 4, keys[-1])
        assert value[action] == pytest.approx(solved @ rows.T @ own, abs=0.01)
        assert doubt[action] == pytest.approx((solved @ keys[-1] / 4) ** 0.5, rel=0.05)


def test_a_change_echoes_to_the_earlier_keys_of_its_episode_alone():
    terms = np.zeros((5, 12), np.float32)
    terms[0, 0], terms[4, 1] = 1, 30
    keys = np.eye(5, dtype=np.float32)
    state = _ridge_memory.RidgeState.empty(1, 2, 5, False).asked(keys[0])
    for key, action, target, done in zip(
        keys[1:], [0, 1, 0, 1], [0, 0, 0, 1], [1, 0, 0, 0], strict=True
    ):
        columns, taken = np.float32([[target] * 2, [1, 1]]), jax.nn.one_hot(action, 2)
        state, _ = _ridge_memory.step(terms, state, key, columns, taken, done)
    expected = 0.8 * np.array([[0, 0, 0.7, 0, 0], [0, 0.49, 0, 1, 0]])
    np.testing.assert_allclose(state.weights[0], expected, atol=0.01)


def test_a_head_that_writes_as_hard_as_it_can_does_not_overshoot_more_and_more():
    terms = np.zeros((5, 12), np.float32)
    terms[0, 0], terms[3:, 1] = 1, 30
    random = np.random.default_rng(0)
    keys = np.float32(np.cumsum(0.05 * random.normal(size=(500, 8)), 0) + 1)

    def write(state, row):
        return _ridge_memory.step(terms, state, row[0], jnp.array([[row[1]], [1]]), None, 0.0)

    first = _ridge_memory.RidgeState.empty(1, 1, 8, True).asked(keys[0])
    reads = jax.lax.scan(write, first, (keys, np.float32(random.uniform(-1, 1, 500))))[1]
    assert 0.5 < np.abs(reads[:, 0]).max() < 4


def test_a_rare_indicator_has_the_unit_of_a_common_one():
    lit = np.float32(np.random.default_rng(0).random((2000, 2)) < [0.02, 0.5])
    first = RandomLayer.draw(jax.random.key(0), 2, 4)
    np.testing.assert_allclose(jax.lax.scan(RandomLayer.apply, first, lit)[0].unit, 0.5, atol=0.05)


def policies(agent, percepts):
    params = checks.draw_params(AGENT, SPACES)
    first = trajectories.birth(agent, SPACES, params, np.uint32(0))
    return trajectories.unroll(agent, SPACES, params, first, percepts)[1]


def test_neither_units_nor_the_kernel_change_the_policy():
    percepts = trajectories.draw_percepts(SPACES)
    rescaled = percepts._replace(
        observation=percepts.observation * np.float32([1e3, 1, 0.1]), reward=percepts.reward * 50
    )
    plain = policies(AGENT, percepts)
    chex.assert_trees_all_close(plain, policies(AGENT, rescaled), atol=1e-3)
    chex.assert_trees_all_close(plain, policies(AGENT.in_pure_jax(), percepts), atol=1e-4)
    assert np.ptp(jax.nn.softmax(plain)[:, 0]) > 0.02


def test_a_layer_of_nothing_but_the_constant_is_refused():
    with pytest.raises(SymlaError, match="keys must be at least 2"):
        RidgeSymLA(keys=1)


def test_a_subclass_with_its_own_step_still_finds_the_layers_parameters():
    class Louder(RidgeSymLA):
        def step(self, params, *others):
            layer = params["layer"] | {"output": 2 * params["layer"]["output"]}
            return super().step(params | {"layer": layer}, *others)

    agent = Louder(8, 4, 1, heads=8, readout_size=16, ridge_heads=2, keys=16)
    params, key = checks.draw_params(agent, SPACES), jax.random.key(0)
    state = agent.init_state(params, key, SPACES)
    percept = Percept(jnp.ones(3), jnp.zeros(2), jnp.float32(0), jnp.float32(0))
    step = jax.jit(lambda params: agent.step(params, state, percept, SPACES)[1])
    np.testing.assert_allclose(step(agent.prepare(params)), step(params), atol=1e-3)
