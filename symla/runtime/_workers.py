"""What pools of worker processes share: how a worker starts, and a count of their progress."""

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

from symla.runtime import compilation_cache, devices


def start_worker(number: int, count: int, device_count: int = 1) -> None:
    """Call it first in each of `count` spawned processes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    # Keeps each worker's threads off the others' cores, unless most cores are not ours to fill.
    if len(cores) == count * device_count:
        os.sched_setaffinity(0, cores[number % count * device_count :][:device_count])
    devices.configure(device_count)
    compilation_cache.enable()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextlib.contextmanager
def progress(label: str, total: int, line_seconds: float = 20) -> Iterator[Callable[..., None]]:
    """A bar on a terminal, and else a line now and then. Yields `advance(count=1)`."""
    if sys.stderr.isatty() and total:
        from rich import console, progress

        columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
        with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
            task = bar.add_task(label, total=total)
            yield lambda count=1: bar.advance(task, count)
        return
    done, logged_at = 0, time.monotonic()

    def advance(count: int = 1) -> None:
        nonlocal done, logged_at
        done += count
        if count and (done == total or time.monotonic() - logged_at >= line_seconds):
            logged_at = time.monotonic()
            logging.getLogger("symla").info("%s: %d/%d", label, done, total)

    yield advance
