"""Measurements. Run as a module, it times some jobs in a fresh process and prints JSON."""

import itertools
import json
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium
import numpy as np

from symla import checks
from symla.agents.symla import kernel
from symla.agents.symla.agent import SymLA
from symla.bench.baseline import plain_generation
from symla.config.loading import load_config
from symla.core.spaces import Spaces
from symla.live.learner import Learner, load
from symla.runtime import compilation_cache, devices, machine
from symla.training.experiment import Stage
from symla.training.generation import Generations


def time_in_turn(
    calls: Sequence[Callable[[], object]], seconds: float, at_least: int = 3
) -> list[list[float]]:
    """The durations of each call, after a first one that compiles.

    They take turns, because a shared machine's speed drifts by more than the differences sought.
    """
    for call in calls:
        call()
    durations: list[list[float]] = [[] for _ in calls]
    deadline = time.perf_counter() + seconds
    while len(durations[0]) < at_least or time.perf_counter() < deadline:
        for call, own in zip(calls, durations, strict=True):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    return durations


def whole_generation(stage: Stage) -> Callable[[], object]:
    """Returns a function that runs a generation as `train` does."""
    generations, numbers = Generations(stage), itertools.count()
    generations.check_memory()
    state = generations.start()
    return lambda: generations.advance(state, next(numbers))


def time_live_step(seconds: float) -> float:
    """The median seconds of `agent.step` on CartPole, without the environment's own time."""
    environment, spaces = gymnasium.make("CartPole-v1"), Spaces(4, 2)
    learner = Learner(SymLA(), checks.draw_params(SymLA(), spaces), spaces)
    agent = learner.agent(environment.observation_space, environment.action_space)
    observation, _ = environment.reset(seed=0)
    return statistics.median(time_in_turn([lambda: agent.step(observation, 1.0)], seconds)[0])


def time_bundled_step(name: str, count: int | None, seconds: float) -> float:
    """The mean seconds of one life's step on CartPole, alone or among `count` lives."""
    spaces: tuple[Any, Any] = gymnasium.spaces.Box(-1, 1, (4,)), gymnasium.spaces.Discrete(2)
    learner = load(name)
    agent = learner.agents(*spaces, count) if count else learner.agent(*spaces)
    batch = (count,) if count else ()
    # Long enough for every turn to have its share of rare work, which a median would leave out.
    seen = np.random.default_rng(0).uniform(-0.2, 0.2, (384, *batch, 4)).astype(np.float32)
    rewards = np.ones(batch) if count else 1.0
    (durations,) = time_in_turn([lambda: [agent.step(x, rewards) for x in seen]], seconds)
    return statistics.median(durations) / len(seen) / (count or 1)


def peak_flops() -> float | None:
    """The best rate of float32 multiply-adds, with as many threads as devices."""
    library, threads, rounds = kernel.load(), len(devices.local()), 20_000_000
    if library.functions is None:
        return None
    with ThreadPoolExecutor(threads) as pool:  # ctypes lets go of the interpreter's lock.
        work = library.functions.symla_multiply_adds
        (durations,) = time_in_turn([lambda: list(pool.map(work, [rounds] * threads))], seconds=1)
    return threads * rounds * 12 * library.variants[0].lanes * 2 / min(durations)


def flops_per_step(stage: Stage) -> int | None:
    """The matrix products of a one-layer SymLA step, in their cheapest form."""
    agent = stage.agent
    if not isinstance(agent, SymLA) or agent.hidden_layers or agent.refresh_messages:
        return None
    spaces, n, m = stage.environments[0].spaces, agent.hidden_size, agent.message_size
    recurrent = spaces.inputs * spaces.outputs * agent.micro_ticks * n * 4 * n
    passes = 3 if stage.optimizer.needs_gradients else 1  # Going back takes two for each.
    return (
        2
        * passes
        * (recurrent + (spaces.inputs + spaces.outputs) * ((m + agent.link) * 4 * n + n * m))
    )


def _main(request: dict[str, Any]) -> None:
    devices.configure(request["devices"])
    compilation_cache.enable()
    jobs = request["jobs"]
    stages = [load_config(files, bindings).experiment.stages[0] for files, bindings, _ in jobs]
    calls = [
        plain_generation(stage) if is_plain else whole_generation(stage)
        for stage, (*_, is_plain) in zip(stages, jobs, strict=True)
    ]
    runs = [
        [
            durations,
            stage.problem.steps_per_generation,
            flops_per_step(stage),
            machine.peak_memory(),
        ]
        for stage, durations in zip(stages, time_in_turn(calls, request["seconds"]), strict=True)
    ]
    print(json.dumps(runs))


if __name__ == "__main__":
    _main(json.loads(sys.argv[1]))
