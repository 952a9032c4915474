import copy
import gc
import tracemalloc

import chex
import jax
import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla import Learner, Spaces, SymlaError, checks
from symla.agents import InputScaling, MetaRNN, SymLA
from symla.checks import trajectories
from symla.live import conversion

BOX, TWO = gym.Box(-1, 1, (4,)), gym.Discrete(2)


@pytest.fixture(scope="module")
def learner():
    agent = SymLA(8, 2, scaling=InputScaling(normalize_observations=True))
    return Learner(agent, checks.draw_params(agent, Spaces(4, 2)), Spaces(4, 2))


def play(agent, steps=30):
    return [agent.step(np.full(4, time / 10), time % 3, time % 7 == 0) for time in range(steps)]


def test_a_live_agent_computes_what_training_does(learner):
    agent, percepts = learner.agent(BOX, TWO), trajectories.draw_percepts(Spaces(4, 2))
    first = agent.state.agent_state
    taken = [agent.step(o, r, d) for o, _, r, d in zip(*percepts, strict=True)]
    previous = np.float32([[0, 0], *np.eye(2)[taken[:-1]]])
    states, _ = trajectories.unroll(
        learner.architecture,
        Spaces(4, 2),
        learner.params,
        first,
        percepts._replace(action=previous),
    )
    chex.assert_trees_all_close(
        agent.state.agent_state, jax.tree.map(lambda x: x[-1], states), atol=1e-5
    )


def test_a_seed_fixes_the_life_and_a_second_agent_does_not_compile(learner):
    first = play(learner.agent(BOX, TWO, seed=1))
    with jax.no_tracing():
        assert play(learner.agent(BOX, TWO, seed=1)) == first
        assert play(learner.agent(BOX, TWO, seed=2**32 - 1)) != first


@pytest.mark.parametrize(
    ("space", "value", "flat"),
    [
        (gym.Box(0, 255, (2, 2), np.uint8), [[1, 2], [3, 255]], [1, 2, 3, 255]),
        (gym.Box(0, 1, ()), 0.5, [0.5]),
        (gym.Discrete(3, start=-1), np.int8(0), [0, 1, 0]),
        (gym.MultiDiscrete([2, 3], start=[1, 0]), [2, 0], [0, 1, 1, 0, 0]),
        (gym.MultiBinary([1, 2]), [[True, False]], [1, 0]),
        (gym.Tuple([TWO, gym.Box(0, 9, (1,))]), (1, [7]), [0, 1, 7]),
        (gym.Dict(a=TWO, b=gym.Tuple([TWO])), {"b": (0,), "a": 1}, [0, 1, 1, 0]),
    ],
    ids=str,
)
def test_observations_are_flattened(space, value, flat):
    assert conversion.encoder(space)(value).tolist() == flat
    assert Spaces.of(space, TWO).inputs == len(flat)


@pytest.mark.parametrize(
    "space",
    [
        gym.Discrete(2, start=-5),
        gym.Box(-0.1, 0.3, (2, 1), np.float64),
        gym.Box(0, 3, (), np.int16),
    ],
    ids=str,
)
def test_actions_are_members_of_their_space(learner, space):
    taken = play(learner.agent(BOX, space))
    assert all(space.contains(action) for action in taken)
    assert len(np.unique(taken)) > 1


@pytest.mark.parametrize(
    ("observed", "acted", "name"),
    [
        (gym.Text(5), TWO, "Text"),
        (gym.Dict(a=gym.Sequence(TWO)), TWO, "Sequence"),
        (BOX, gym.Tuple([TWO, gym.Text(2)]), "Text"),
    ],
)
def test_other_spaces_are_refused_by_name(learner, observed, acted, name):
    with pytest.raises(SymlaError, match=f"{name} is not supported. Valid choices"):
        learner.agent(observed, acted)


def test_meta_rnn_refuses_spaces_of_another_size():
    fixed = Learner(MetaRNN(), checks.draw_params(MetaRNN(), Spaces(4, 2)), Spaces(4, 2))
    with pytest.raises(SymlaError, match=r"made for 4 input.*2 discrete.*3 discrete.*Padded"):
        fixed.agent(BOX, gym.Discrete(3))


def test_any_numeric_type_gives_the_same_step(learner):
    states = []
    for make in (float, int, np.float16, np.float64, np.uint8, np.int64, jax.numpy.bfloat16, bool):
        agent = learner.agent(BOX, TWO)
        agent.step([make(0)] * 4, make(0), make(0))
        agent.step(np.array([1, 0, 0, 1]).astype(make), make(1), make(1))
        states.append(agent.state)
    chex.assert_trees_all_equal(*states)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0, 0], 0.0, False), r"shape \(3,\), but must have \(4,\)"),
        (([[0, 0, 0, 0]], 0.0, False), "shape"),
        (([0, np.nan, 0, 0], 0.0, False), "observation is NaN"),
        (([0, 1e39, 0, 0], 0.0, False), "too large"),
        (([0, 0, 0, 0], np.inf, False), "reward is NaN, infinite"),
        (([0, 0, 0, 0], [1, 2], False), "reward has shape"),
        (([0, 0, 0, 0], "1", False), "reward must be real"),
        (([0, 0, 0, 0], 0.0, np.nan), "done flag"),
        ((["a"] * 4, 0.0, False), "real numbers"),
        (([1j] * 4, 0.0, False), "real numbers"),
        (((np.zeros(4), {}), 0.0, False), r"env.reset\(\)"),
    ],
)
def test_bad_input_raises_and_leaves_the_agent_as_it_was(learner, arguments, message):
    agent, twin = learner.agent(BOX, TWO), learner.agent(BOX, TWO)
    assert play(agent, 5) == play(twin, 5)
    with pytest.raises(ValueError, match=message):
        agent.step(*arguments)
    chex.assert_trees_all_equal(agent.state, twin.state)
    assert play(agent) == play(twin)


def test_an_agent_is_saved_and_restored_in_mid_life(learner, tmp_path):
    agent = learner.agent(BOX, TWO, seed=3)
    play(agent)
    agent.save(tmp_path / "agent.npz")
    assert play(symla.load_agent(tmp_path / "agent.npz", BOX, TWO)) == play(agent)
    with pytest.raises(SymlaError, match="other spaces"):
        symla.load_agent(tmp_path / "agent.npz", BOX, gym.Discrete(3))


def test_a_deep_copy_lives_on_by_itself(learner):
    agent = learner.agent(BOX, TWO, seed=3)
    play(agent)
    twin = copy.deepcopy(agent)
    assert play(twin) == play(agent)
    chex.assert_trees_all_equal(agent.state, twin.state)


@pytest.mark.parametrize("steps", [10_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_long_life_stays_finite_in_constant_memory(learner, steps):
    agent, observation = learner.agent(BOX, TWO), np.float32([1, -2, 3, 1e4])
    for _ in range(steps - 3000):
        agent.step(observation, 1.0, False)
    arrays = len(jax.live_arrays())
    tracemalloc.start()
    play(agent, 3000)
    gc.collect()
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 20_000 and len(jax.live_arrays()) <= arrays
    chex.assert_tree_all_finite(agent.state)
