"""Compiled programs, kept on disk from one run to the next."""

import functools
import gc
import logging
import math
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache as jax_cache

from symla.runtime import machine

_MOST_MAPPINGS = 20_000  # Linux usually allows a process 65,530.


def enable() -> None:
    """Keeps compiled programs on disk, unless JAX was already told where to."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = machine.cache_folder() / "xla"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            logging.getLogger("symla").info("No compilation cache: cannot create %s.", folder)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _drop_unreadable_entries()
    _store_only_with_room()


def make_room() -> None:
    """Unloads compiled programs once there are many.

    Each takes many memory mappings, and LLVM aborts the process when those run out.
    """
    if _mappings() > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


def _mappings() -> int:
    mappings = Path("/proc/self/maps")
    return mappings.read_bytes().count(b"\n") if mappings.exists() else 0


def _allowed_mappings() -> float:
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except OSError:
        return math.inf


@functools.cache
def _store_only_with_room() -> None:
    """To store a program, XLA loads it a second time, which may take as many mappings again."""
    store: Any = getattr(jax_cache, "put_executable_and_time", None)

    def store_if_room(*arguments: Any, **options: Any) -> None:
        if 2 * _mappings() < _allowed_mappings():
            store(*arguments, **options)

    if store is not None:
        jax_cache.put_executable_and_time = store_if_room


@functools.cache
def _drop_unreadable_entries() -> None:
    """JAX writes an entry in place and never again, so one that a crash cut short would stay."""
    read: Any = getattr(jax_cache, "get_executable_and_time", None)

    def read_or_drop(cache_key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *arguments, **options)
        except Exception:
            entry = Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache")
            entry.unlink()  # If this fails too, JAX warns of both.
            return None, None

    if read is not None:
        jax_cache.get_executable_and_time = read_or_drop
