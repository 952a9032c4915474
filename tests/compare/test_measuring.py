"""Tasks and bookkeeping, through the import paths of the earlier script."""

import json

import numpy as np
import pytest
from examples.held_out.measuring import Record, Trial, measure, run_life
from gymnasium.utils.env_checker import check_env

from examples.held_out import contenders, tasks
from symla.core.errors import SymlaError
from symla.evaluation.gymnasium_loop import Transition

RANDOM = contenders.named("Random")


@pytest.mark.filterwarnings("ignore:.*infinity")
def test_a_label_bandit_pays_for_the_label_and_shows_every_example_before_any_recurs():
    bandit = tasks.LabelBandit(np.arange(6.0)[:, None], np.arange(6) % 3)
    check_env(bandit, skip_render_check=True)
    shown = []
    for time in range(6):
        (example,), _ = bandit.reset(seed=None if time else 0)
        assert bandit.step(0)[1:3] == (example % 3 == 0, True)
        shown.append(example)
    assert sorted(shown) == list(range(6))


def test_catch_is_judged_every_nine_steps_and_repeats_with_its_seed():
    task = tasks.catalogue()["catch"]
    first, other, again = (RANDOM.live(task.make(seed), seed, 180) for seed in (1, 2, 1))
    assert first == again != other
    assert [abs(step.reward) for step in first] == [step.done for step in first]
    assert [step.done for step in first] == ([False] * 8 + [True]) * 20


def test_falls_are_counted_and_a_result_is_reused_only_under_the_same_settings(tmp_path):
    seeds = []

    def live(env, seed, steps):  # Falls at steps 9 and 899, and meets a time limit at 700.
        seeds.append(seed)
        return [Transition(1.0, t in (9, 899), t in (9, 700, 899)) for t in range(steps)]

    task, trial = tasks.catalogue()["cartpole"], Trial("cartpole", "Mine", 1000, 2, seed=0)
    for version, lives in ((1, 2), (1, 2), (2, 4), (1, 4), (2, 4)):
        result = measure(trial, task, contenders.Contender(live, {"version": version}), tmp_path)
        assert len(seeds) == lives and len(set(seeds)) == 2
        assert [fifth.mean for fifth in result.fifths] == [-1, 0, 0, 0, -1]
    assert json.loads((tmp_path / trial.file_name).read_text())["late_episodes"]["mean"] == 2
    measure(trial, task, contenders.Contender(live, {"version": 1}), tmp_path, recompute=True)
    assert len(seeds) == 6 and len(list(tmp_path.glob("*.json"))) == 2
    assert len(list(tmp_path.glob("superseded/*/*.json"))) == 1


def test_more_lifetimes_add_to_the_stored_ones_and_fewer_lose_none(tmp_path):
    seeds, task = [], tasks.catalogue()["frozen_lake"]

    def live(env, seed, steps):
        seeds.append(seed)
        return [Transition(len(seeds), False, False)] * steps

    contender = contenders.Contender(live, {})
    for lifetimes, mean in ((2, 15), (3, 20), (1, 10), (3, 20)):
        trial = Trial("lake", "Mine", 10, lifetimes, seed=0)
        assert measure(trial, task, contender, tmp_path).score.mean == mean
    assert len(set(seeds)) == len(seeds) == len(Record(trial, task, contender, tmp_path).lives)


def test_a_users_task_scores_the_mean_return_of_its_episodes_with_the_last_played_out():
    steps = [Transition(2.0, t in (1, 7, 17), t in (1, 7, 17)) for t in range(18)]
    contender, task = contenders.Contender(lambda *_: steps, {}), tasks.of_id("CartPole-v1")
    life = run_life(Trial("mine", "Mine", 10, 1, 0), task, contender, 0)
    assert (life.score, life.returns) == (12, [4] * 2 + [12] * 6 + [20] * 2)
    assert (life.reward, life.episodes, life.late_episodes) == (20, 2, 2)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("CartPole-v1", "control"), ("FrozenLake-v1", "table"), ("Pendulum-v1", "continuous")],
)
def test_a_users_task_is_told_by_its_spaces(name, kind):
    assert tasks.of_id(name).kind == kind


def test_one_step_episodes_make_a_bandit():
    assert tasks.kind_of(tasks.LabelBandit(np.eye(3), np.arange(3))) == "bandit"


def test_the_suites_share_no_task_and_cover_the_catalogue():
    suites = dict(tasks.SUITES)
    assert suites.pop("held_out") == suites["held_out_1"] + suites["held_out_2"]
    assert sorted(name for suite in suites.values() for name in suite) == sorted(tasks.catalogue())


def test_missing_fashion_mnist_files_are_answered_with_where_to_get_them(tmp_path):
    with pytest.raises(SymlaError, match="dataset-fashion-mnist"):
        tasks.catalogue(tmp_path)["fashion_mnist"].make(0)
