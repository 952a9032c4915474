import csv

import gymnasium
import jax
import numpy as np
import pytest

from symla.compare import behaviour_suite, kinship, tasks
from symla.config.loading import load_config
from symla.environments import RotorSystem
from symla.environments.control.classic import ControlState
from symla.environments.generated.mechanics import Mechanics
from symla.environments.generated.rotors import RotorTask
from symla.environments.wrappers.base import Wrapper
from symla.live.learner import BUNDLED


@pytest.mark.parametrize("learner", kinship.TRAINED_ON)
def test_the_families_are_those_that_the_config_trains_on(learner):
    families = set()
    for stage in load_config([f"{learner}.gin"]).experiment.stages:
        for environment in stage.environments:
            while isinstance(environment, Wrapper):
                environment = environment.environment
            hides = not getattr(environment, "sees_velocities", True)
            families.add(type(environment).__name__ + " without velocities" * hides)
    assert families == kinship.TRAINED_ON[learner]


def test_every_reported_task_has_a_mark_and_others_have_none():
    reported = {*tasks.SUITES["development"], *tasks.SUITES["final"], *behaviour_suite.EXPERIMENTS}
    assert reported <= kinship.TASKS.keys()
    named = {family for own in kinship.TASKS.values() for family in own.inside + own.kin}
    assert named <= set().union(*kinship.TRAINED_ON.values())
    assert kinship.mark("Mine-v0", "blackbox") is kinship.mark("pendulum", "mine") is None


def test_pendulum_is_a_rotor():
    rate = 15**0.5  # A rotor counts time in units in which gravity's torque is 1.
    one, task = np.ones(1), RotorTask(*np.zeros(len(RotorTask._fields)))
    task = task._replace(weight=one, strength=0.4 * one, pace=0.05 * rate, must_rise=False)
    env = gymnasium.make("Pendulum-v1").unwrapped
    env.state = np.array([2.0, -1.5])
    state = ControlState(env.state[:, None] / [[1], [rate]], 0)
    _, step = jax.jit(RotorSystem(levels=None).step)(task, state, 0.7 * one, None)
    assert step.observation * np.array([1, 1, rate]) == pytest.approx(env.step([1.4])[0], abs=1e-5)
    assert kinship.mark("pendulum", "blackbox") == kinship.INSIDE


def test_cartpole_is_a_pair_of_springs_to_within_three_percent():
    rate, units = 3.972, np.array([0.14, 0.2094])  # Of time; of the cart's place and the angle.
    springs, pushes = np.array([[0, 0.068], [0, -1]]), np.array([[4.42], [-4.43]])
    system = Mechanics(springs, 0.0, np.zeros(2), pushes, np.zeros(1), 0.02 * rate, False)
    env, random = gymnasium.make("CartPole-v1").unwrapped, np.random.default_rng(0)
    scale = np.outer([1, rate], units)
    for action in (0, 1) * 10:
        env.reset(seed=0)
        before = random.uniform(-1, 1, (2, 2)) * [[2.4, 0.2], [1, 1]]
        env.state = before.T.ravel()
        theirs = env.step(action)[0].reshape(2, 2).T
        ours = scale * system.advance(before / scale, np.array([2 * action - 1]))
        assert np.asarray(ours - before) == pytest.approx(theirs - before, rel=0.03, abs=1e-6)
    assert {kinship.mark("cartpole", learner) for learner in kinship.TRAINED_ON} == {kinship.INSIDE}


def test_a_report_knows_a_learner_by_its_parameters_and_keeps_its_name_as_text(cli, tmp_path):
    for name, source in (("=1+1", "blackbox"), ("general", "cartpole")):
        (tmp_path / f"{name}.npz").write_bytes((BUNDLED / f"{source}.npz").read_bytes())
    agents = f"--agents={tmp_path}/=1+1.npz,{tmp_path}/general.npz"
    sizes = "--lifetime=200", "--lifetimes=4", "--workers=1"  # Enough to tell them from random.
    status, out, _ = cli("compare", agents, "--tasks=cartpole", *sizes, f"--workdir={tmp_path}")
    assert status == 0 and "all (1, 1 inside a family)" in out
    with (tmp_path / "report/table.csv").open() as file:
        rows = {row["agent"]: row for row in csv.DictReader(file)}
    marks = {agent: row["kinship"] for agent, row in rows.items()}
    assert marks == {"'=1+1": kinship.INSIDE, "general": "", "Random": ""}
    assert rows["Random"]["score"] == "'-failures" and float(rows["Random"]["mean"]) < 0
    assert "CartPole is almost linear" in (tmp_path / "report/report.html").read_text()
