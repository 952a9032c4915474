"""Masks, overrides, logs, time limits and frozen policies, for every architecture."""

import chex
import jax
import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla import Learner, SymlaError
from symla.agents import DeltaSymLA, EpsilonGreedy, LeastSquares, Reinforce, Thompson
from tests.support.live import ARCHITECTURES, BOX, THREE, TWO, learner_of, live

SEEN = np.zeros(4)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_architecture_takes_every_option(architecture):
    agent = learner_of(architecture).agent(BOX, TWO)
    assert agent.probabilities is None
    assert live(agent, 12, mask=[False, True]) == [1] * 12
    assert agent.probabilities.tolist() == [0, 1]
    for _ in range(12):
        action = agent.step(SEEN, 1.0, deterministic=True, taken=0)
        assert action == agent.probabilities.argmax()
        assert agent.probabilities.sum() == pytest.approx(1)

    policy = agent.frozen()
    episodes = []
    for reward in (0.0, 1.0):
        policy.step(SEEN, reward, True, deterministic=True)
        learned = jax.tree.leaves(policy.state.agent_state)
        episodes.append([leaf for leaf in learned if leaf.dtype != np.uint32])  # Streams go on.
        live(policy, 5)
    chex.assert_trees_all_equal(*episodes)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_log_teaches_what_living_it_would(architecture):
    random = np.random.default_rng(0)
    seen, taken = random.uniform(-1, 1, (21, 4)), random.integers(2, size=20)
    rewards, dones = random.integers(2, size=20), random.random(20) < 0.2
    reader, walker = (learner_of(architecture).agent(BOX, TWO) for _ in range(2))
    reader.learn(seen[:-1], taken, rewards, dones)
    reader.step(seen[-1])
    walker.step(seen[0])
    for row in range(20):
        walker.step(seen[row + 1], rewards[row], dones[row], taken=taken[row])
    chex.assert_trees_all_equal(reader.state, walker.state)


@pytest.mark.parametrize("best", range(3))
def test_the_bandit_learner_starts_on_the_arm_that_a_log_shows_to_be_best(best):
    agent, arms = symla.load("bandit").agent(gym.Box(0, 1, (1,)), THREE), np.arange(30) % 3
    agent.learn(np.ones((30, 1)), arms, arms == best)
    assert agent.step([1.0]) == best and agent.probabilities[best] > 0.9


def test_a_mask_renormalises_the_policy():
    free, masked = (learner_of().agent(BOX, THREE) for _ in range(2))
    free.step([0.1, 0.2, 0.3, 0.4], 1.0, taken=0)
    masked.step([0.1, 0.2, 0.3, 0.4], 1.0, taken=0, mask=np.int8([1, 0, 1]))
    kept = free.probabilities * [1, 0, 1]
    np.testing.assert_allclose(masked.probabilities, kept / kept.sum(), rtol=1e-5)


def test_a_greedy_rule_takes_the_best_of_the_allowed_arms():
    agent = Learner(EpsilonGreedy(0.2)).agent(BOX, THREE)
    agent.learn(np.zeros((6, 4)), [0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 1, 0])
    agent.step(SEEN, mask=[0, 1, 1])
    np.testing.assert_allclose(agent.probabilities, [0, 0.1, 0.9], rtol=1e-5)


def test_the_reward_goes_to_the_action_that_was_really_taken():
    agent = Learner(Thompson()).agent(BOX, gym.Discrete(3, start=5))
    agent.step(SEEN, mask=[1, 0, 0])
    agent.step(SEEN, 1.0, taken=7)
    assert agent.state.agent_state.successes.tolist() == [0, 0, 1]


def test_taking_its_own_continuous_action_changes_nothing():
    space = gym.Box(np.float32([-2, 0, -np.inf]), np.float32([3, np.inf, np.inf]))
    told, untold = (learner_of().agent(BOX, space) for _ in range(2))
    action, _ = told.step(SEEN), untold.step(SEEN)
    np.testing.assert_allclose(told.step(SEEN, taken=action), untold.step(SEEN), atol=1e-4)


@pytest.mark.parametrize("architecture", [DeltaSymLA(), LeastSquares(), Reinforce()], ids=type)
def test_a_time_limit_is_not_a_termination(architecture):
    policies = []
    for truncated in (False, True):
        agent = learner_of(architecture).agent(BOX, TWO)
        for time in range(45):
            done = time in (14, 19, 23, 31, 36)
            agent.step(np.sin(time + np.arange(4)), 1.0, done, truncated and done, taken=time % 2)
        policies.append(agent.probabilities)
    assert not np.array_equal(*policies)


def test_a_frozen_policy_leaves_its_agent_alone():
    agent, twin = (learner_of().agent(BOX, TWO) for _ in range(2))
    assert live(agent) == live(twin)
    policy = agent.frozen()
    live(policy)
    assert live(agent) == live(twin)
    with pytest.raises(SymlaError, match="frozen policy cannot learn"):
        policy.learn([SEEN], [0], [1.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": [0, 0]}, "allows no action"),
        ({"mask": [1, 1, 1]}, r"mask has shape \(3,\)"),
        ({"mask": [0.5, 1]}, "True or False"),
        ({"taken": 2}, "not in Discrete"),
        ({"truncated": {}}, "truncated flag"),
    ],
)
def test_a_bad_option_loses_nothing(options, message):
    agent, twin = (learner_of().agent(BOX, TWO) for _ in range(2))
    with pytest.raises(SymlaError, match=message):
        agent.step(SEEN, **options)
    assert live(agent) == live(twin)


def test_a_bad_row_in_a_log_loses_nothing():
    agent, twin = (learner_of().agent(BOX, TWO) for _ in range(2))
    with pytest.raises(SymlaError, match="Row 1 of the log"):
        agent.learn([SEEN, SEEN], [0, 1], [1.0, np.nan])
    assert live(agent) == live(twin)


@pytest.mark.parametrize("reward", [100.0, -1.0, 0.5])
def test_a_specialist_warns_once_of_rewards_that_it_never_met(reward):
    agent = symla.load("bandit").agent(gym.Box(0, 1, (1,)), THREE)
    with pytest.warns(UserWarning, match=r"only the rewards 0, 1.*load\('general'\)") as caught:
        for _ in range(3):
            agent.step([1.0], reward)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_specialist_is_silent_at_home_and_warns_of_contexts():
    agent = symla.load("bandit").agent(gym.Box(0, 1, (1,)), THREE)
    for reward in (0, 1, 1.0):
        agent.step([1.0], reward)
    with pytest.warns(UserWarning, match="cannot use observations"):
        agent.step([0.3], 1)
