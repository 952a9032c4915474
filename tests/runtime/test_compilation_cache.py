from pathlib import Path

import pytest

from symla.environments import UniformBandit
from symla.runtime import compilation_cache
from symla.training.experiment import Stage
from symla.training.generation import Generations

MAPPINGS = Path("/proc/self/maps")


@pytest.mark.skipif(not MAPPINGS.exists(), reason="Only Linux lists its mappings.")
def test_a_new_stage_unloads_the_programs_of_earlier_ones_when_they_are_many(monkeypatch):
    def count():
        return len(MAPPINGS.read_bytes().splitlines())

    stage, before = Stage((UniformBandit(arms=7),), population=2, lifetime=3), count()
    generations = Generations(stage)
    generations.advance(generations.start(), 0)
    del generations
    loaded = count()
    monkeypatch.setattr(compilation_cache, "_MOST_MAPPINGS", before)
    Generations(stage)
    assert count() < loaded - 10
