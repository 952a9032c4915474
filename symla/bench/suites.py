"""The tables that `bench` prints. Each row has its own process, and so its own peak memory."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from symla.bench import timing
from symla.errors import SymlaError
from symla.evaluation.results import Table

WORKLOADS = ("cartpole", "grid", "bandit")


class Bench(NamedTuple):
    devices: int | None
    seconds: float  # For each row, after compiling.

    def speed(self) -> Table:
        runs = {
            (workload, path): self._measure([f"bench/{workload}.gin", *overlay], bindings, plain)
            for workload in WORKLOADS
            for path, overlay, bindings, plain in (
                ("plain JAX baseline", [], [], True),
                ("pure JAX", [], ["SymLA.backend='jax'"], False),
                ("default", [], [], False),
                ("MetaRNN", ["meta_rnn.gin"], [], False),
            )
        }
        peak, rows = timing.peak_flops(), []
        for (workload, path), run in runs.items():
            ratio = run["rate"] / runs[workload, "plain JAX baseline"]["rate"]
            share = f"{run['rate'] * run['flops'] / peak:.0%}" if peak and run["flops"] else ""
            rows.append([workload, path, format_rate(run), f"{ratio:.1f}", share, _memory(run)])
        title = "Meta-training" + (f"; measured peak {peak / 1e9:.0f} GFLOP/s" if peak else "")
        header = ["workload", "path", "steps/s (range)", "x baseline", "of peak", "memory"]
        return Table(title, header, rows)

    def scaling(self) -> Table:
        base = ["EVALUATIONS=1", "Stage.environments=[@Padded()]", "Padded.environment=@CartPole()"]
        runs = {
            name: self._measure(["bench/cartpole.gin"], [*base, *change])
            for name, change in (
                ("cartpole, 1 evaluation", []),
                ("10 x population", ["POPULATION=1280"]),
                ("10 x lifetime", ["LIFETIME=5000"]),
                ("10 x cells", ["Padded.inputs=40"]),
            )
        }
        first = next(iter(runs.values()))["seconds"]
        rows = [
            [name, f"{run['seconds']:.2f}", f"{run['seconds'] / first:.1f}", _memory(run)]
            for name, run in runs.items()
        ]
        return Table("Scaling", ["job", "seconds a generation", "x first", "memory"], rows)

    def latency(self) -> Table:
        first, *repeats = (self._time_start() for _ in range(4))
        rows = [
            ["first start, with the cache as it was", f"{first:.1f} s"],
            ["repeated starts", ", ".join(f"{seconds:.1f} s" for seconds in repeats)],
            ["agent.step on CartPole", f"{timing.time_live_step(self.seconds) * 1e6:.0f} µs"],
        ]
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

    def _measure(self, files: Sequence[str], bindings: Sequence[str], plain: bool = False) -> Any:
        request = self._asdict() | {"files": files, "bindings": bindings, "plain": plain}
        command = [sys.executable, "-m", timing.__name__, json.dumps(request)]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise SymlaError(f"Measuring {files[0]} failed: {result.stderr.strip()[-500:]}")
        return json.loads(result.stdout)


SUITES: dict[str, Callable[[Bench], Table]] = {
    "speed": Bench.speed,
    "scaling": Bench.scaling,
    "latency": Bench.latency,
}


def format_rate(run: Any) -> str:
    return f"{run['rate']:,.0f} ({run['slowest']:,.0f} to {run['fastest']:,.0f})"


def _memory(run: Any) -> str:
    return f"{run['peak_bytes'] / 1e9:.2f} GB"
