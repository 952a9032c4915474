"""Which devices this process computes on."""

import contextlib
import functools
import os

import jax

from symla.core.errors import SymlaError
from symla.runtime import forks, hosts, machine

_device_limit: int | None = None


def configure(count: int | None = None) -> None:
    """Uses `count` devices on this host; by default all accelerators, or one for each CPU core.

    XLA does not spread SymLA's small operations over cores by itself. The number of CPU devices
    is fixed once JAX has computed anything, so call this first.
    """
    global _device_limit
    if count is not None and count < 1:
        raise SymlaError(f"The number of devices must be at least 1, not {count}.")
    set_in_jax = jax.config.values["jax_num_cpu_devices"] >= 0
    set_in_xla = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if count is not None or not (set_in_jax or set_in_xla):
        with contextlib.suppress(RuntimeError):  # JAX has already started.
            jax.config.update("jax_num_cpu_devices", count or machine.usable_cores())
    _device_limit = count


def configure_once() -> None:
    """The defaults, for callers from Python that did not choose."""
    forks.refuse_if_inherited()
    if _device_limit is None:
        configure()


def local() -> list[jax.Device]:
    found = jax.local_devices()
    if _device_limit is not None and _device_limit > len(found):
        raise SymlaError(
            f"{_device_limit} devices were asked for, and JAX has {len(found)} "
            f"{found[0].platform} device(s). Ask for fewer, or ask before JAX first computes."
        )
    return found[:_device_limit]


def count() -> int:
    return len(local()) * jax.process_count()


def describe() -> str:
    where = f" on {jax.process_count()} hosts" if hosts.has_peers() else ""
    return f"{count()} {jax.default_backend()} device(s){where}"


def memory_per_device() -> int:
    if jax.default_backend() == "cpu":
        return machine.free_memory() // len(local())
    return int((local()[0].memory_stats() or {}).get("bytes_limit", 8 << 30))


@functools.cache
def quick_compilation() -> dict[str, bool] | None:
    """Options that halve the time to compile a large program for a CPU, if XLA knows them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(1.0).compile(compiler_options=options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return None
    return options
