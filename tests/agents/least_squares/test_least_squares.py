import jax
import numpy as np
import pytest

from symla import Spaces, SymlaError, checks
from symla.agents import LeastSquares
from symla.agents.least_squares import forgetting, ridge, units
from symla.agents.least_squares.experience import Experience, Rows
from symla.checks import trajectories
from symla.core import rng

SMALL, SPACES = LeastSquares(features=16, segments=3, interval=4), Spaces(3, 2)


def live(percepts, agent=SMALL):
    params = jax.jit(lambda: agent.init_params(rng.key(0), SPACES))()
    first = trajectories.birth(agent, SPACES, params, np.uint32(0))
    return jax.device_get(trajectories.unroll(agent, SPACES, params, first, percepts))


@pytest.mark.parametrize("size", [48, 5])
def test_the_inverse_cholesky_factor_is_numpys(size):
    rows = np.random.default_rng(0).normal(size=(2 * size, size))
    gram = rows.T @ rows
    expected = np.linalg.inv(np.linalg.cholesky(gram))
    np.testing.assert_allclose(jax.jit(ridge.inverse_cholesky)(gram), expected, atol=1e-5)


def test_adding_rows_one_by_one_gives_the_weighted_ridge_solution():
    random = np.random.default_rng(0)
    rows, targets, shares = random.normal(size=(9, 4)), random.normal(size=(9, 2)), random.random(9)
    root, weights, add_row = np.eye(4), np.zeros((2, 4)), jax.jit(ridge.add_row)
    for row, target, share in zip(rows, targets, shares, strict=True):
        root, weights = add_row(root, weights, root @ row, target - weights @ row, share)
    weighted = rows.T * shares
    expected = np.linalg.solve(weighted @ rows + np.eye(4), weighted @ targets)
    np.testing.assert_allclose(weights.T, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("rewards", "base_reward"),
    [([1, 1, 0], 1), ([-1, -100, 0], -1), ([-1, 2, 5], 0), ([0, 0, 1], 0)],
)
def test_the_base_reward_is_what_every_step_before_an_ending_has_in_common(rewards, base_reward):
    replay = Experience.empty((4, 1), 1, 1, 1)._replace(
        rewards=np.float32([*rewards, 0])[:, None],
        endings=np.float32([0, 0, 3, 0])[:, None],
        filled=np.float32([1, 1, 1, 0])[:, None],
    )
    assert units.base_reward(Rows(replay)) == base_reward


@pytest.mark.parametrize("stray", [0, 0.01, -3])
def test_one_stray_reward_leaves_the_base_reward(stray):
    replay = Experience.empty((32, 1), 1, 1, 1)._replace(
        rewards=np.float32([stray, *[1] * 31])[:, None], filled=np.ones((32, 1), np.float32)
    )
    assert units.base_reward(Rows(replay)) == 1


def test_units_of_observations_and_rewards_make_no_difference():
    percepts = trajectories.draw_percepts(SPACES)
    rescaled = percepts._replace(
        observation=np.float32(percepts.observation * [1e-12, 3, 1e25] + [0, -20, 0]),
        reward=np.float32(1e25) * percepts.reward,
    )
    expected = live(percepts)[1]
    assert np.ptp(expected[-10:, 0] - expected[-10:, 1]) > 1
    np.testing.assert_allclose(live(rescaled)[1], expected, rtol=0.01, atol=0.05)


def test_permuting_inputs_and_outputs_permutes_the_policies():
    checks.assert_permutation_equivariant(SMALL, checks.draw_params(SMALL, SPACES), SPACES)


def test_a_world_without_any_change_gives_finite_policies():
    percepts = trajectories.draw_percepts(SPACES)
    still = jax.tree.map(lambda x: np.full_like(x, 0.3), percepts)
    states, policies = live(still._replace(action=percepts.action, done=0 * percepts.done))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((states, policies)))


def test_a_full_memory_forgets_the_familiar_and_keeps_the_rare():
    percepts = trajectories.draw_percepts(SPACES)
    observations = 0.01 * percepts.observation
    observations[1] = 7
    states, _ = live(percepts._replace(observation=observations))
    kept = states.replay.observations[-1, 0]
    assert states.replay.filled[-1].sum() == 12 and 7 in kept and observations[18, 0] in kept


@pytest.mark.parametrize(
    ("keep_latest", "kept"),
    [(0, {1, 3, 4, 8}), (1, {1, 3, 4, 8}), (2, {1, 4, 7, 8}), (3, {4, 6, 7, 8}), (4, {5, 6, 7, 8})],
)
def test_the_latest_segments_stay_however_familiar_and_the_rarest_fill_the_rest(keep_latest, kept):
    novelties = np.float32([5, 8, 6, 7, 9, 4, 3, 2, 1])
    replay, slot = Experience.empty((1, 4), 1, 1, 1), 0
    make_room = jax.jit(forgetting.make_room, static_argnums=3)
    for number, novelty in enumerate(novelties):
        if number:
            replay, slot = make_room(replay, replay.rewards[0], number, keep_latest)
        replay = replay._replace(rewards=replay.rewards.at[0, slot].set(novelty))
    assert set(replay.rewards[0].tolist()) == {novelties[number] for number in kept}


def test_recent_segments_matter_only_once_the_memory_is_full():
    percepts = trajectories.draw_percepts(SPACES)
    observations = 0.01 * percepts.observation
    observations[[1, 5]] = [[7], [-7]]
    percepts = percepts._replace(observation=observations)
    (_, plain), (states, policies) = live(percepts), live(percepts, SMALL.replace(keep_latest=2))
    np.testing.assert_allclose(policies[:16], plain[:16], atol=1e-3)
    kept = states.replay.observations[-1, 0]
    assert 7 in np.abs(kept) and np.isin(observations[12:20, 0], kept).all()


@pytest.mark.parametrize("keep_latest", [0, 2])
def test_a_memory_with_room_holds_each_step_once(keep_latest):
    states, _ = live(
        trajectories.draw_percepts(SPACES), SMALL.replace(segments=8, keep_latest=keep_latest)
    )
    held = states.replay.filled.sum(axis=(1, 2))
    assert held[[2, 4, 8, 12, 16, 20]].tolist() == [2, 4, 8, 12, 16, 20]


def test_more_recent_segments_than_the_memory_holds_are_refused():
    with pytest.raises(SymlaError, match="only 3 segments are remembered"):
        SMALL.replace(keep_latest=4)
