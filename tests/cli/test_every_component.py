"""Every command, with seeded combinations that together hold every registered component."""

import itertools
import random

import pytest

from symla import AGENTS, ENVIRONMENTS, OPTIMIZERS
from symla.core.registry import PARTS
from symla.environments.wrappers.base import Wrapper

# Rules have nothing to meta-learn. The docs promise what the functions below say must succeed.
BANDIT_RULES = {"EpsilonGreedy", "UCB1", "Thompson", "Gittins", "LinUCB", "LinearThompson"}
RULES = {*BANDIT_RULES, "BayesOptimal", "Random", "Reinforce"}
EXPORTED = {"SymLA", "DeltaSymLA", "RidgeSymLA"}
ANY_SIZE = {*BANDIT_RULES, *EXPORTED, "Random", "Reinforce", "LeastSquares", "Hybrid"}
BANDIT_PEERS = {"LinUCB", "LinearThompson"}  # `compare` keeps these to bandits.
CONTINUOUS = {"Pendulum", "SetPoint", "Servo", "ModalSystem"}
DRAWN = {"CartPole", "DenseCartPole", "Acrobot", "MountainCar", "Pendulum"}
DRAWN |= {"HeartTrap", "DenseGrid", "SlidingGrid"}
# One that trains and one that must not. The rest are slow tests.
QUICK = [("WangBandit", None, "SymLA", "ES"), ("Maze", "Padded", "Thompson", "ES")]
NEEDED = {
    "Dataset": "Dataset.name = 'no_such_set'",
    "Gymnasium": "Gymnasium.name = 'FrozenLake-v1'",
    "Gymnax": "Gymnax.name = 'Catch-bsuite'",
    "Hybrid": "Hybrid.advisers = [@Given(), @LearnedRule()]",
    "LeastSquares": "LeastSquares.features = 16",
}
SIZES = """
Stage.generations = 2
Stage.population = 4
Stage.lifetime = 6
Evaluation.lifetimes = 2
"""


def names(registry, wanted=lambda cls: True):
    entries = registry.entries().items()
    return [name for name, cls in entries if cls.__module__.startswith("symla.") and wanted(cls)]


def combinations(seed, agents, without=None):
    """Each list is shuffled and then cycled, so the longest is met once and the others oftener."""
    draws = random.Random(seed)
    bases = names(ENVIRONMENTS, lambda cls: not issubclass(cls, Wrapper))
    wrappers = [None, None, *names(ENVIRONMENTS, lambda cls: issubclass(cls, Wrapper))]
    lists = (bases, wrappers, agents, [name for name in names(OPTIMIZERS) if name != without])
    cycles = (itertools.cycle(draws.sample(each, len(each))) for each in lists)
    return list(itertools.islice(zip(*cycles, strict=True), max(map(len, lists))))


ANY_INPUT = [name for name in names(AGENTS) if name != "ConvSymLA"]  # That one needs an image.
CHOICES = [
    *QUICK,
    ("RandomGraph", None, "Hybrid", "Rehearsal"),
    ("HeartTrap", None, "ConvSymLA", "Imitation"),
    ("Pendulum", "Glitchy", "RidgeSymLA", "ActorCritic"),
    *combinations(0, ANY_INPUT),
    *combinations(1, [name for name in ANY_INPUT if name not in RULES], without="Rehearsal"),
]


def must_train(base, wrapper, agent, optimizer):
    """All others must be refused. The data set is missing, and Gymnasium is for evaluation."""
    has_no_advice = (base, optimizer) == ("Pendulum", "Imitation")
    if optimizer == "Rehearsal" and agent != "Hybrid":
        return False
    return not (agent in RULES or base in ("Dataset", "Gymnasium") or has_no_advice)


def must_evaluate(base, wrapper, agent, optimizer):
    if base == "Dataset" or (base == "Gymnasium" and wrapper):
        return False
    fits = agent in RULES & ANY_SIZE and not (agent in BANDIT_RULES and base in CONTINUOUS)
    return fits or must_train(base, wrapper, agent, optimizer)


def config(base, wrapper, agent, optimizer):
    lines = [f"Stage.agent = @{agent}()", f"Stage.optimizer = @{optimizer}()"]
    lines += [f"Stage.environments = [@{wrapper or base}()]"]
    lines += [f"{wrapper}.environment = @{base}()"] * bool(wrapper)
    return SIZES + "\n".join(lines + [NEEDED[name] for name in (base, agent) if name in NEEDED])


def works(cli, *arguments):
    """An exception, which would be a traceback, fails the test."""
    status, out, err = cli(*arguments)
    if status == 2:
        error = err[err.index("Error: ") :]
        assert 30 < len(error) < 900 and "Traceback" not in err, err
    else:
        assert out and (status == 0 or (arguments[0], "FAILS" in out) == ("check", True)), err
    return status != 2


def succeeds(cli, must, *arguments):
    has_worked = works(cli, *arguments)
    assert has_worked or not must, f"`{arguments[0]}` was refused: {cli(*arguments)[2]}"
    return has_worked


@pytest.mark.parametrize(
    "choice",
    [
        pytest.param(c, id="-".join(map(str, c)), marks=[pytest.mark.slow] * (c not in QUICK))
        for c in CHOICES
    ],
)
def test_each_command_works_where_it_must_and_else_gives_a_short_error(cli, choice, tmp_path):
    (tmp_path / "case.gin").write_text(config(*choice))
    case, run = f"--gin_file={tmp_path / 'case.gin'}", f"--workdir={tmp_path / 'run'}"
    base, _, agent, _ = choice
    trains = must_train(*choice)
    assert succeeds(cli, trains, "train", case, run) == trains
    learner = f"--learner={tmp_path / 'run' if trains else agent}"
    assert works(cli, "report", run) == trains
    succeeds(cli, must_evaluate(*choice), "eval", case, learner, run)
    succeeds(cli, base in DRAWN, "eval", case, "--learner=Random", run, "--animate")
    succeeds(cli, trains, "bench", case, "--bench_seconds=0")
    succeeds(cli, trains, "check", case)
    is_exported = succeeds(cli, trains and agent in EXPORTED, "export", learner, run)
    assert works(cli, "playground", learner, run) == is_exported
    sizes = "--tasks=frozen_lake", "--lifetime=6", "--lifetimes=2", "--workers=1"
    compares = (trains or agent in RULES) and agent in ANY_SIZE - BANDIT_PEERS
    succeeds(cli, compares, "compare", learner, "--agents=Random", *sizes, run)


def test_the_combinations_leave_nothing_out_and_each_name_is_listed(cli):
    components = names(AGENTS) + names(ENVIRONMENTS) + names(OPTIMIZERS)
    assert set(itertools.chain(*CHOICES)) == {None, *components}
    trained = set(itertools.chain(*(choice for choice in CHOICES if must_train(*choice))))
    assert set(components) - trained == {*RULES, "Dataset", "Gymnasium"}
    assert works(cli, "list", *components, *names(PARTS))
