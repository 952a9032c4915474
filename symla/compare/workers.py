"""Runs jobs on every core, and shows how far they are."""

import concurrent.futures
import multiprocessing
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from typing import Any, Self, TypeVar

from symla.core.errors import SymlaError
from symla.runtime import _workers, machine

Key = TypeVar("Key")
LINE_SECONDS = 20


class Workers:
    """One process for each core, started when first needed. A single worker is this process."""

    def __init__(self, count: int | None = None) -> None:
        self._count = count or machine.usable_cores()
        self._pool: concurrent.futures.ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        self._others = set(multiprocessing.active_children())
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool is not None:
            for worker in set(multiprocessing.active_children()) - self._others:
                worker.terminate()  # Or an interrupt would wait for the lives that have begun.
            self._pool.shutdown(cancel_futures=True)

    def run(self, jobs: Mapping[Key, Callable[[], Any]], label: str) -> Iterator[tuple[Key, Any]]:
        """Yields each job's key and result as it ends. Jobs must pickle."""
        with _workers.progress(label, len(jobs), LINE_SECONDS) as advance:
            for outcome in self._outcomes(jobs):
                yield outcome
                advance()

    def _outcomes(self, jobs: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Any]]:
        if self._count == 1 or len(jobs) <= 1:
            yield from ((key, job()) for key, job in jobs.items())
            return
        if self._pool is None:
            context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
            self._pool = concurrent.futures.ProcessPoolExecutor(
                self._count, context, _start_worker, (context.Value("i", 0), self._count)
            )
        try:
            keys = {self._pool.submit(job): key for key, job in jobs.items()}
            for future in concurrent.futures.as_completed(keys):
                yield keys[future], future.result()
        except BrokenProcessPool:
            raise SymlaError(
                "A worker died, perhaps for lack of memory. What had ended is stored: run the "
                "command again, with fewer --workers."
            ) from None


def _start_worker(started: Any, count: int) -> None:
    with started.get_lock():
        number, started.value = started.value, started.value + 1
    _workers.start_worker(number, count)
