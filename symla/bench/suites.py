"""The tables that `bench` prints. Jobs run in fresh processes, for a true peak memory."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from symla.agents.symla import kernel
from symla.bench import timing
from symla.core.errors import SymlaError
from symla.evaluation.results import Table
from symla.runtime import devices, machine, storage

WORKLOADS = ("cartpole", "grid", "bandit")  # At the paper's sizes.
SMALL_WORKLOADS = ("small_bandit", "small_cartpole", "gradient_cartpole", "gradient_grid")
LIVE_AGENTS = (
    *(("cartpole", None), ("cartpole", 256)),
    *(("blackbox", None), ("blackbox", 256), ("general", None)),
)


class Job(NamedTuple):
    files: list[str]
    bindings: Sequence[str] = ()
    is_plain: bool = False


class Run(NamedTuple):
    durations: list[float]
    steps: int  # In a generation.
    flops: int | None = None  # In a step.
    peak_bytes: int = 0  # Of the whole process.

    @property
    def seconds(self) -> float:
        return statistics.median(self.durations)

    def over(self, other: "Run") -> list[float]:
        """Its durations as multiples of the other's, turn by turn."""
        return [a / b for a, b in zip(self.durations, other.durations, strict=True)]

    def describe_rate(self) -> str:
        return _with_range([self.steps / seconds for seconds in self.durations], ",.0f")


class Bench(NamedTuple):
    devices: int | None
    seconds: float  # For each process, after compiling; it takes at least three turns anyway.

    def speed(self) -> Table:
        peak, rows = timing.peak_flops(), []
        for workload in WORKLOADS + SMALL_WORKLOADS:
            config = f"bench/{workload}.gin"
            jobs = {
                "plain JAX baseline": Job([config], is_plain=True),
                "default": Job([config]),
                "pure JAX": Job([config], ["SymLA.backend='jax'"]),
            }
            if workload in WORKLOADS:
                jobs["MetaRNN"] = Job([config, "meta_rnn.gin"])
            runs = self._measure(*jobs.values())
            for path, run in zip(jobs, runs, strict=True):
                gains = [_with_range(other.over(run), ".1f") for other in (runs[0], runs[2])]
                flops = run.flops and run.flops * run.steps / run.seconds
                share = f"{flops / peak:.0%}" if peak and flops else ""
                rows.append([workload, path, run.describe_rate(), *gains, share])
        title = "Meta-training" + (f"; measured peak {peak / 1e9:.0f} GFLOP/s" if peak else "")
        header = ["workload", "path", "steps/s (range)", "x baseline", "x pure JAX", "of peak"]
        return Table(title, header, rows)

    def variants(self) -> Table:
        """Compilers treat each instruction set differently, so one can be slow on its own."""
        names, rows = ["jax", *(variant.name for variant in kernel.load().variants)], []
        for workload in ("cartpole", "gradient_cartpole"):
            runs = self._measure(
                *(Job([f"bench/{workload}.gin"], [f"SymLA.backend={name!r}"]) for name in names)
            )
            for name, run in zip(names, runs, strict=True):
                gain = _with_range(runs[0].over(run), ".1f")
                rows.append([workload, name, run.describe_rate(), gain])
        header = ["workload", "backend", "steps/s (range)", "x pure JAX"]
        return Table("The kernel's variants", header, rows)

    def scaling(self) -> Table:
        padded = ["Stage.environments=[@Padded()]", "Padded.environment=@CartPole()"]
        rows = []
        for workload, base, changes in (
            ("cartpole", ["EVALUATIONS=1"], ("POPULATION=1280", "LIFETIME=5000")),
            (
                "gradient_cartpole",
                ["LIFETIME=12800", "Stage.window=128"],
                ("POPULATION=80", "Stage.window=1280"),
            ),
        ):
            runs = {
                name: self._measure(Job([f"bench/{workload}.gin"], [*padded, *base, *change]))[0]
                for name, change in [("as it is", [])]
                + [(change, [change]) for change in (*changes, "Padded.inputs=40")]
            }
            for name, run in runs.items():
                growth = run.seconds / runs["as it is"].seconds
                figures = f"{run.seconds:.3f}", f"{growth:.1f}", f"{run.peak_bytes / 1e9:.2f} GB"
                rows.append([workload, name, *figures])
        header = ["workload", "ten times", "seconds a generation", "x first", "peak memory"]
        return Table("Scaling", header, rows)

    def latency(self) -> Table:
        first, *repeats = (self._time_start() for _ in range(4))
        rows = [
            ["first start, with the cache as it was", f"{first:.1f} s"],
            ["repeated starts", ", ".join(f"{seconds:.1f} s" for seconds in repeats)],
            ["agent.step on CartPole", f"{timing.time_live_step(self.seconds) * 1e6:.0f} µs"],
        ]
        for name, count in LIVE_AGENTS:
            what = f"a step of `{name}`" + (f", for each of {count} lives" if count else "")
            rows.append(
                [what, f"{timing.time_bundled_step(name, count, self.seconds) * 1e6:.1f} µs"]
            )
        return Table("Latency", ["what", "time"], rows)

    def _time_start(self) -> float:
        """From launching `train` until its first generation, a very short one, is logged."""
        with tempfile.TemporaryDirectory() as folder:
            command = [
                sys.executable,
                "-m",
                "symla",
                "--gin_file=bandit.gin",
                f"--workdir={folder}",
            ]
            command += [f"--devices={self.devices}"] if self.devices else []
            start = time.perf_counter()
            with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
                is_training = any(line.startswith("generation") for line in process.stderr or ())
                seconds = time.perf_counter() - start
                process.kill()
        if not is_training:
            raise SymlaError("`symla train --gin_file=bandit.gin` failed. Run it to see why.")
        return seconds

    def _measure(self, *jobs: Job) -> list[Run]:
        request = json.dumps(self._asdict() | {"jobs": jobs})
        command = [sys.executable, "-m", timing.__name__, request]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise SymlaError(f"Measuring {jobs[0].files[0]} failed: {result.stderr.strip()[-500:]}")
        return [Run(*run) for run in json.loads(result.stdout)]


SUITES: dict[str, Callable[[Bench], Table]] = {
    "speed": Bench.speed,
    "variants": Bench.variants,
    "scaling": Bench.scaling,
    "latency": Bench.latency,
}


def store(table: Table, path: Path, seconds: float) -> Path:
    setting = {
        "hardware": f"{devices.describe()}, {machine.processor()}",
        "jax": jax.__version__,
        "bench_seconds": seconds,
    }
    storage.supersede_unless_made_by(setting, path.expanduser())
    storage.write_json(path.expanduser(), storage.stamp("bench", 1) | setting | table._asdict())
    return path


def _with_range(values: Sequence[float], style: str) -> str:
    return f"{statistics.median(values):{style}} ({min(values):{style}} to {max(values):{style}})"
