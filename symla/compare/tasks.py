"""The tasks of a comparison, as Gymnasium environments. Nothing is trained or tuned on them."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces as gym
from gymnasium.wrappers import FlattenObservation, TransformObservation, TransformReward

from symla.agents import Random
from symla.compare import _held_out, datasets
from symla.compare._needs import Need, Package
from symla.compare._task import Env as Env
from symla.compare._task import Kind as Kind
from symla.compare._task import Task as Task
from symla.compare.datasets import FASHION_FOLDER, MLBENCH_FOLDER
from symla.compare.datasets import LabelBandit as LabelBandit
from symla.core.errors import import_extra
from symla.core.spaces import vector_space
from symla.environments import Gymnasium
from symla.evaluation.gymnasium_loop import live
from symla.live.learner import Learner

_FIRST_HALF, _SECOND_HALF = _held_out.draw_halves()
SUITES = {
    # These were watched while the learners were being made.
    "development": (
        *("digits", "fashion_mnist", "frozen_lake", "catch"),
        *("cartpole", "cartpole_positions", "acrobot", "mountain_car", "lunar_lander"),
        *("pendulum", "inverted_pendulum", "reacher"),
    ),
    # These were held out from `blackbox` and `general`, and have been seen since.
    "final": (
        *("shuttle", "satellite", "breast_cancer", "cliff_walking", "blackjack"),
        *("repeat_previous", "breakout", "inverted_double_pendulum", "swimmer", "hopper"),
    ),
    # Each half is measured once, with a finished learner. See docs/held_out.md.
    "held_out_1": _FIRST_HALF,
    "held_out_2": _SECOND_HALF,
    "held_out": _FIRST_HALF + _SECOND_HALF,
}


def catalogue(
    fashion_folder: Path = FASHION_FOLDER, mlbench_folder: Path = MLBENCH_FOLDER
) -> dict[str, Task]:
    def bandit(needs: tuple[Need, ...], make: Callable[..., Env], *arguments: Any) -> Task:
        return Task(functools.partial(make, *arguments), kind="bandit", needs=needs)

    def statlog(name: str) -> Task:
        needs = datasets.mlbench_needs(mlbench_folder, name)
        return bandit(needs, datasets.mlbench, mlbench_folder, name)

    def public(
        name: str, kind: Kind, terminations: Any = "ignored", module: str = "", **options: Any
    ) -> Task:
        source = Gymnasium(name, tuple(options.items()), terminations)
        make, needs = functools.partial(_make, source), (Package(module),) if module else ()
        return Task(make, source.score_name, source.score, kind, needs=needs)

    def mujoco(name: str, terminations: Any = "ignored") -> Task:
        return public(name, "continuous", terminations, "mujoco")

    def gymnax(name: str, kind: Kind) -> Task:
        return Task(functools.partial(_gymnax, name), kind=kind, needs=(Package("gymnax"),))

    sklearn, fashion = (Package("sklearn"),), datasets.fashion_needs(fashion_folder)
    cartpole = public("CartPole-v1", "control", "failure")
    return {
        "digits": bandit(sklearn, datasets.digits),
        "fashion_mnist": bandit(fashion, datasets.fashion_mnist, fashion_folder),
        "frozen_lake": public("FrozenLake-v1", "table", is_slippery=False),
        "catch": gymnax("Catch-bsuite", "table"),
        "cartpole": cartpole,
        "cartpole_positions": cartpole._replace(make=_cartpole_without_velocities),
        "acrobot": public("Acrobot-v1", "control", "success"),
        "mountain_car": public("MountainCar-v0", "control", "success"),
        "lunar_lander": public("LunarLander-v3", "control", module="Box2D"),
        "pendulum": public("Pendulum-v1", "continuous"),
        "inverted_pendulum": mujoco("InvertedPendulum-v5", "failure"),
        "reacher": mujoco("Reacher-v5"),
        "shuttle": statlog("Shuttle"),
        "satellite": statlog("Satellite"),
        "breast_cancer": bandit(sklearn, datasets.breast_cancer),
        "cliff_walking": public("CliffWalking-v1", "table", "success"),
        "blackjack": public("Blackjack-v1", "table"),
        "repeat_previous": public("popgym:popgym-RepeatPreviousEasy-v0", "table", module="popgym"),
        "breakout": gymnax("Breakout-MinAtar", "control"),
        "inverted_double_pendulum": mujoco("InvertedDoublePendulum-v5", "failure"),
        "swimmer": mujoco("Swimmer-v5"),
        "hopper": mujoco("Hopper-v5"),
    } | _held_out.catalogue(mlbench_folder)


def of_id(name: str) -> Task:
    """Any Gymnasium environment. Its rewards may follow any convention, so returns are scored."""
    make = functools.partial(_make, Gymnasium(name))
    with contextlib.closing(make(0)) as env:
        return Task(make, "return of an episode", kind=kind_of(env), by_episode=True)


def kind_of(env: Env) -> Kind:
    if isinstance(env.action_space, gym.Box):
        return "continuous"

    chance = Learner(Random())  # Unlike `action_space.sample()`, it obeys masks.
    if all(next(live(chance, env, seed)).done for seed in range(20)):
        return "bandit"
    return "table" if _is_countable(env.observation_space) else "control"


def _is_countable(space: gymnasium.Space[Any]) -> bool:
    if isinstance(space, gym.Tuple | gym.Dict):
        parts = space.spaces.values() if isinstance(space, gym.Dict) else space.spaces
        return all(map(_is_countable, parts))
    return isinstance(space, gym.Discrete | gym.MultiDiscrete | gym.MultiBinary)


def _make(source: Gymnasium, seed: int) -> Env:
    return source.make()


def _cartpole_without_velocities(seed: int) -> Env:
    return TransformObservation(gymnasium.make("CartPole-v1"), lambda x: x[::2], vector_space(2))


def _gymnax(name: str, seed: int) -> Env:
    return _wrapped_gymnax(name)


@functools.cache  # A new one would be compiled anew. Seeding it resets all of its state.
def _wrapped_gymnax(name: str) -> Env:
    game, rules = import_extra("gymnax", "compare").make(name)
    wrapped = import_extra("gymnax.wrappers.gym", "compare").GymnaxToGymWrapper(game, rules)
    in_numpy = TransformObservation(wrapped, np.asarray, wrapped.observation_space)
    return TransformReward(FlattenObservation(in_numpy), float)
