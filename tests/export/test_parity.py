"""Every export acts as the live agent does, step by step."""

import functools

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla import AGENTS, Learner
from symla.agents.advisers import Given
from symla.config.loading import load_config
from symla.core import registry
from tests.support import exported
from tests.support.live import BOX, THREE, TWO, learner_of
from tests.support.registered import instances
from tests.support.runs import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::symla.live.specialists.WildValueWarning"),
    pytest.mark.filterwarnings("ignore::symla.live.specialists.OutOfDistributionWarning"),
]
_cart = gymnasium.make("CartPole-v1")
CARTPOLE = _cart.observation_space, _cart.action_space  # So that those tests share one C build.
each_target = pytest.mark.parametrize("target", exported.TARGETS)


def on_each_target(*case, quick=()):
    """It is slow, except on the `quick` ones."""
    for target in exported.TARGETS:
        yield pytest.param(target, *case, marks=[pytest.mark.slow] * (target not in quick))


def assert_agree(target, learner, spaces, rows, guard=True, must_move=True):
    expected = exported.in_python(learner, spaces, rows, guard)
    found = exported.TARGETS[target](learner, spaces, rows, guard)
    assert [x is None for x in found] == [x is None for x in expected], "other steps were refused"
    steps = [step for step in zip(rows, found, expected, strict=True) if step[1] is not None]
    compare = _continuous if isinstance(spaces[1], gym.Box) else _discrete
    ours, pythons = np.array([compare(target, spaces[1], *step) for step in steps]).swapaxes(0, 1)
    assert not must_move or pythons.std(0).max() > 1e-3, "this policy would prove little"
    np.testing.assert_allclose(ours, pythons, rtol=2e-3, atol=2e-3)


def _discrete(target, space, row, found, expected):
    probabilities = np.hstack(expected["probabilities"])
    if "mask" in row:
        assert not np.any(np.asarray(found["probabilities"]) * ~np.array(row["mask"], bool))
    if target == "onnx":  # The caller draws, so a deterministic step has all its weight on one.
        certain = exported.encoded(expected["action"], space)
        return found["probabilities"], certain if row.get("deterministic") else probabilities
    if target == "c" or row.get("deterministic"):  # C has Python's random numbers.
        np.testing.assert_array_equal(found["action"], expected["action"])
    assert "mask" not in row or target == "c" or row["mask"][found["action"]]
    return found["probabilities"], probabilities


def _continuous(target, space, row, found, expected):
    is_exact = row.get("deterministic") and target != "onnx"
    noise = np.asarray(expected["noise"]) * found["deviation"] * (not is_exact)
    action = np.tanh(found["mean"] + noise)
    if target == "c":
        np.testing.assert_allclose(exported.encoded(found["action"], space), action, atol=1e-5)
    elif is_exact:
        np.testing.assert_allclose(found["action"], action, atol=1e-6)
    return action, exported.encoded(expected["action"], space)


@functools.cache
def life_in(task, steps):
    """Random actions, told as `taken`. The life is saved and restored twice."""
    env, rows = gymnasium.make(task, max_episode_steps=35), []
    row = {"observation": env.reset(seed=0)[0], "reward": 0.0}
    env.action_space.seed(0)
    for time in range(steps):
        rows.append(row | {"restore": time in (9, steps // 2)})
        observation, reward, fell, timed_out, _ = env.step(action := env.action_space.sample())
        observation = env.reset()[0] if fell or timed_out else observation
        row = {"observation": observation, "reward": float(reward), "taken": action}
        row |= {"done": bool(fell), "truncated": bool(timed_out and not fell)}
    return (env.observation_space, env.action_space), rows


def drawn_life(actions, steps=60):
    random, rows = np.random.default_rng(0), []
    actions.seed(0)
    for time in range(steps):
        row = {
            "observation": np.float32(random.normal(size=4)),
            "reward": float(random.integers(2)),
        }
        rows.append(row | {"done": time % 7 == 6, "restore": time == steps // 2})
        rows[-1] |= {"taken": actions.sample()} if time else {}
    return rows


def deterministic_from(rows, times):
    """A deterministic action is not overridden."""
    for time in times:
        rows[time]["deterministic"] = True
        del rows[time + 1]["taken"]
    return rows


def wild_life():
    """Meets every rule of the guard, and starts with a restart."""
    random, rows = np.random.default_rng(0), []
    values = np.column_stack([random.normal(size=(260, 4)), random.random(260) < 0.5])
    values[:, 3] = np.sin(np.arange(260) / 9)
    values[[0, 50, 60], [0, 1, 3]] = 1e9, 1e30, 7
    values[[70, 80, 90, 100, 117, 130], 4] = -999, -999, -60, -60, 100, 1e6
    values[140:170, 2] = 9999
    values[190:, 1] *= 1e3
    for time, row in enumerate(values * [1e-12, 1, 1, 1e12, 1e-12]):
        *observation, reward = np.float32(row).tolist()
        outcome = {"done": time % 13 == 0 < time, "truncated": time % 52 == 0 < time}
        taken = {"taken": int(random.integers(2))} if time else {}
        rows.append({"observation": observation, "reward": reward} | outcome | taken)
    return rows


def with_missing_rewards(rows):
    rows[0].pop("taken", None)
    for time in (0, 1, 16, 20, 21, 22, 29, 30, 34, 43, 55):
        rows[time]["reward"] = None
    for time in (22, 43):
        rows[time]["observation"] = rows[time - 1]["observation"]
    return rows


@pytest.mark.parametrize(
    ("target", "name", "task", "steps"),
    [
        *on_each_target("blackbox", "CartPole-v1", 150, quick=exported.TARGETS),
        *on_each_target("blackbox", "Pendulum-v1", 150, quick=exported.TARGETS),
        *on_each_target("blackbox", "Acrobot-v1", 1000),
        *on_each_target("cartpole", "CartPole-v1", 500),
        *on_each_target("listing", "MountainCar-v0", 80, quick=exported.TARGETS),
        *on_each_target("deep", "CartPole-v1", 80, quick=["javascript"]),
        *on_each_target("no heads", "MountainCarContinuous-v0", 80),
        *on_each_target("ridge", "CartPole-v1", 80, quick=["javascript"]),
        *on_each_target("ridge", "Pendulum-v1", 80, quick=["onnx"]),
        *on_each_target("general", "CartPole-v1", 40, quick=["onnx"]),
        *on_each_target("general", "Acrobot-v1", 800),
        *on_each_target("general", "Pendulum-v1", 200),
        *on_each_target("hybrid", "CartPole-v1", 150),
        # Later its planner magnifies a last bit, and Python itself would take other actions.
        *on_each_target("hybrid", "Pendulum-v1", 95),
    ],
)
def test_a_life_that_is_saved_and_restored_on_the_way(target, name, task, steps):
    assert_agree(target, exported.learner_named(name), *life_in(task, steps))


@pytest.mark.parametrize("agent", instances(AGENTS, slow=AGENTS.entries().keys() - {"MetaRNN"}))
@each_target
def test_every_registered_architecture(target, agent):
    rows = with_missing_rewards(drawn_life(TWO))
    must_move = type(agent).__name__ != "Random"
    assert_agree(target, learner_of(agent), (BOX, TWO), rows, must_move=must_move)


@each_target
def test_the_plugin_example(target):
    load_config([ROOT / "examples/plugins.gin"], [])
    params = {"rate": np.float32(0.3), "baseline": np.float32(0.5)}
    learner = Learner(registry.find("Hebbian")(), params)
    assert_agree(target, learner, (BOX, THREE), drawn_life(THREE))


@each_target
def test_masks_and_deterministic_choices(target):
    rows, random = deterministic_from(drawn_life(THREE), range(30, 50)), np.random.default_rng(1)
    for row in rows[::2]:
        row["mask"] = random.permutation([True, False, bool(random.integers(2))]).tolist()
    assert_agree(target, exported.learner_named("blackbox"), (BOX, THREE), rows)


@each_target
def test_deterministic_values_stop_the_learning_or_probe(target):
    spaces, rows = life_in("Pendulum-v1", 150)
    rows = deterministic_from([*map(dict, rows)], [*range(50, 100), *range(110, 140, 2)])
    rows[70]["taken"] = np.float32([0.3])
    assert_agree(target, exported.learner_named("blackbox"), spaces, rows)


@each_target
def test_wild_values_and_tiny_units(target):
    assert_agree(target, exported.learner_named("blackbox"), CARTPOLE, wild_life())


@each_target
def test_without_the_guard_a_wild_value_counts_and_an_overflow_is_refused(target):
    rows = drawn_life(THREE, 30)
    rows[20]["observation"][1] = 1e4
    rows[25]["observation"] = np.float32([3e38, -3e38, 3e38, 0])
    learner = Learner(symla.agents.LinUCB())
    assert None in exported.in_python(learner, (BOX, THREE), rows, guard=False)
    assert_agree(target, learner, (BOX, THREE), rows, guard=False)


@each_target
def test_missing_rewards(target):
    rows = with_missing_rewards(wild_life()[10:130])
    assert_agree(target, exported.learner_named("blackbox"), CARTPOLE, rows)


@each_target
def test_a_unix_time_as_an_input(target):
    rows = drawn_life(TWO, 200)
    for time, row in enumerate(rows):
        row["observation"] = [1.7e9 + 10 * time, *row["observation"][1:].tolist()]
    assert_agree(target, exported.learner_named("blackbox"), CARTPOLE, rows)


@pytest.mark.filterwarnings("ignore:overflow encountered")
@each_target
def test_bad_values_are_refused_and_change_nothing(target):
    rows = drawn_life(THREE)
    faults = [{"observation": [0, x, 0, 0]} for x in (np.nan, np.inf, 1e39)]
    faults += [{"reward": np.nan}, {"reward": -np.inf}, {"mask": [0, 0, 0]}, {"taken": 3}]
    for time, fault in enumerate(faults):
        rows.insert(5 * time, rows[5 * time] | fault)
    learner = exported.learner_named("blackbox")
    assert exported.in_python(learner, (BOX, THREE), rows).count(None) == len(faults)
    assert_agree(target, learner, (BOX, THREE), rows)


@each_target
def test_advice(target):
    rows = drawn_life(THREE, 40)
    for time, row in enumerate(rows):
        row |= {"advice": time % 3} if time % 5 else {}
    assert_agree(target, Learner(Given()), (BOX, THREE), rows)


@pytest.mark.slow
@each_target
def test_several_choices_at_once(target):
    learner, actions = exported.learner_named("listing"), gym.MultiDiscrete([3, 2])
    if target == "javascript":
        with pytest.raises(symla.SymlaError, match="makes one choice"):
            exported.in_javascript(learner, (BOX, actions), [])
    else:
        assert_agree(target, learner, (BOX, actions), drawn_life(actions, 30))
