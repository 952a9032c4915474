"""The figures of the README and the manual are those of results/."""

import json
import shutil

import numpy as np
import pytest
import scipy.stats

from docs import (
    _decision_tables,
    _hybrid_tables,
    _paper_tables,
    _score_sheet,
    _stored,
    _tables,
    write_scores,
)
from symla.compare import behaviour_suite, statistics
from symla.compare.peers import PEERS
from symla.compare.report import BEST_PEER
from tests.support.runs import ROOT

README = (ROOT / "README.md").read_text("utf-8")


def test_the_figures_are_up_to_date_and_every_table_is_shown():
    texts = write_scores.pages()
    assert write_scores.phrases().keys() <= texts.keys()
    for page, text in texts.items():
        assert write_scores.rewrite(page, text) == text, "run `python -m docs.write_scores`"
    for name in _tables.TABLES:
        assert "".join(texts.values()).count(f"<!-- scores: {name} -->") == 1
    sheet = (ROOT / write_scores.SHEET).read_text("utf-8")
    assert _score_sheet.text() == sheet, "run `python -m docs.write_scores`"


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("| Shuttle | kin | ", "| Shuttle | kin | 9"),
        ("| Shuttle | kin |", "| Shuttle | unrelated |"),
        ("| Shuttle |", "| Chess | kin | 1 |\n| Shuttle |"),
        ("| Task | Kinship |", "| Task | Kinship | Other |"),
        (", where no agent", "s, where no agent"),
    ],
)
def test_a_wrong_figure_row_or_column_is_put_right(right, wrong):
    page = write_scores.pages()["docs/compare.md"]
    assert right in page
    assert write_scores.rewrite("docs/compare.md", page.replace(right, wrong)) == page


@pytest.mark.parametrize("text", ["It scores 0.9.", "It falls 3 times.", "| Chess | 12 |", "4 ± 1"])
def test_a_figure_that_is_typed_in_is_refused(text):
    with pytest.raises(ValueError, match="not tied to results"):
        write_scores.rewrite("README.md", f"{README}\n{text}\n")


def test_results_that_no_table_shows_are_refused(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "results/final", tmp_path / "results/final")
    text = (folder / "hopper-general-2000.json").read_text().replace('"general"', '"stranger"')
    (folder / "hopper-stranger-2000.json").write_text(text)
    monkeypatch.setattr(_tables, "ROOT", tmp_path)
    with pytest.raises(ValueError, match="stranger"):
        _tables.suite.__wrapped__("final")


@pytest.mark.slow
def test_the_manual_scores_bsuite_as_bsuite_does():
    pytest.importorskip("bsuite")
    for learner in ("blackbox", "general"):
        path = ROOT / f"results/bsuite/{learner}.json"
        runs, ours = json.loads(path.read_text())["runs"], _stored.bsuite(path)
        for experiment in behaviour_suite.EXPERIMENTS:
            assert ours[experiment] == pytest.approx(behaviour_suite.score(experiment, runs))


def aggregate(statistic, agent, group="not inside a family"):
    scores = _tables.rescaled("final")[0][agent]
    return statistic([scores[task] for task in _tables.groups("final")[group]])


def test_the_comparisons_that_are_made_in_words_hold():
    """If one fails, mend the sentence in the README or in compare.md, and then this."""
    middle, plain = statistics.interquartile_mean, statistics.plain_mean
    for group in ("not inside a family", "all"):
        own, ppo = (aggregate(middle, agent, group) for agent in ("blackbox", "PPO"))
        assert own.low < ppo.high and ppo.low < own.high
        assert aggregate(plain, "blackbox", group).value < aggregate(plain, "PPO", group).value
    for statistic in (middle, plain):
        own, ppo = (aggregate(statistic, agent, _tables.UNRELATED) for agent in ("blackbox", "PPO"))
        assert own.high < ppo.low
        for learner in ("blackbox", "general"):
            assert aggregate(statistic, learner).high < aggregate(statistic, BEST_PEER).low
    final, (scaled, left_out) = _tables.suite("final"), _tables.rescaled("final")
    assert list(filter(_tables.is_inside, final)) == ["cliff_walking"]
    assert left_out == ["repeat_previous"]
    worst = [
        min(scaled[a], key=lambda t: scaled[a][t].mean()) for a in ("blackbox", "general", "PPO")
    ]
    assert worst == ["breakout", "cliff_walking", "cliff_walking"]
    own, peer = (aggregate(plain, agent) for agent in ("hybrid", BEST_PEER))
    assert peer.high < own.low

    def is_behind(task):
        agents = "hybrid", _tables.best("final", task, PEERS)
        own, peer = (statistics.mean(final[task][agent].scores) for agent in agents)
        return own.high < peer.low

    assert list(filter(is_behind, final)) == ["breakout"]


def test_what_is_said_of_the_papers_recipes_holds():
    def figures(row):
        return [float(cell.split()[0]) for cell in row[1:]]

    rows = _paper_tables.scores()
    regrets = [figures(row) for row in rows if "wang_bandits" in row[0]]
    assert regrets[0][0] / regrets[0][1] == pytest.approx(1.2, abs=0.03)
    assert [abs(own - preset) < 0.1 for own, preset, _ in regrets[1:]] == [True] * 4
    for recipe in "wang_bandits", "cartpole":
        run = json.loads((ROOT / f"results/paper/{recipe}.json").read_bytes())
        first, *_, earlier, _, last = run["curves"]["the paper's recipe"]["score"]
        assert abs(last - earlier) < 0.01 * (last - first)  # Over the last fifth of the run.
    assert [figures(row)[0] for row in rows if "`cartpole`" in row[0]] == [0, 0]
    own, random = map(figures, _paper_tables.transfer()[-2:])
    grid, reward, blind_reward, falls, blind_falls = own
    assert grid > 2 * random[0]
    assert reward == pytest.approx(random[1], rel=0.02) and falls > 1.1 * random[3]
    assert blind_reward > reward and blind_falls < falls


def test_what_is_said_of_long_lives_holds():
    lives = _hybrid_tables.long_lives()
    ours = {task: [x.mean for x in agents.pop("hybrid")] for task, agents in lives.items()}
    peers = {task: [x.mean for x in own] for task in lives for own in lives[task].values()}
    overtaken = {task for task in peers if peers[task][-1] > ours[task][-1]}
    assert overtaken == {"catch", "satellite", "reacher"} and len(peers) == 15
    assert all(peers[task][-1] - ours[task][-1] < 0.1 * abs(ours[task][-1]) for task in overtaken)
    assert all(own[-1] >= own[0] for own in ours.values())
    assert {task for task in peers if ours[task][-1] == ours[task][0]} == {"cartpole"}  # No falls.


def test_what_the_page_on_decisions_says_in_words_holds():
    for table in _decision_tables.read("real_data").values():
        for peer in "LinUCB", "Vowpal Wabbit":
            own, other = table["Decider"], table[peer]
            error = np.hypot(scipy.stats.sem(own["2000"]), scipy.stats.sem(other["2000"]))
            assert np.mean(own["2000"]) > np.mean(other["2000"]) - error
            assert np.mean(own["30000"]) > np.mean(other["30000"])
    assert all(min(x[:3]) >= 92 for x in _decision_tables.read("coverage")["counts"].values())
    own, other = _decision_tables.read("shops").values()
    for phase in own[0]:
        gains = np.array([a[phase] - b[phase] for a, b in zip(own, other, strict=True)])
        assert statistics.mean(gains).low < 0


def test_what_the_readme_says_of_the_held_out_tasks_holds():
    lives, (scaled, left_out) = _tables.suite("held_out_1"), _tables.rescaled("held_out_1")

    def plain_means(but=""):
        sides = (scaled[agent].items() for agent in ("hybrid", BEST_PEER))
        return [statistics.plain_mean([x for task, x in own if task != but]) for own in sides]

    own, peer = plain_means()
    assert not left_out and own.value > peer.value
    own, peer = plain_means(but="motor_switching")
    assert own.low < peer.value < own.high
    motor = {agent: statistics.mean(x.scores) for agent, x in lives["motor_switching"].items()}
    assert all(motor[peer].low < motor["Random"].value for peer in motor.keys() & PEERS.keys())
    assert _tables.best("held_out_1", "walker", PEERS) == "SAC"
    assert scaled["hybrid"]["walker"].mean() < 0.7
    assert {_tables.marks(task, ["hybrid"]) for task in lives} == {"kin"}
