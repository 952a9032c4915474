import pytest

import symla
from symla.compare import behaviour_suite

pytest.importorskip("bsuite")


@pytest.mark.parametrize("experiment", ["bandit_noise", "catch", "catch_noise", "catch_scale"])
def test_the_seed_fixes_a_run_whichever_others_run_beside_it(experiment):
    rule, names = symla.Learner(symla.agents.Random()), [f"{experiment}/{n}" for n in (0, 1)]
    first, second = behaviour_suite.live(rule, names, 0, episodes=200)
    assert behaviour_suite.live(rule, names, 0, episodes=200) == [first, second]
    assert behaviour_suite.live(rule, names[1:], 1, episodes=200) == [second]
    assert behaviour_suite.live(rule, names, 5, episodes=200) != [first, second]
