import json

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TransformAction, TransformObservation, TransformReward

import symla
from symla.compare import behaviour_suite, contenders, tasks, tuning
from symla.compare.peers import PEERS
from symla.compare.peers.units import Normalised
from symla.environments import Maze, SetPoint
from symla.environments.adapters.as_gymnasium import AsGymnasium


def odd_bandit():
    """Three labels, in units that would defeat a peer that did not normalise."""
    env = tasks.LabelBandit(np.eye(3), np.arange(3))
    env = TransformObservation(env, lambda x: x * np.float32([1e4, 1e-3, 1]), env.observation_space)
    env = TransformAction(env, lambda action: action - 5, Discrete(3, start=5))
    return TransformReward(env, lambda reward: 1e-3 * reward)


def needing(name):
    return pytest.param(name, marks=[pytest.mark.slow] * bool(PEERS[name].package))


@pytest.mark.parametrize("name", [needing(name) for name in PEERS if name != "SAC"])
def test_each_discrete_peer_learns_a_bandit_in_odd_units(name):
    pytest.importorskip(PEERS[name].package or "symla")
    changes = {"BootstrappedDQN": {"ensemble": 2, "batch_size": 8, "learning_rate": 0.01}}
    peer = contenders.peer(name, PEERS[name].usual | changes.get(name, {}))
    steps = peer.live(odd_bandit(), 0, 600)
    assert len(steps) == 600 and np.mean([step.reward > 0 for step in steps[-100:]]) > 0.8


@pytest.mark.slow
def test_sac_improves_on_a_generated_set_point():
    pytest.importorskip("sbx")
    peer = contenders.peer("SAC", PEERS["SAC"].usual | {"gradient_steps": 5, "gamma": 0.0})
    rewards = [step.reward for step in peer.live(AsGymnasium(SetPoint(1, 1)), 0, 800)]
    assert np.mean(rewards[-100:]) > np.mean(rewards[:100]) + np.std(rewards[:100]) / 4


def test_q_learning_with_optimism_finds_the_shortest_way_over_the_lake():
    settings = PEERS["QLearning"].usual | {"optimism": 1.0, "epsilon": 0.0, "replays": 20}
    steps = contenders.peer("QLearning", settings).live(
        tasks.catalogue()["frozen_lake"].make(0), 0, 900
    )
    assert sum(step.reward for step in steps[-60:]) == 10


class Lock(gymnasium.Env):
    """Twelve right choices in a row pay 1. A wrong one ends the episode, and pays 0.01."""

    observation_space, action_space = Discrete(13), Discrete(2)

    def reset(self, seed=None, options=None):
        self.depth = 0
        return 0, {}

    def step(self, action):
        if action != self.depth % 2:
            return self.depth, 0.01, True, False, {}
        self.depth += 1
        return self.depth, float(self.depth == 12), self.depth == 12, False, {}


def test_psrl_explores_deeply_where_dithering_does_not():
    def openings(name):
        lives = (contenders.peer(name, PEERS[name].usual).live(Lock(), s, 900) for s in range(2))
        return [sum(step.reward == 1 for step in life) for life in lives]

    assert min(openings("PSRL")) >= 10 and max(openings("QLearning")) == 0


def test_a_peers_unit_actions_span_the_bounds_and_its_inputs_are_standardised():
    seen, inner = [], gymnasium.make("Pendulum-v1")
    spy = TransformAction(inner, lambda a: seen.append(a) or a[0, :1] / 9, Box(-2, 6, (1, 2)))
    env = Normalised(spy, "standard")
    first, _ = env.reset(seed=0)
    second = env.step(np.array([-1, 0.5]))[0]
    assert seen[0].tolist() == [[-2, 4]]
    assert not first.any() and np.abs(second) == pytest.approx(1, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*infinity")
def test_a_generated_task_is_drawn_by_the_seed_and_lasts_over_episodes():
    env = AsGymnasium(Maze(8))
    check_env(env, skip_render_check=True)
    layouts = []
    for seed in (1, None, 2, 1):
        env.reset(seed=seed)
        layouts.append(env._task.successors.tolist())
    assert layouts[0] == layouts[1] == layouts[3] != layouts[2]


def test_tuning_halves_its_trials_keeps_the_best_and_resumes(tmp_path, monkeypatch):
    lived = []

    def score(search, trial, life):
        lived.append((trial, life))
        return -abs(trial - 4) * (life + 1)

    monkeypatch.setattr(tuning._Search, "_score", score)
    for _ in range(2):
        path = tuning.tune(["QLearning"], tmp_path, 50, trials=9, workers=1)
        assert len(lived) == 9 * 9 + 3 * 9
    best = tuning.draw_trials("QLearning", 9, 0)[4]
    assert contenders.named("QLearning", "table", path).identity == {"settings": best}
    assert json.loads((tmp_path / "QLearning-table.json").read_text())["chosen"] == 4


def test_bsuite_is_scored_by_its_own_analysis():
    pytest.importorskip("bsuite")
    thompson = symla.Learner(symla.agents.Thompson())
    row, other = behaviour_suite.live(thompson, ["bandit/0", "bandit/1"], 0, episodes=200)
    assert [other] == behaviour_suite.live(thompson, ["bandit/1"], 1, episodes=200)
    assert (
        row["total_regret"] == pytest.approx(200 - row["total_return"]) and row["total_regret"] < 50
    )
    runs = {f"bandit/{n}": {"episode": 10_000, "total_regret": 1000.0 * n} for n in range(3)}
    assert behaviour_suite.score("bandit", runs) == pytest.approx((0.8, 0.2 / 3**0.5))
