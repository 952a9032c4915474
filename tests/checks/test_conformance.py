import jax.numpy as jnp
import pytest

from symla import ENVIRONMENTS, OPTIMIZERS, Advice, checks
from symla.checks import conformance
from symla.environments import UniformBandit
from symla.optimizers import ES
from tests.support.registered import instances


@pytest.mark.parametrize(
    "component", instances(ENVIRONMENTS) + instances(OPTIMIZERS, slow=["Imitation", "Rehearsal"])
)
def test_everything_registered_conforms(component):
    checks.assert_conforms(component)


def test_a_minimiser_does_not_conform():
    class Downhill(ES):
        def tell(self, state, proposal, outcomes, problem):
            return super().tell(state, proposal, outcomes._replace(fitness=-outcomes[0]), problem)

    with pytest.raises(AssertionError, match="maximised"):
        conformance._assert_optimizer_conforms(Downhill())


def test_an_environment_that_leaves_its_space_does_not_conform():
    class Loud(UniformBandit):
        def step(self, *arguments):
            state, step = super().step(*arguments)
            return state, step._replace(observation=step.observation + 2)

    with pytest.raises(AssertionError, match="observations leave"):
        conformance._assert_environment_conforms(Loud())


@pytest.mark.parametrize(("advised", "message"), [((0.5, 0.6), "sum to 1"), ((2, -1), "bounds")])
def test_impossible_advice_does_not_conform(advised, message):
    class Muddled(UniformBandit):
        def advise(self, task, state):
            return Advice(jnp.float32(advised))

    with pytest.raises(AssertionError, match=message):
        conformance._assert_environment_conforms(Muddled())
