"""Each adviser alone, on the kind of task that it is for."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla import Spaces, SymlaError, checks
from symla.agents.advisers import Counts, Planner, Regulator, RewardRidge
from tests.support.plants import Lock, Rings, Tank, rewards

DISCRETE, CONTINUOUS = Spaces(4, 3), Spaces(4, 3, ((-1.0, 1.0),) * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adviser", "spaces"),
    [
        (Counts(states=32), DISCRETE),
        (RewardRidge(centres=32), DISCRETE),
        (Regulator(), CONTINUOUS),
        (Planner(rows=64), CONTINUOUS),
    ],
    ids=lambda x: type(x).__name__,
)
def test_each_has_the_symmetries(adviser, spaces):
    checks.assert_permutation_equivariant(adviser, {}, spaces)
    checks.assert_unbiased_start(adviser, {}, spaces)


@pytest.mark.parametrize("is_masked", [False, True])
def test_counts_open_a_lock_that_chance_never_would(is_masked):
    paid = rewards(symla.load("Counts"), Lock(is_masked), 1200)
    assert (paid[-240:] > 0).sum() >= 17  # At best 20. Chance needs half a million episodes.


@pytest.mark.slow
def test_the_ridge_learns_a_curved_boundary_and_follows_a_swap():
    paid = rewards(symla.load("RewardRidge"), Rings(swap_at=1500), 2400)
    assert paid[1000:1500].mean() > 0.9 and paid[-400:].mean() > 0.85


@pytest.mark.slow
def test_the_regulator_balances_a_pole():
    env = gymnasium.make("InvertedPendulum-v5") if pytest.importorskip("mujoco") else None
    agent = symla.load("Regulator").agent(env.observation_space, env.action_space)
    assert len(symla.play(agent, env, 900, seed=0)) <= 4  # Chance falls 150 times.


@pytest.mark.parametrize("name", ["Regulator", pytest.param("Planner", marks=pytest.mark.slow)])
def test_a_model_holds_a_set_point(name):
    errors = -rewards(symla.load(name), Tank(load=0.3 * (name == "Regulator")), 1000)
    assert errors[500:].reshape(5, 100)[:, 50:].mean() < 0.05  # Chance is off by 0.6.


def test_one_that_does_not_fit_says_what_it_needs():
    with pytest.raises(SymlaError, match="Planner needs continuous actions"):
        symla.load("Planner").agent(gym.Box(-1, 1, (2,)), gym.Discrete(2))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_regulator_takes_any_units(unit):
    env = gymnasium.wrappers.TransformObservation(Tank(), lambda x: unit * x, None)
    env = gymnasium.wrappers.TransformReward(env, lambda reward: unit * reward)
    errors = -rewards(symla.load("Regulator"), env, 1000) / unit
    assert np.mean(errors[500:].reshape(5, 100)[:, 50:]) < 0.05
