"""Single measurements. Run as a module, it takes one in a fresh process and prints it as JSON."""

import itertools
import json
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium

from symla import checks, devices, machine
from symla.agents import kernel
from symla.agents.symla import SymLA
from symla.bench.baseline import plain_generation
from symla.config.loading import load_config
from symla.learner import Learner
from symla.spaces import Spaces
from symla.training.experiment import Stage
from symla.training.generation import Generations


def time_calls(call: Callable[[], object], seconds: float, at_least: int = 3) -> list[float]:
    """The duration of each call after a first one, which compiles."""
    call()
    durations: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(durations) < at_least or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        durations.append(time.perf_counter() - start)
    return durations


def time_generations(stage: Stage, seconds: float, plain: bool = False) -> dict[str, float]:
    """Whole generations, as `train` runs them."""
    if plain:
        generation = plain_generation(stage)
    else:
        generations, numbers = Generations(stage), itertools.count()
        generations.check_memory()
        state = generations.start()

        def generation() -> object:
            return generations.advance(state, next(numbers))

    durations = time_calls(generation, seconds)
    steps = stage.problem.steps_per_generation
    return {
        "seconds": statistics.median(durations),
        "rate": steps / statistics.median(durations),
        "slowest": steps / max(durations),
        "fastest": steps / min(durations),
        "peak_bytes": machine.peak_memory(),
    }


def time_live_step(seconds: float) -> float:
    """The median seconds of `agent.step` on CartPole, without the environment's own time."""
    environment, spaces = gymnasium.make("CartPole-v1"), Spaces(4, 2)
    learner = Learner(SymLA(), checks.draw_params(SymLA(), spaces), spaces)
    agent = learner.agent(environment.observation_space, environment.action_space)
    observation, _ = environment.reset(seed=0)
    return statistics.median(time_calls(lambda: agent.step(observation, 1.0, False), seconds))


def peak_flops() -> float | None:
    """The best rate of float32 multiply-adds, with as many threads as devices."""
    library, threads, rounds = kernel.load(), len(devices.local()), 20_000_000
    if library.functions is None:
        return None
    with ThreadPoolExecutor(threads) as pool:  # ctypes lets go of the interpreter's lock.
        work = library.functions.symla_multiply_adds
        durations = time_calls(lambda: list(pool.map(work, [rounds] * threads)), seconds=1)
    return threads * rounds * 12 * library.variants[0].lanes * 2 / min(durations)


def flops_per_step(stage: Stage) -> int | None:
    """The matrix products of a one-layer SymLA step, in their cheapest form."""
    agent = stage.agent
    if not isinstance(agent, SymLA) or agent.hidden_layers or agent.refresh_messages:
        return None
    spaces, n, m = stage.environments[0].spaces, agent.hidden_size, agent.message_size
    recurrent = spaces.inputs * spaces.outputs * agent.micro_ticks * n * 4 * n
    return 2 * (recurrent + (spaces.inputs + spaces.outputs) * ((m + agent.link) * 4 * n + n * m))


def _main(request: dict[str, Any]) -> None:
    devices.configure(request["devices"])
    devices.enable_compilation_cache()
    stage = load_config(request["files"], request["bindings"]).experiment.stages[0]
    figures = time_generations(stage, request["seconds"], request["plain"])
    print(json.dumps(figures | {"flops": flops_per_step(stage)}))


if __name__ == "__main__":
    _main(json.loads(sys.argv[1]))
