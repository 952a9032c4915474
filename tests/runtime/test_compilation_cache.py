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
generations = Generations(stage)
generations.advance(generations.start(), 0)
del generations
print(count())
for limit in (2 * count(), count() // 2):
    compilation_cache._MOST_MAPPINGS = limit
    Generations(stage)
    print(count())
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Only Linux lists its mappings.")
def test_a_new_stage_unloads_the_programs_of_earlier_ones_when_they_are_many():
    # In a process of its own: here, the count would depend on which tests ran before.
    output = subprocess.check_output([sys.executable, "-c", COUNT_MAPPINGS], text=True)
    loaded, when_few, when_many = map(int, output.split())
    assert when_few > loaded - 10
    assert when_many < loaded - 30
