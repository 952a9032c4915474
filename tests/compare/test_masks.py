"""Every agent of `compare` and `eval` obeys `info["action_mask"]`."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from symla import Learner
from symla.agents import Random
from symla.compare import contenders, tasks
from symla.compare.peers import PEERS
from symla.compare.peers.units import Normalised
from symla.core.errors import SymlaError
from symla.environments import Gymnasium
from symla.evaluation.protocol import measure

QUICK = {"BootstrappedDQN": {"ensemble": 2, "batch_size": 8, "learning_rate": 0.01, "epsilon": 0.1}}


class Desks(gymnasium.Env):
    """One desk is closed, which only the mask shows. An episode's last state allows none."""

    observation_space, action_space = Discrete(2), Discrete(3, start=5)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, self.draw()

    def step(self, action):
        assert self.open[action - 5], "That desk is closed."
        self.time += 1
        return self.time % 2, float(action == 5), False, self.time == 5, self.draw()

    def draw(self):
        self.open = (np.arange(3) != self.np_random.integers(3)) & (self.time < 5)
        return {"action_mask": self.open.astype(np.int8)}


class Detour(gymnasium.Env):
    """Action 0 pays 0.5 and ends. Action 1 leads to a prize of 1 that is mostly forbidden."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.is_away = False
        return 0, {}

    def step(self, action):
        if self.is_away or action == 0:
            return 0, float(action) if self.is_away else 0.5, True, False, {}
        self.is_away = True
        return 1, 0.0, False, False, {"action_mask": [1, int(self.np_random.random() < 0.1)]}


@pytest.fixture
def desks(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Desks-v0", Desks)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    return spec.id


def marked(names):
    slow = [pytest.mark.slow]
    return [pytest.param(name, marks=slow * PEERS[name].is_slow) for name in names]


def peer(name, **changes):
    pytest.importorskip(PEERS[name].package or "symla")
    return contenders.peer(name, PEERS[name].usual | QUICK.get(name, {}) | changes)


@pytest.mark.parametrize("name", marked(name for name in PEERS if name != "SAC"))
def test_no_peer_takes_a_forbidden_action(name):
    assert len(peer(name).live(Desks(), 0, 150)) == 150


@pytest.mark.parametrize("name", marked(["QLearning", "DQN", "BootstrappedDQN"]))
def test_a_forbidden_action_adds_nothing_to_the_value_of_a_state(name):
    changes = {
        "QLearning": {"optimism": 1.0, "learning_rate": 0.1},
        "DQN": {"n_steps": 1, "learning_starts": 300},
    }
    steps = peer(name, **changes.get(name, {})).live(Detour(), 0, 900)
    assert np.mean([step.reward == 0.5 for step in steps[-200:]]) > 0.7


@pytest.mark.parametrize("options", [{}, {"shuffled": True}, {"blind": True}], ids=str)
def test_evaluation_obeys_masks(desks, options):
    result = measure(Learner(Random()), Gymnasium(desks, **options), 100, 4, seed=0)
    assert result.reward.mean == pytest.approx(100 / 3, abs=8)


def test_telling_the_kind_of_a_task_obeys_masks():
    class OneDesk(Desks):
        def step(self, action):
            return *super().step(action)[:2], True, False, {}

    assert tasks.kind_of(OneDesk()) == "bandit"


@pytest.mark.parametrize(("mask", "said"), [([0, 0, 0], "allows no action"), ([1, 1], "shape")])
def test_a_bad_mask_is_named_to_a_peer(mask, said):
    env = Desks()
    env.draw = lambda: {"action_mask": mask}
    with pytest.raises(SymlaError, match=f"action_mask.*{said}"):
        Normalised(env, "raw").reset()
