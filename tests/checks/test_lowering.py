import pytest

from symla import Stage, checks
from symla.agents import MetaRNN, SymLA
from symla.environments import CartPole, Pendulum, Shuffled
from symla.optimizers import ES, ActorCritic


@pytest.mark.parametrize(
    "stage",
    [
        Stage([Shuffled(CartPole())], SymLA(), ES(shaping="rank")),
        Stage([Pendulum()], MetaRNN(), ActorCritic()),
    ],
    ids=["es", "actor-critic"],
)
def test_a_generation_lowers_for_tpu_and_cuda(stage):
    exported = checks.export_generation(stage)
    assert exported.platforms == ("tpu", "cuda")
    assert "stablehlo.while" in exported.mlir_module()
    assert "symla_step_layer" not in exported.mlir_module()
