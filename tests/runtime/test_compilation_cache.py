import os
import subprocess
import sys
from pathlib import Path

import pytest

COUNT_MAPPINGS = """
from pathlib import Path
from symla.environments import UniformBandit
from symla.runtime import compilation_cache
from symla.training.experiment import Stage
from symla.training.generation import Generations

def count():
    return len(Path("/proc/self/maps").read_bytes().splitlines())

stage = Stage((UniformBandit(arms=7),), population=2, lifetime=3)
generations, later = Generations(stage), Generations(stage)
generations.advance(generations.start(), 0)
del generations
print(count())
for limit in (2 * count(), count() // 2):
    compilation_cache._MOST_MAPPINGS = limit
    {begin}
    print(count())
"""
COUNT_ENTRIES = """
import os
import jax
from symla.runtime import compilation_cache

compilation_cache.enable()
jax.devices()
for function, share in (abs, 1.5), (jax.lax.sin, 3):
    compilation_cache._allowed_mappings = lambda: share * compilation_cache._mappings()
    jax.jit(function)(1.0)
    print(len(os.listdir(os.environ["JAX_COMPILATION_CACHE_DIR"])))
"""

pytestmark = pytest.mark.skipif(
    not Path("/proc/self/maps").exists(), reason="Only Linux lists its mappings."
)


@pytest.mark.parametrize("begin", ["Generations(stage)", "later.start()"])
def test_a_new_stage_unloads_the_programs_of_earlier_ones_when_they_are_many(begin):
    # In a process of its own: here, the count would depend on which tests ran before.
    script = COUNT_MAPPINGS.format(begin=begin)
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    loaded, when_few, when_many = map(int, output.split())
    assert when_few > loaded - 10
    assert when_many < loaded - 30


def test_a_program_is_not_stored_when_the_mappings_would_not_hold_it_twice(tmp_path):
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", COUNT_ENTRIES], env=variables)
    without_room, with_room = map(int, output.split())
    assert without_room == 0 < with_room
