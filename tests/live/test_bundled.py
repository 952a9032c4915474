"""Holds each bundled learner to the score that the docs give it."""

import numpy as np
import pytest
from gymnasium.spaces import Discrete

import symla
from symla.config.loading import load_config
from symla.core import specs
from symla.environments import (
    DenseGrid,
    Gymnasium,
    HeartTrap,
    PayoffBandit,
    Projected,
    UniformBandit,
)
from symla.evaluation.protocol import measure
from symla.live.learner import BUNDLED, bundled_learners

CONTROL = {  # The Gymnasium id, what a termination means, and the least score in 500 steps.
    "cartpole": ("CartPole-v1", "failure", -0.5),
    "acrobot": ("Acrobot-v1", "success", 4.0),
    "mountain_car": ("MountainCar-v0", "success", 3.5),
}


@pytest.mark.parametrize("shuffled", [False, True], ids=["plain", "shuffled"])
@pytest.mark.parametrize("name", CONTROL)
def test_control_learners_work_on_raw_gymnasium(name, shuffled):
    identifier, terminations, least = CONTROL[name]
    environment = Gymnasium(identifier, terminations=terminations, shuffled=shuffled)
    assert measure(symla.load(name), environment, 500, 6, seed=1).score.mean >= least


@pytest.mark.parametrize(("arms", "thompson"), [(2, 66.67 - 2.78), (10, 76.7), (50, 64.5)])
def test_the_bandit_learner_beats_thompson_sampling(arms, thompson):
    regret = measure(symla.load("bandit"), UniformBandit(arms=arms), 100, 4000 // arms, 1).regret
    assert 100 * arms / (arms + 1) - regret.mean - 2 * regret.standard_error > thompson


@pytest.mark.parametrize("swapped", [False, True], ids=["plain", "swapped"])
def test_the_heart_trap_learner_finds_out_in_life_which_object_pays(swapped):
    result = measure(symla.load("heart_trap"), HeartTrap(swapped=swapped), 500, 16, seed=1)
    assert result.score.mean > 100 and result.fifths[0].mean < 15 < result.fifths[-1].mean


def test_the_dense_grid_learner_finds_its_way_under_a_new_projection():
    environment = Projected(DenseGrid(size=3, obstacles=1), size=16)
    result = measure(symla.load("dense_grid"), environment, 500, 24, seed=1)
    assert result.score.mean > 190 and result.improvement.mean > 5


@pytest.mark.parametrize(
    ("identifier", "terminations", "least"),
    [
        ("CartPole-v1", "failure", -4),
        ("Acrobot-v1", "success", 3),
        ("Pendulum-v1", "ignored", -2000),
    ],
)
def test_blackbox_learns_tasks_that_it_was_not_trained_on(identifier, terminations, least):
    """A random policy falls 22 times, reaches no goal and earns -3,100."""
    environment = Gymnasium(identifier, terminations=terminations)
    assert measure(symla.load("blackbox"), environment, 500, 4, seed=1).score.mean >= least


def test_blackbox_starts_better_after_a_log_of_random_actions():
    learner = symla.load("blackbox")

    def right_answers(rows, seed):
        random = np.random.default_rng(seed)
        agent = learner.agent(Discrete(6), Discrete(6), seed=seed)
        contexts, actions = random.integers(6, size=(2, rows))
        agent.learn(contexts, actions, contexts == actions, True)
        reward, total = 0.0, 0.0
        for context in random.integers(6, size=20):
            reward = float(agent.step(context, reward, True) == context)
            total += reward
        return total

    # One life without a log has anything from 1 to 12 right.
    cold, warm = (np.mean([right_answers(rows, seed) for seed in range(8)]) for rows in (0, 300))
    assert cold < 10 and warm > 18


def test_the_general_learner_keeps_up_with_linucb_on_linear_bandits():
    general = symla.load("general").replace(segments=13, keep_latest=0)  # All 400 steps fit.
    bandit = PayoffBandit(kind="linear", drifting=0.0)
    own, peer = (
        measure(learner, bandit, 400, 12, seed=1).score.mean
        for learner in (general, symla.Learner(symla.agents.LinUCB()))
    )
    assert own > 0.98 * peer


@pytest.mark.slow
def test_the_general_learner_learns_cartpole_in_life():
    environment = Gymnasium("CartPole-v1", terminations="failure")
    result = measure(symla.load("general"), environment, 2000, 2, seed=1)
    assert result.score.mean > -35 and result.improvement.mean > 0  # Random falls 90 times.


@pytest.mark.parametrize("name", bundled_learners())
def test_each_is_small_and_carries_the_config_that_made_it(name, tmp_path):
    assert (BUNDLED / f"{name}.npz").stat().st_size < 200_000
    provenance = symla.load(name).provenance
    (tmp_path / "config.gin").write_text(provenance["config"])
    for config in (tmp_path / "config.gin", {"bandit": "many_arms.gin"}.get(name, f"{name}.gin")):
        assert load_config([config]).experiment == specs.from_spec(provenance["experiment"])
