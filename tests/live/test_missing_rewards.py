"""A reward that was never given teaches nothing, and noise that is left out does no harm."""

import chex
import gymnasium
import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla import Learner
from symla.agents import Thompson
from tests.support.live import BOX, TWO, learner_of

CONTEXTS = np.random.default_rng(0).uniform(-1, 1, (400, 4))


def taught(name):
    agent, actions = symla.load(name).agent(BOX, TWO), np.arange(200) % 2
    agent.learn(CONTEXTS[:200], actions, actions == (CONTEXTS[:200, 0] > 0), dones=True)
    return agent


@pytest.mark.parametrize("name", ["general", "blackbox", "LinUCB"])
@pytest.mark.parametrize("way", ["interrupt", "done"])
def test_decisions_without_a_reward_leave_no_trace(name, way):
    agent, twin = taught(name), taught(name)
    for context in CONTEXTS[200:240]:
        agent.step(context, done=way == "done")
        if way == "interrupt":
            agent.interrupt()
    for life in (agent, twin):
        life.step(CONTEXTS[-1], done=True)
    np.testing.assert_array_equal(agent.probabilities, twin.probabilities)


@pytest.mark.parametrize("name", ["general", "blackbox"])
def test_a_frozen_bandit_stays_right_without_rewards(name):
    policy = taught(name).frozen()
    right = [policy.step(x, deterministic=True) == (x[0] > 0) for x in CONTEXTS[200:]]
    assert np.mean(right[100:]) > 0.85


def test_the_bandit_specialist_keeps_its_arm_without_rewards():
    agent, arms = symla.load("bandit").agent(gym.Box(0, 1, (1,)), TWO), np.arange(20) % 2
    agent.learn(np.ones((20, 1)), arms, arms)
    assert np.mean([agent.step([1.0]) for _ in range(100)]) > 0.9


@pytest.mark.parametrize("name", ["cartpole", "blackbox"])
def test_a_controller_goes_on_balancing_without_rewards(name):
    env = gymnasium.make("CartPole-v1")
    agent = symla.load(name).agent(env.observation_space, env.action_space)
    symla.play(agent, env, steps=1000, seed=0)
    observation, _ = env.reset(seed=1)
    for _ in range(300):
        observation, _, has_fallen, *_ = env.step(agent.step(observation))
        assert not has_fallen


def test_a_saved_agent_can_still_take_its_last_step_back(tmp_path):
    agent = taught("blackbox")
    agent.step(CONTEXTS[200])
    agent.save(tmp_path / "agent.npz")
    twin = symla.load_agent(tmp_path / "agent.npz", BOX, TWO)
    for life in (agent, twin):
        life.step(CONTEXTS[201])
        life.step(CONTEXTS[202], done=True)
    chex.assert_trees_all_equal(agent.state, twin.state)


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
def test_each_of_many_lives_does_without_a_reward_as_a_single_one_does(mode):
    learner = learner_of()
    many, single = learner.agents(BOX, TWO, 2, autoreset_mode=mode), learner.agent(BOX, TWO, 1)
    for time, reward in enumerate([None, 1.0, 0.5, None, None, 2.0, None, 1.0]):
        done = time == 4
        if done and mode == "NextStep":
            many.step(CONTEXTS[-2:], None, [False, True])
        rewards = None if reward is None else [reward] * 2
        many.step(CONTEXTS[[time, time]], rewards, [False, done and mode == "SameStep"])
        single.step(CONTEXTS[time], reward, done)
        np.testing.assert_allclose(many.probabilities[1], single.probabilities, atol=1e-5)


@pytest.mark.parametrize("learner", [learner_of(), Learner(Thompson())], ids=["SymLA", "Thompson"])
def test_frozen_copies_with_seeds_draw_apart(learner):
    agent = learner.agent(BOX, TWO)
    drawn = [agent.frozen(seed=seed).step(CONTEXTS[0]) for seed in [*range(40), *range(40)]]
    assert drawn[:40] == drawn[40:] and 8 < sum(drawn[:40]) < 32
    policy = agent.frozen()
    assert 8 < sum(policy.step(CONTEXTS[0], done=True) for _ in range(40)) < 32
    with pytest.raises(symla.SymlaError, match="seed must be a whole number"):
        agent.frozen(seed=-1)


def tank_errors(seed, deterministic):
    """A leaking tank's level has to follow a set point that moves."""
    agent = symla.load("blackbox").agent(gym.Box(-9, 9, (2,)), gym.Box(-1, 1, (1,)), seed)
    random, level, errors = np.random.default_rng(seed), 0.0, [0.0]
    for time in range(2000):
        target = random.uniform(-1, 1) if time % 100 == 0 else target  # noqa: F821
        seen = [target - level + 0.01 * random.normal(), level]
        flow = agent.step(seen, -errors[-1], deterministic=deterministic and time >= 1000)
        level += 0.1 * (2 * flow[0] - level)
        errors.append(abs(target - level))
    return np.reshape(errors[-1000:], (10, 100))[:, 50:].mean()


def test_deterministic_does_not_make_blackbox_forget_a_plant():
    drawn, steady = (np.mean([tank_errors(s, mode) for s in range(3)]) for mode in (False, True))
    assert steady < 1.1 * drawn
