"""Builds the CPU kernel. Without a compiler the build goes on, and SymLA runs in pure JAX."""

import importlib.util
import shlex
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

KERNEL = "symla/agents/symla/kernel"
FLAGS = Path(KERNEL, "compiler_flags.txt").read_text()
# Setuptools refuses the stable ABI on free-threaded Python, which has none.
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


def xla_headers() -> list[str]:
    jaxlib = importlib.util.find_spec("jaxlib")
    return [str(Path(jaxlib.origin).parent / "include")] if jaxlib and jaxlib.origin else []


setup(
    ext_modules=[
        Extension(
            "symla.agents.symla.kernel._native",
            sources=[f"{KERNEL}/ffi.cc"],
            depends=[str(path) for end in ("h", "inc") for path in Path(KERNEL).glob(f"*.{end}")],
            include_dirs=xla_headers(),
            extra_compile_args=shlex.split(FLAGS, comments=True),
            language="c++",
            optional=True,
            py_limited_api=HAS_STABLE_ABI,  # Loaded by ctypes: it uses none of Python's C API.
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if HAS_STABLE_ABI else {},
)
