"""`symla.load` with the name of a registered architecture."""

import pytest

import symla
from symla import AGENTS, Learner, SymlaError
from symla.agents import UCB1, LinUCB, Random
from tests.support.live import BOX, TWO, live

RULES = [
    "BayesOptimal",
    "EpsilonGreedy",
    "Gittins",
    "LinUCB",
    "LinearThompson",
    "Random",
    "Reinforce",
    "Thompson",
    "UCB1",
]


@pytest.mark.parametrize("name", RULES)
def test_a_rule_loads_by_its_name_in_any_case(name):
    assert symla.load(name).architecture == AGENTS.get(name)()
    assert symla.load(name.lower()).architecture == AGENTS.get(name)()


def test_a_loaded_rule_lives_and_is_saved(tmp_path):
    agent = symla.load("LinUCB").agent(BOX, TWO)
    assert live(agent) == live(Learner(LinUCB()).agent(BOX, TWO))
    agent.save(tmp_path / "agent.npz")
    assert live(symla.load_agent(tmp_path / "agent.npz", BOX, TWO)) == live(agent)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("MetaRNN", "MetaRNN has no parameters yet. Meta-train it first.*LinUCB"),
        ("LinUBC", "Did you mean 'LinUCB'"),
        ("CartPole-v1", "Unknown learner"),
        ("ES", "Unknown learner"),
    ],
)
def test_other_names_are_refused_with_the_fix(name, message):
    with pytest.raises(SymlaError, match=message):
        symla.load(name)


def test_a_stored_learner_wins_over_a_name_and_another_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "LinUCB").mkdir()
    assert symla.load("LinUCB").architecture == LinUCB()
    Learner(UCB1()).save("LinUCB/learner.npz")
    assert symla.load("LinUCB").architecture == UCB1()


def test_a_rule_with_a_required_setting_says_how_to_make_it(monkeypatch):
    class Fixed(Random):
        arm: int

    monkeypatch.setitem(AGENTS._classes, "Fixed", Fixed)
    with pytest.raises(SymlaError, match=r"symla.Learner\(Fixed\(arm=...\)\)"):
        symla.load("Fixed")
