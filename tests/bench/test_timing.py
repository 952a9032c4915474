import numpy as np

from symla.bench import baseline, timing
from symla.config.loading import load_config
from tests.support.runs import tiny


def test_flops_count_the_products_of_a_cartpole_step():
    (stage,) = load_config(["bench/cartpole.gin"]).experiment.stages
    assert timing.flops_per_step(stage) == 2 * (8 * 2 * 16 * 64 + 6 * (9 * 64 + 16 * 8))


def test_the_baseline_computes_a_gradient():
    (stage,) = tiny().stages
    gradient = baseline.plain_generation(stage)()
    assert (
        gradient.shape == (stage.problem.size,) and np.isfinite(gradient).all() and gradient.any()
    )
