"""No unit, and no single value, ruins a life."""

import functools
import pickle
import warnings

import chex
import gymnasium
import jax
import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla.agents import LinUCB
from symla.core import _guard
from symla.live.specialists import WildValueWarning
from tests.support.live import ARCHITECTURES, BOX, TWO, learner_of

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
GENERAL_LEARNERS = ["blackbox", "general", slow("hybrid")]
RECOVERY = 200
load = functools.cache(symla.load)
pytestmark = pytest.mark.filterwarnings("ignore::symla.live.specialists.WildValueWarning")


class Bandit(gymnasium.Env):
    """Pays for naming the larger of the first two readings."""

    def reset(self, seed=None):
        super().reset(seed=seed)
        self.context = self.np_random.normal(size=4)
        return self.context, {}

    def step(self, action):
        return None, float(action == self.context[:2].argmax()), True, False, {}


def lifetime(name, task, seed, steps, change=lambda time, values: values):
    """Whether each step failed. `change` maps the four readings and the reward."""
    env = Bandit() if task == "bandit" else gymnasium.make(task)
    agent, (observation, _) = load(name).agent(BOX, TWO, seed), env.reset(seed=seed)
    reward, terminated, truncated, failures = 0.0, False, False, []
    for time in range(steps):
        *seen, paid = change(time, np.append(observation, reward)).tolist()
        action = agent.step(seen, paid, terminated, truncated and not terminated)
        observation, reward, terminated, truncated, _ = env.step(action)
        failures.append(reward == 0 if task == "bandit" else terminated)
        if terminated or truncated:
            observation, _ = env.reset()
    return np.array(failures)


clean = functools.cache(lifetime)


def assert_about_as_good(name, task, seed, change, start, steps):
    # A random policy fails on 0.5 of the bandit's steps, and on 0.045 of CartPole's.
    slack, most = (0.05, 0.15) if task == "bandit" else (0.012, 0.02)
    usual = clean(name, task, seed, steps)[start:].mean()
    assert usual < most
    assert lifetime(name, task, seed, steps, change)[start:].mean() <= usual + slack


def glitch(times, entry, value):
    return lambda time, x: np.where((time in times) & (np.arange(5) == entry), value, x)


@pytest.mark.parametrize("name", GENERAL_LEARNERS)
@pytest.mark.parametrize("draw", [0, *map(slow, range(1, 10))])
def test_any_units_are_as_good(name, draw):
    exponents = np.random.default_rng(draw).uniform(-12, 12, 5)
    units = 10 ** {0: np.full(5, -12.0), 1: np.full(5, -12.0), 2: np.full(5, 12.0)}.get(
        draw, exponents
    )
    task, steps = ("CartPole-v1", 1000) if draw % 2 else ("bandit", 500)
    assert_about_as_good(name, task, 0, lambda _, x: x * units, RECOVERY, steps)


@pytest.mark.parametrize("name", GENERAL_LEARNERS)
@pytest.mark.parametrize("draw", [0, *map(slow, range(1, 40))])
def test_any_one_value_anywhere_is_soon_forgotten(name, draw):
    random = np.random.default_rng(draw)
    time = int(300 ** random.random()) - 1  # Often early, when there is little to judge it by.
    value = random.choice([-1, 1]) * 10 ** random.uniform(-1, random.choice([4, 38]))
    change = glitch([time], random.choice([0, 1, 2, 3, 4, 4, 4, 4]), value)
    task, steps = ("CartPole-v1", 1000) if draw % 2 else ("bandit", 800 if draw else 500)
    assert_about_as_good(name, task, draw % 3, change, time + RECOVERY, steps)


@pytest.mark.parametrize("name", GENERAL_LEARNERS)
@pytest.mark.parametrize(
    ("task", "entry", "value"),
    [
        ("bandit", 4, -999),
        slow("bandit", 0, 9999),
        slow("CartPole-v1", 2, 9999),
        slow("CartPole-v1", 4, -999),
    ],
)
def test_glitches_may_recur(name, task, entry, value):
    change, steps = glitch(range(50, 1000, 50), entry, value), 500 if task == "bandit" else 1000
    assert_about_as_good(name, task, 0, change, RECOVERY, steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERAL_LEARNERS)
def test_one_reward_of_zero_does_not_hide_that_falling_is_bad(name):
    assert_about_as_good(name, "CartPole-v1", 0, glitch([100], 4, 0), 300, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERAL_LEARNERS)
def test_a_lasting_change_of_scale_is_followed(name):
    def grow(time, values):
        return values * (1e4 if time > 300 else 1)

    # `general` keeps rows of the old scale, so it does not get back to its clean level so soon.
    assert np.mean([lifetime(name, "bandit", seed, 1300, grow)[800:] for seed in range(4)]) < 0.2


def feed(agent, steps, change=lambda time, values: values):
    for time, values in enumerate(np.random.default_rng(0).random((steps, 5))):
        *seen, paid = change(time, values).tolist()
        agent.step(seen, paid, time % 9 == 0)
    return agent


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_huge_values_leave_every_architecture_usable(architecture):
    for size in (9e17, 1e20, -9e29, 3e38):
        for times in ([0], [20], range(10, 50)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                agent = learner_of(architecture).agent(BOX, TWO)
                for time, values in enumerate(np.random.default_rng(0).random((90, 5))):
                    *seen, paid = (values * (size if time in times else 1)).tolist()
                    try:
                        agent.step(seen, paid, time % 9 == 0)
                    except symla.SymlaError:
                        assert time in times, (size, times, time)
            assert agent.probabilities.sum() == pytest.approx(1)


RULE = symla.Learner(LinUCB())


def test_it_warns_once_and_names_the_column():
    agent = feed(RULE.agent(BOX, TWO), 50)
    with pytest.warns(WildValueWarning, match="reading 9999.*'c'.*guard=False") as caught:
        for _ in range(3):
            agent.step({"a": 0, "b": 0, "c": 9999, "d": 0}, 0.5)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_restart_leaves_nothing_of_an_early_glitch_and_spares_other_lives():
    agents = RULE.agents(BOX, TWO, 2)
    with pytest.warns(WildValueWarning, match=r"reward -1e\+09 in life 1.*learning again"):
        for time, values in enumerate(np.random.default_rng(0).random((30, 2, 5))):
            agents.step(values[:, :4], values[:, 4] - [0, 1e9 * (time == 1)])
    alone = RULE.agent(BOX, TWO, guard=False)
    for values in np.random.default_rng(0).random((30, 2, 5))[:, 0]:
        alone.step(values[:4], values[4])
    weights = agents.state.agent_state.weights
    np.testing.assert_allclose(weights[0], alone.state.agent_state.weights, atol=1e-5)
    assert 0 < np.abs(weights[1]).max() < 2


@pytest.mark.parametrize("guard", [True, False])
def test_copies_keep_the_guard_or_its_absence(guard, tmp_path):
    agent = feed(RULE.agent(BOX, TWO, guard=guard), 50)
    agent.save(tmp_path / "agent.npz")
    twins = symla.load_agent(tmp_path / "agent.npz", BOX, TWO), pickle.loads(pickle.dumps(agent))
    for one in (agent, *twins):
        one.step([0, 0, 0, 0], None, True)  # Taking a step back needs the guard before it.
        one.step([0, 0, 0, 0], -1e6)
        chex.assert_trees_all_equal(one.state, agent.state)
    assert (np.abs(agent.state.agent_state.weights).max() < 2) == guard


@pytest.mark.parametrize(
    "space",
    [
        gym.Box(0, np.inf, (1,), np.int64),
        slow(gym.Box(-np.inf, np.inf, (1,), np.int32)),
        slow(gym.Box(0, 1e300, (1,), np.float64)),
    ],
)
def test_an_action_without_a_real_bound_stays_small(space):
    agent = symla.load("Random").agent(BOX, space)
    for _ in range(20):
        action = agent.step(np.zeros(4), 0.0, taken=np.array([2], space.dtype))
        assert action in space and abs(action[0]) < 100


@pytest.mark.parametrize(
    ("space", "bounds"),
    [
        (gym.Box(-np.inf, 5, (1,), np.int8), (-np.inf, 5)),
        (gym.Box(0, 2**31 - 1, (1,), np.int32), (0, np.inf)),
        (gym.Box(np.finfo(np.float32).min, np.finfo(np.float32).max, (1,)), (-np.inf, np.inf)),
        (gym.Box(0, 255, (1,), np.uint8), (0, 255)),
    ],
)
def test_the_end_of_a_wide_type_is_no_bound(space, bounds):
    assert symla.Spaces.of(BOX, space).bounds == (bounds,)


def test_a_goal_that_dwarfs_the_costs_is_sought_again_and_then_believed():
    state, passed = _guard.init(1), []
    screen = jax.jit(functools.partial(_guard.screen, largest=1e18))
    for time in range(400):
        is_end = time % 10 == 9
        reward = 1.0 if time in (299, 349) else -0.001 * (time % 3 > 0)
        state, screened = screen(state, np.ones(1), *np.float32([reward, is_end, 0]))
        passed.append(float(screened.reward))
    assert passed[299] == pytest.approx(0.2) and passed[349] == 1
