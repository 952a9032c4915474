"""On a user's task, the episode that the end of life cuts off is played out."""

import json

import gymnasium
import pytest
from gymnasium.spaces import Discrete

from symla import Learner
from symla.agents import Random
from symla.compare import contenders, tasks
from symla.compare.measuring import Record, Trial, measure, run_life
from symla.compare.peers import PEERS
from symla.environments import Gymnasium
from symla.evaluation import protocol

TRIAL = Trial("pump", "Mine", 50, 1, 0)


class Pump(gymnasium.Env):
    """Pays 1 a step. The first episode lasts `first` steps, and any other `later`."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, first, later):
        self.first, self.later, self.actions = first, later, []

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.later if seed is None else self.first
        return 0, {}

    def step(self, action):
        self.left -= 1
        self.actions.append(action)
        return 0, 1.0, self.left == 0, False, {}


@pytest.fixture
def pump(monkeypatch):
    def register(first, later, limit):
        options = {"kwargs": {"first": first, "later": later}, "max_episode_steps": limit}
        spec = gymnasium.envs.registration.EnvSpec("Pump-v0", Pump, **options)
        monkeypatch.setitem(gymnasium.registry, spec.id, spec)
        return tasks.of_id(spec.id)

    return register


@pytest.mark.parametrize(
    ("first", "later", "limit", "mean"),
    [
        (5, 195, 300, 100),
        (5, 999, 155, 80),
        (5, 45, 300, 25),  # The life ends with an episode.
        (5, 999, None, 50),  # Without a limit it gets one more lifetime,
        (999, 999, None, 50),  # unless no episode has ended.
        (5, 95, 10**12, 50),
    ],
)
def test_a_learner_and_a_peer_score_as_in_eval(pump, first, later, limit, mean):
    task = pump(first, later, limit)
    for name in ("Random", "QLearning"):
        life = run_life(TRIAL, task, contenders.named(name, "table"), 0)
        assert (life.score, life.reward) == (mean, 50)
    result = protocol.measure(Learner(Random()), Gymnasium("Pump-v0"), 50, 1, 0)
    assert result.episode_return.mean == mean


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PEERS if name != "SAC"])
def test_every_peer_plays_it_out(pump, name):
    pytest.importorskip(PEERS[name].package or "symla")
    contender = contenders.named(name, PEERS[name].kinds[0])
    assert run_life(TRIAL, pump(5, 95, 300), contender, 0).score == 50


@pytest.mark.slow
def test_overtime_does_not_stretch_the_exploration_of_dqn():
    pytest.importorskip("stable_baselines3")
    changes = {"learning_starts": 0, "exploration_fraction": 0.5}
    dqn, lives = contenders.peer("DQN", PEERS["DQN"].usual | changes), []
    for by_episode in (False, True):
        env = Pump(5, 95)
        run_life(TRIAL, tasks.Task(lambda _, env=env: env, by_episode=by_episode), dqn, 0)
        lives.append(env.actions)
    assert len(lives[1]) == 100 and lives[1][:50] == lives[0]


def test_lives_that_were_stored_without_their_last_episode_are_not_reused(pump, tmp_path):
    given = TRIAL, pump(5, 95, 300), contenders.named("Random"), tmp_path
    measure(*given)
    assert not Record(*given).missing
    path = tmp_path / TRIAL.file_name
    content = json.loads(path.read_text())
    del content["settings"]["plays_out"]
    path.write_text(json.dumps(content))
    assert Record(*given).missing == [0]
