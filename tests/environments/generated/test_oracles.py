"""Each oracle solves its family, but for the share that docs/blackbox.md gives."""

import chex
import jax
import numpy as np
import pytest

from symla import SymlaError
from symla.core import rng
from symla.environments import (
    CueRecall,
    FactoredTable,
    Maze,
    ModalSystem,
    NetworkSystem,
    PayoffBandit,
    RotorSystem,
    Servo,
    SetPoint,
    SpringSystem,
)
from symla.environments.generated import lqr, mechanics
from symla.evaluation.oracle import follow_advice
from symla.optimizers.advice import offers_advice
from tests.support.lives import keys


def test_the_regulator_of_an_integrator_has_the_golden_ratio_for_its_gain():
    one = np.ones((1, 1), np.float32)
    assert lqr.gain(one, one, one, 1.0, 1.0).item() == pytest.approx(-(5**0.5 - 1) / 2, rel=1e-5)


def test_the_regulator_agrees_with_plain_riccati_iteration():
    random = np.random.default_rng(0)
    a, b = np.eye(4) + 0.2 * random.normal(size=(4, 4)), random.normal(size=(4, 2))
    value = np.eye(4)
    for _ in range(500):
        gain = -0.9 * np.linalg.solve(0.3 * np.eye(2) + 0.9 * b.T @ value @ b, b.T @ value @ a)
        value = np.eye(4) + 0.9 * a.T @ value @ (a + b @ gain)
    np.testing.assert_allclose(lqr.gain(a, b, np.eye(4), 0.3, 0.9), gain, atol=1e-3)


def advised_lives(environment, lifetimes):
    def task_of(index):
        key = jax.random.split(rng.key(0, rng.Stream.EVALUATION, index), 4)[0]
        return environment.draw_task(key)

    tasks = jax.device_get(jax.jit(jax.vmap(task_of))(np.arange(lifetimes)))
    return tasks, follow_advice(environment, 1000, lifetimes)


def solved_shares(environment, lifetimes=600):
    tasks, steps = advised_lives(environment, lifetimes)
    aims = tasks.aim
    endings, is_near = steps.terminated.sum(1), steps.score.mean(1) > 0.65
    solved = (endings == 0, endings >= 2, is_near, is_near)
    return {name: solved[aim][aims == aim].mean() for aim, name in enumerate(mechanics.AIMS)}


@pytest.mark.parametrize(
    "environment",
    [
        SpringSystem(masses=3, levels=3),
        SpringSystem(masses=3, forces=2, levels=None),
        pytest.param(SpringSystem(masses=1), marks=pytest.mark.slow),
        pytest.param(SpringSystem(), marks=pytest.mark.slow),
        pytest.param(SpringSystem(levels=None), marks=pytest.mark.slow),
        pytest.param(SpringSystem(forces=2, levels=3), marks=pytest.mark.slow),
    ],
    ids=lambda environment: environment.label,
)
def test_the_oracle_solves_every_aim_of_the_spring_systems(environment):
    shares = solved_shares(environment)
    assert min(shares.values()) >= 0.96, shares


def test_the_oracle_holds_a_servo_near_its_set_points():
    scores = follow_advice(Servo(forces=2), 1000, 100).score
    # A score of 0.85 is an error of 0.01, where set points span -1 to 1.
    assert (np.median(scores, axis=1) > 0.85).mean() >= 0.9


def test_the_opposite_of_the_advice_solves_hardly_any():
    class Contrary(SpringSystem):
        def action_for(self, force, effort):
            return super().action_for(-force, effort)

    assert max(solved_shares(Contrary(masses=1), 100).values()) < 0.15


@pytest.mark.parametrize(
    "environment",
    [
        RotorSystem(levels=None),
        pytest.param(RotorSystem(levels=3), marks=pytest.mark.slow),
        pytest.param(RotorSystem(forces=2, levels=None), marks=pytest.mark.slow),
    ],
    ids=lambda environment: environment.label,
)
def test_the_oracle_turns_and_raises_the_joints(environment):
    tasks, steps = advised_lives(environment, 600)
    rises, is_near = steps.terminated.sum(1) >= 2, steps.score.mean(1) > 0.5
    assert rises[tasks.must_rise].mean() >= 0.95 and is_near[~tasks.must_rise].mean() >= 0.95


@pytest.mark.parametrize(
    "environment",
    [Maze(), *(pytest.param(m, marks=pytest.mark.slow) for m in (Maze(7, 2), Maze(64)))],
    ids=lambda environment: environment.label,
)
def test_the_oracle_goes_through_the_mazes_at_half_the_best_speed_or_more(environment):
    tasks, steps = advised_lives(environment, 300)
    has_goal = (tasks.scores != tasks.rewards).any((1, 2))
    assert has_goal.mean() > 0.6 and (steps.score.mean(1) > 0.5)[has_goal].mean() >= 0.95


@pytest.mark.parametrize("kind", ["any", pytest.param("plain", marks=pytest.mark.slow)])
def test_the_oracle_of_a_bandit_advises_the_arm_that_pays_the_most(kind):
    bandit = PayoffBandit(kind=kind)

    def pull_each(key):
        task = bandit.draw_task(key)
        state, _ = bandit.reset(task, jax.random.fold_in(key, 1))
        keys = jax.random.split(jax.random.fold_in(key, 2), 400)
        pull = jax.vmap(lambda arm, key: bandit.step(task, state, arm, key)[1].reward, (None, 0))
        rewards = jax.vmap(pull, (0, None))(np.arange(bandit.arms), keys).mean(1)
        return rewards.max() - rewards[bandit.advise(task, state).action.argmax()]

    assert jax.jit(jax.vmap(pull_each))(jax.random.split(rng.key(0), 100)).max() < 1e-5


def test_the_oracle_answers_every_cue_after_its_wait():
    tasks, steps = advised_lives(CueRecall(), 100)
    assert steps.score.mean(1).min() > 0.99
    is_steady = tasks.jitter == 0
    asked = (steps.score > 0).mean(1)[is_steady]
    np.testing.assert_allclose(asked, 1 / (1 + tasks.wait[is_steady]), atol=0.002)


@pytest.mark.parametrize("caution", [0.0, 0.5])
def test_the_oracle_wins_most_rounds_of_a_factored_table(caution):
    steps = follow_advice(FactoredTable(oracle_caution=caution), 500, 200)
    assert (steps.score.mean(1) > 0.5).mean() >= 0.95


def test_a_cautious_oracle_has_the_same_tables_and_leaves_fewer_choices_open():
    plain, cautious = (
        jax.vmap(FactoredTable(events=30, oracle_caution=caution).draw_task)(keys(50))
        for caution in (0.0, 0.5)
    )
    chex.assert_trees_all_equal(plain._replace(advice=None), cautious._replace(advice=None))
    assert cautious.advice.max(-1).mean() > plain.advice.max(-1).mean() + 0.05


@pytest.mark.parametrize(
    "environment",
    [ModalSystem(), pytest.param(ModalSystem(modes=2, levels=3), marks=pytest.mark.slow)],
    ids=lambda environment: environment.label,
)
def test_the_oracle_holds_modes_that_fall_without_it(environment):
    class Idle(ModalSystem):
        def force(self, action):
            return 0 * super().force(action)

    held, idle = (follow_advice(x, 500, 100) for x in (environment, Idle(**environment.values())))
    assert held.terminated.any(1).mean() <= 0.05 and idle.terminated.any(1).all()


def test_the_advice_for_a_network_pays_more_than_its_opposite():
    class Contrary(NetworkSystem):
        def action_for(self, force, effort):
            return super().action_for(-force, effort)

    settings = {"states": 4, "levels": None, "has_oracle": True}
    own, other = (follow_advice(x(**settings), 200, 100).score for x in (NetworkSystem, Contrary))
    assert (own.mean(1) > other.mean(1)).mean() >= 0.9
    assert not offers_advice(NetworkSystem())


def test_lures_pay_less_than_the_way_to_the_goal_and_change_nothing_else():
    plain, lured = (jax.jit(jax.vmap(Maze(8, lures=x).draw_task))(keys(100)) for x in (0.0, 1.0))
    chex.assert_trees_all_equal(plain._replace(rewards=None), lured._replace(rewards=None))
    is_lure = np.asarray(plain.rewards != lured.rewards)
    assert 0.3 < is_lure.any((1, 2)).mean() < 0.7 and not plain.scores[is_lure].any()
    worth = lured.rewards * plain.scores.max((1, 2), keepdims=True)  # Times the goal's distance.
    assert worth[is_lure].min() > 0 and worth[is_lure].max() <= 0.5


def test_the_oracle_of_a_set_point_is_on_it():
    np.testing.assert_allclose(follow_advice(SetPoint(), 20, 50).score, 1, atol=1e-6)


def test_a_discrete_action_sets_one_force():
    environment = SpringSystem(forces=2, levels=3)
    menu = jax.vmap(environment.force)(np.arange(environment.spaces.outputs))
    np.testing.assert_array_equal(menu, [[-1, 0], [0, -1], [0, 0], [0, 1], [1, 0]])


@pytest.mark.parametrize("settings", [{"levels": 1}, {"forces": 3}], ids=str)
def test_impossible_systems_are_refused(settings):
    with pytest.raises(SymlaError, match=next(iter(settings))):
        SpringSystem(**settings)
