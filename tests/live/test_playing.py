"""Many lives in one call, and `play`."""

import itertools

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers.vector import DictInfoToList

import symla
from symla import SymlaError
from tests.support.live import ARCHITECTURES, BOX, TWO, learner_of


class Corridor(gymnasium.Env):
    """Episodes of three steps. One action is allowed at a time, and it pays 2."""

    observation_space, action_space = BOX, TWO

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return self._seen(), self._info()

    def step(self, action):
        assert action == self.time % 2
        self.time += 1
        return self._seen(), 2.0, self.time == 3, False, self._info()

    def _seen(self):
        return np.zeros(4, np.float32)

    def _info(self):
        return {"action_mask": np.int8([1 - self.time % 2, self.time % 2]) * (self.time < 3)}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_each_of_many_lives_is_that_of_a_single_agent(architecture):
    learner, random = learner_of(architecture), np.random.default_rng(0)
    many, one = learner.agents(BOX, TWO, count=3, seed=5), learner.agent(BOX, TWO, seed=7)
    for _ in range(20):
        seen, rewards, dones = random.normal(size=(3, 4)), random.random(3), random.random(3) < 0.2
        assert many.step(seen, rewards, dones)[2] == one.step(seen[2], rewards[2], dones[2])
        np.testing.assert_allclose(many.probabilities[2], one.probabilities, atol=1e-3)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_gives_the_life_of_the_plain_loop(mode):
    def make():
        return gymnasium.make("CartPole-v1", max_episode_steps=15)

    env = SyncVectorEnv([make] * 3, autoreset_mode=mode)
    agents = learner_of().agents(env.single_observation_space, TWO, count=3)
    together = symla.play(agents, env, steps=150, seed=10)
    alone = symla.play(learner_of().agent(BOX, TWO, seed=1), make(), steps=150, seed=11)
    own = [episode for episode, life in zip(together, together.lives, strict=True) if life == 1]
    assert len(own) > 8 and own == alone[: len(own)]
    assert 15 in alone.lengths and alone.lengths.min() < 15


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_play_reads_masks_and_counts_episodes(mode):
    if mode is None:
        episodes = symla.play(learner_of().agent(BOX, TWO), Corridor(), steps=7)
    else:
        env = SyncVectorEnv([Corridor] * 3, autoreset_mode=mode)
        episodes = symla.play(learner_of().agents(BOX, TWO, count=3), env, steps=7)
    assert episodes == [(6.0, 3)] * (2 if mode is None else 6)
    assert episodes.unfinished[0] == ((0, 0) if mode == AutoresetMode.NEXT_STEP else (2.0, 1))


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_play_reads_masks_from_either_form_of_info(mode, as_list):
    env = SyncVectorEnv([Corridor] * 3, autoreset_mode=mode)
    agents = learner_of().agents(BOX, TWO, count=3)
    assert symla.play(agents, DictInfoToList(env) if as_list else env, steps=7) == [(6.0, 3)] * 6


class Masked(gymnasium.Env):
    """Always gives the same mask, or none, and notes the actions."""

    observation_space = BOX

    def __init__(self, action_space, mask, length):
        self.action_space, self.length, self.taken = action_space, length, []
        self.info = {} if mask is None else {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        return np.zeros(4, np.float32), self.info

    def step(self, action):
        self.taken.append(int(np.ravel(jax.tree.leaves(action)[0])[0]))
        return np.zeros(4, np.float32), 0.0, len(self.taken) % self.length == 0, False, self.info


FIRST = np.int8([1, 0])


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (TWO, FIRST),
        (spaces.MultiBinary(1), np.int8([0])),
        (spaces.MultiDiscrete([2]), (FIRST,)),
        (spaces.Tuple([TWO]), (FIRST,)),
        (spaces.Dict(move=TWO), {"move": FIRST}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_life_without_a_mask_is_free_beside_one_with_a_mask(space, mask, as_list):
    masked, free = Masked(space, mask, 3), Masked(space, None, 4)
    env = SyncVectorEnv([lambda: masked, lambda: free], autoreset_mode="Disabled")
    agents = symla.load("Random").agents(BOX, space, count=2)
    symla.play(agents, DictInfoToList(env) if as_list else env, steps=30)
    assert (set(masked.taken), set(free.taken)) == ({0}, {0, 1})


def mode_played(env, **given):
    agents = learner_of().agents(BOX, TWO, count=3, **given)
    assert symla.play(agents, env, steps=7) == [(6.0, 3)] * 6
    return agents.autoreset_mode


@pytest.mark.parametrize("is_wrapped", [False, True])
@pytest.mark.parametrize(("mode", "other"), [*itertools.permutations(AutoresetMode, 2)])
def test_another_environment_of_the_class_does_not_change_the_mode(mode, other, is_wrapped):
    env = SyncVectorEnv([Corridor] * 3, autoreset_mode=mode)
    SyncVectorEnv([Corridor] * 3, autoreset_mode=other)
    if is_wrapped:
        env = DictInfoToList(env)
        env.autoreset_mode = env.metadata["autoreset_mode"]  # As some of Gymnasium's wrappers do.
    assert mode_played(env) == mode


class Foreign(VectorEnv):
    """A vector environment of another library, which says only what it is told to."""

    def __init__(self, mode, **metadata):
        inner = SyncVectorEnv([Corridor] * 3, autoreset_mode=mode)
        self.num_envs, self.reset, self.step, self.metadata = 3, inner.reset, inner.step, metadata


@pytest.mark.parametrize("mode", AutoresetMode)
def test_metadata_decides_without_an_attribute_and_the_user_without_either(mode, caplog):
    wrong = next(other for other in AutoresetMode if other != mode)
    assert mode_played(Foreign(mode, autoreset_mode=mode.value), autoreset_mode=wrong) == mode
    assert not caplog.text
    assert mode_played(Foreign(mode), autoreset_mode=mode) == mode
    assert ("states no autoreset mode" in caplog.text) == (mode == AutoresetMode.SAME_STEP)


def test_a_wrapper_may_state_a_mode_of_its_own():
    env = VectorWrapper(Foreign("NextStep", autoreset_mode="SameStep"))
    env.metadata = {"autoreset_mode": "NextStep"}
    assert mode_played(env) == AutoresetMode.NEXT_STEP
    env.autoreset_mode = "NextStop"
    with pytest.raises(SymlaError, match="Did you mean 'NextStep'"):
        mode_played(env)


def test_play_shows_a_bar_when_asked(capsys):
    symla.play(learner_of().agent(BOX, TWO), Corridor(), steps=2, progress=True)
    assert "Playing" in capsys.readouterr().err


def test_play_names_the_call_that_fits_the_environment():
    with pytest.raises(SymlaError, match=r"learner.agents\(.*count=2"):
        symla.play(learner_of().agent(BOX, TWO), SyncVectorEnv([Corridor] * 2))
    with pytest.raises(SymlaError, match="takes an agent"):
        symla.play(learner_of(), Corridor())
