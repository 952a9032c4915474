"""A user's environments and trained runs in a comparison."""

import json

import numpy as np
import pytest

import symla
from symla.compare import _own_runs, _own_tasks, contenders, measuring
from symla.environments import CartPole, Gymnasium
from tests.support.runs import ROOT
from tests.support.stored_runs import store_run


@pytest.mark.parametrize(
    "environment", [CartPole(), Gymnasium("CartPole-v1", terminations="failure")], ids=type
)
def test_an_environment_is_scored_as_in_training_and_not_by_its_reward(environment):
    (task,) = _own_tasks.of_environments([environment]).values()
    trial = measuring.Trial("task", "Random", 100, 2, 0)
    for index in range(2):
        life = measuring.run_life(trial, task, contenders.named("Random"), index)
        assert life.score == -life.episodes < 0 and task.kind == "control"


def test_a_folder_gives_an_agent_for_each_variant_and_pools_nothing_else(tmp_path, caplog):
    for seed in range(3):
        store_run(tmp_path / f"wide/seed-{seed}", seed, 0, "ES.sigma=1", finished=seed < 2)
    store_run(tmp_path / "mixed/a", 0, 0, "ES.sigma=2")
    store_run(tmp_path / "mixed/b", 0, 0, "ES.sigma=3")
    expected = [str(tmp_path / name) for name in ("mixed/a", "mixed/b", "wide")]
    assert _own_runs.variants_in(str(tmp_path)) == expected and "wide/seed-2" in caplog.text
    assert _own_runs.variants_in("Thompson") == ["Thompson"]


def test_each_life_is_that_of_one_of_the_seeds(tmp_path, monkeypatch):
    for seed in range(2):
        store_run(tmp_path / f"seed-{seed}", seed, 0)
        rule = symla.agents.EpsilonGreedy(epsilon=seed / 2)
        symla.Learner(rule).save(tmp_path / f"seed-{seed}/learner.npz")
    monkeypatch.setattr(contenders, "_live", lambda learner, *_: learner.architecture.epsilon)
    pooled = contenders.named(str(tmp_path))
    drawn = [pooled.live(None, measuring.seed_of(0, index), 1) for index in range(200)]
    assert set(drawn) == {0, 0.5} and abs(np.mean(drawn) - 0.25) < 0.05


@pytest.mark.slow
def test_a_sweep_of_plugins_meets_peers_in_a_plugins_environment(cli, tmp_path):
    config, sweep = f"--gin_file={ROOT / 'examples/plugins.gin'}", tmp_path / "hebbian"
    assert cli(config, "--seeds=0,1", "--workers=1", f"--workdir={sweep}")[0] == 0
    flags = f"--agents={sweep},LinUCB", "--lifetime=100", "--lifetimes=4", "--workers=2"
    assert cli("compare", config, *flags, f"--workdir={tmp_path}")[0] == 0
    stored = [json.loads(path.read_text()) for path in tmp_path.glob("results/doors-*.json")]
    means = {x["settings"]["agent"]: x["results"][0]["score"]["mean"] for x in stored}
    assert min(means["hebbian"], means["LinUCB"]) > means["Random"] + 10
    assert "takes single runs" in cli("compare", "--suite=bsuite", f"--learner={sweep}")[2]
