"""Environments, wrappers, and adapters for those of other libraries."""

from symla.environments.adapters.dataset import Dataset
from symla.environments.adapters.gymnasium_env import Gymnasium
from symla.environments.adapters.gymnax_env import Gymnax
from symla.environments.bandits.bernoulli import FirstArmBandit, UniformBandit, WangBandit
from symla.environments.bandits.contextual import (
    AdditiveBandit,
    LinearBandit,
    OneHotBandit,
    ParityBandit,
)
from symla.environments.control.acrobot import Acrobot
from symla.environments.control.cartpole import CartPole, DenseCartPole
from symla.environments.control.mountain_car import MountainCar
from symla.environments.control.pendulum import Pendulum
from symla.environments.generated._cues import CueRecall
from symla.environments.generated._factors import FactoredTable
from symla.environments.generated._modes import ModalSystem
from symla.environments.generated._networks import NetworkSystem
from symla.environments.generated._servos import Servo
from symla.environments.generated.clusters import ClusterBandit
from symla.environments.generated.graphs import RandomGraph
from symla.environments.generated.mazes import Maze
from symla.environments.generated.payoffs import PayoffBandit
from symla.environments.generated.rotors import RotorSystem
from symla.environments.generated.set_points import SetPoint
from symla.environments.generated.springs import SpringSystem
from symla.environments.generated.systems import RandomSystem
from symla.environments.grids.tabular import TabularMDP
from symla.environments.grids.worlds import DenseGrid, HeartTrap, SlidingGrid
from symla.environments.wrappers._clutter import Crowded, Glitchy
from symla.environments.wrappers.disguises import Delayed, Disguised
from symla.environments.wrappers.sensors import Noisy, Rewired
from symla.environments.wrappers.views import Blind, Padded, Projected, Shuffled

__all__ = [
    "Acrobot",
    "AdditiveBandit",
    "Blind",
    "CartPole",
    "ClusterBandit",
    "Crowded",
    "CueRecall",
    "Dataset",
    "Delayed",
    "DenseCartPole",
    "DenseGrid",
    "Disguised",
    "FactoredTable",
    "FirstArmBandit",
    "Glitchy",
    "Gymnasium",
    "Gymnax",
    "HeartTrap",
    "LinearBandit",
    "Maze",
    "ModalSystem",
    "MountainCar",
    "NetworkSystem",
    "Noisy",
    "OneHotBandit",
    "Padded",
    "ParityBandit",
    "PayoffBandit",
    "Pendulum",
    "Projected",
    "RandomGraph",
    "RandomSystem",
    "Rewired",
    "RotorSystem",
    "Servo",
    "SetPoint",
    "Shuffled",
    "SlidingGrid",
    "SpringSystem",
    "TabularMDP",
    "UniformBandit",
    "WangBandit",
]
