"""Builds and installs. Most need the packages that `make wheels` fetches."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from tests.support.runs import ROOT

pytestmark = pytest.mark.slow
TRAIN = ["--gin_file=bench/cartpole.gin", "--gin.GENERATIONS=1", "--gin.LIFETIME=5"]


def run(*command, cwd, **variables):
    result = subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout + result.stderr


def copy_of_checkout(folder):
    unwanted = shutil.ignore_patterns(".*", "runs", "build", "bazel-*", "*.so", "*.egg-info")
    return shutil.copytree(ROOT, folder / "source", ignore=unwanted)


@pytest.mark.parametrize("compiler", [True, False], ids=["with a compiler", "without"])
def test_an_sdist_installs_a_whole_program(tmp_path, compiler):
    source = copy_of_checkout(tmp_path)
    build = "from setuptools import build_meta; build_meta.build_sdist('..')"
    run(sys.executable, "-c", build, cwd=source)
    shutil.rmtree(source)

    run(sys.executable, "-m", "venv", "fresh", cwd=tmp_path)
    # A path entry gives the dependencies, but not the hook of an editable symla beside them.
    (packages,) = tmp_path.glob("fresh/lib/*/site-packages")
    for old in packages.glob("setuptools*"):
        shutil.rmtree(old)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    options = [
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        "--no-cache-dir",
    ]
    tools = {} if compiler else {"CC": "false", "CXX": "false"}
    run("fresh/bin/pip", "install", *options, *tmp_path.glob("*.tar.gz"), cwd=tmp_path, **tools)

    assert ("no CPU kernel" in run("fresh/bin/symla", *TRAIN, cwd=tmp_path)) != compiler
    assert (
        "cartpole" in run("fresh/bin/symla", "list", cwd=tmp_path).partition("Bundled learners")[2]
    )


USES = {
    "": [],
    "[gymnax]": ["--gin.Stage.environments=@Gymnax()", "--gin.Gymnax.name=CartPole-v1"],
    "[compare]": [],
}
USES["[all]"] = [*USES["[gymnax]"], "--gin.Stage.optimizer=@Evosax()", "--tensorboard"]
IMPORTS = {
    "[all]": "from symla.environments.adapters import tfds_reader as r; import numpy as np;"
    "symla.environments.Dataset(r.prepare('x', {'train': (np.eye(3), np.arange(3))}, '.')).spaces",
    "[compare]": "import bsuite, sbx; from symla.compare import tasks;"
    "[tasks.catalogue()[name].make(0) for name in ('digits', 'catch', 'lunar_lander', 'reacher')]",
}


UV = Path(sys.executable).with_name("uv")
UV_INSTALL = [UV, "pip", "install", "--offline", "--python=fresh/bin/python"]


@pytest.fixture
def fresh(tmp_path):
    """Runs a program of a new environment, which shares no cache with this one."""
    caches = {
        "XLA_FLAGS": "",
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "xla"),
    }
    yield lambda name, *words: run(f"fresh/bin/{name}", *words, cwd=tmp_path, **caches)
    shutil.rmtree(tmp_path / "fresh", ignore_errors=True)


def install(folder, command, version, wheels, extras="", **variables):
    wheels = ROOT / "build/wheels" / wheels
    if not wheels.is_dir():
        pytest.skip(f"needs {wheels}: see `make wheels` in docs/development.md")
    python = run(UV, "python", "find", "--no-project", "--offline", version, cwd=folder).strip()
    run(python, "-m", "venv", "fresh", cwd=folder)
    target = f"{copy_of_checkout(folder)}{extras}"
    run(*command, "--no-index", f"--find-links={wheels}", target, cwd=folder, **variables)


@pytest.mark.parametrize("extras", USES)
@pytest.mark.parametrize("installer", ["pip", "uv"])
@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_a_documented_install_has_a_working_kernel_and_extras(
    tmp_path, fresh, version, installer, extras
):
    pip = ["fresh/bin/pip", "install", "--no-compile", "--disable-pip-version-check"]
    install(tmp_path, UV_INSTALL if installer == "uv" else pip, version, version, extras)
    assert " kernel) on" in fresh("symla", *TRAIN, *USES[extras])
    fresh("python", "-c", f"import symla; {IMPORTS.get(extras, '')}")


MAIN_JOB = """
import gymnasium, numpy, symla
from symla.compare import tasks
env = gymnasium.make("CartPole-v1")
spaces = env.observation_space, env.action_space
agent = symla.load("cartpole").agent(*spaces)
assert symla.play(agent, env, steps=1000, seed=0).returns.max() > 100
agent.save("agent.npz")
assert "allow_pickle" not in numpy.load("agent.npz")
symla.play(symla.load_agent("agent.npz", *spaces), env, steps=1)
tasks.catalogue()["cliff_walking"].make(0)
"""


def do_main_job(fresh):
    assert " kernel) on" in fresh("symla", *TRAIN)
    assert "Resuming after generation 1" in fresh("symla", *TRAIN, "--gin.GENERATIONS=2")
    fresh("python", "-c", MAIN_JOB)


def assert_at_their_bounds(folder, *extras):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [line for extra in extras for line in project["optional-dependencies"][extra]]
    listed = run(UV, "pip", "freeze", "--python=fresh/bin/python", cwd=folder).lower()
    installed = dict(re.findall(r"(\S+)==(\S+)", listed))
    for line in wanted or project["dependencies"]:
        name, bound = re.match(r"([\w-]+)>=([\d.]+)", line.lower()).groups()
        assert f"{installed[name]}.".startswith(f"{bound}."), line


def test_the_lowest_permitted_versions_do_the_main_job(tmp_path, fresh):
    install(tmp_path, [*UV_INSTALL, "--resolution=lowest-direct"], "3.11", "lowest")
    assert_at_their_bounds(tmp_path)
    do_main_job(fresh)


def test_the_lowest_permitted_extras_work(tmp_path, fresh):
    extras = ["evosax", "gymnax", "onnx", "tensorboard"]
    command = [*UV_INSTALL, "--resolution=lowest-direct"]
    install(tmp_path, command, "3.11", "lowest", f"[{','.join(extras)}]", CC="false", CXX="false")
    assert_at_their_bounds(tmp_path, *extras)
    assert "Meta-testing" in fresh("symla", *TRAIN, *USES["[all]"])
    fresh("symla", "export", "--learner=cartpole")
    fresh("python", "-c", "import onnxruntime; onnxruntime.InferenceSession('cartpole.onnx')")


def test_free_threaded_python_does_the_main_job(tmp_path, fresh):
    install(tmp_path, UV_INSTALL, "3.14t", "3.14t")
    do_main_job(fresh)
