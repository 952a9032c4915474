import numpy as np
import pytest

import symla
from symla.compare import behaviour_suite
from symla.compare._bsuite_runs import Run

pytest.importorskip("bsuite")
RANDOM = symla.Learner(symla.agents.Random())


@pytest.mark.parametrize("experiment", ["bandit_noise", "catch", "catch_noise", "catch_scale"])
def test_the_seed_fixes_a_run_whichever_others_run_beside_it(experiment):
    names = [f"{experiment}/{n}" for n in (0, 1)]
    first, second = behaviour_suite.live(RANDOM, names, 0, episodes=200)
    assert behaviour_suite.live(RANDOM, names, 0, episodes=200) == [first, second]
    assert behaviour_suite.live(RANDOM, names[1:], 1, episodes=200) == [second]
    assert behaviour_suite.live(RANDOM, names, 5, episodes=200) != [first, second]


@pytest.mark.filterwarnings("ignore::symla.live.specialists.WildValueWarning")
def test_runs_whose_episodes_differ_in_length_share_a_batch_and_each_ends_on_time():
    names = ["cartpole_noise/0", "cartpole_noise/19"]
    first, second = behaviour_suite.live(RANDOM, names, 0, episodes=3)
    assert first["episode"] == second["episode"] == 3
    assert first["raw_return"] != second["raw_return"]
    assert behaviour_suite.live(RANDOM, names[:1], 0, episodes=3) == [first]
    assert behaviour_suite.live(RANDOM, names[1:], 1, episodes=3) == [second]


@pytest.mark.parametrize("experiment", behaviour_suite._ALL)
def test_every_experiment_is_seeded_and_can_be_scored(experiment):
    def row(name):
        run, luck = Run(name, 0, episodes=1), np.random.default_rng(0)
        while not run.is_over:
            run.step(int(luck.integers(2)))
        return run.row, run.observation.tolist()

    names = [f"{experiment}/{n}" for n in range(3)]
    assert row(names[0]) == row(names[0])
    assert 0 <= behaviour_suite.score(experiment, {n: row(n)[0] for n in names}).mean <= 1


@pytest.mark.parametrize(
    ("lost", "episode", "is_solved"), [(0, 1, True), (60, 70, True), (900, 1123, False)]
)
def test_a_deep_sea_ends_when_it_is_solved_or_too_late(lost, episode, is_solved):
    run = Run("deep_sea/0", 0)
    rightwards = run.env._action_mapping.diagonal()
    while not run.is_over:
        is_lost = run.row["episode"] < lost
        for action in rightwards:
            run.step(int(action) ^ is_lost)
    assert (run.row["episode"], run.row["is_solved"]) == (episode, is_solved)
