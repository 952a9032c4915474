"""`Experiment.start_from` brings the learner's architecture."""

import pytest

import symla
from symla import SymlaError
from symla.agents import SymLA
from symla.config.loading import load_config
from symla.core import specs
from symla.environments import UniformBandit
from symla.runtime import storage
from symla.training import _starting
from tests.support.runs import flat_params, train_only

TASK = "Stage.environments = [@UniformBandit()]"


def configured(source, *bindings, **options):
    return load_config([], [TASK, f"Experiment.start_from = '{source}'", *bindings], **options)


@pytest.mark.parametrize("name", ["blackbox", "general", "bandit"])
def test_the_name_alone_gives_the_architecture_and_a_config_that_repeats_it(name, tmp_path, caplog):
    experiment, text = configured(name)
    assert experiment.stages[0].agent == symla.load(name).architecture
    (tmp_path / "config.gin").write_text(text)
    assert load_config([tmp_path / "config.gin"]).experiment == experiment
    assert not caplog.text


def test_bindings_win_in_any_stage_and_peers_inherit_nothing():
    stages = "Experiment.stages = [@Stage(), @last/Stage()]", "last/DeltaSymLA.logit_gain = 2"
    peer = "Evaluation.peers = [@MetaRNN()]"
    experiment = configured("blackbox", *stages, peer, "InputScaling.window = 7").experiment
    theirs = symla.load("blackbox").architecture
    expected = theirs.replace(scaling=theirs.scaling.replace(window=7))
    assert [stage.agent for stage in experiment.stages] == [
        expected,
        expected.replace(logit_gain=2),
    ]
    assert theirs.scaling.normalize_rewards
    assert not experiment.evaluation.peers[0].scaling.normalize_rewards


def test_a_config_whose_own_agent_fits_means_what_it_did_and_is_warned(caplog):
    sizes = "SymLA.hidden_size = 8", "SymLA.message_size = 4"
    agent = configured("bandit", *sizes).experiment.stages[0].agent
    assert agent == SymLA(hidden_size=8, message_size=4)
    assert "SymLA.logit_gain (1.0, the learner's 10.0)" in caplog.text


@pytest.mark.parametrize(
    ("binding", "message"),
    [
        ("DeltaSymLA.hidden_size = 8", r"in DeltaSymLA.hidden_size \(8, the learner's \d+\)\. Set"),
        ("Stage.agent = @MetaRNN()", "a DeltaSymLA's, not a MetaRNN's. Leave Stage.agent out"),
    ],
)
def test_a_misfit_names_only_what_differs(binding, message):
    with pytest.raises(SymlaError, match=message):
        _starting.first_params("blackbox", configured("blackbox", binding).experiment.stages[0])


def test_a_run_that_has_begun_needs_its_learner_no_more(tmp_path, caplog):
    unset = symla.Experiment([symla.Stage([UniformBandit()])], start_from="gone")
    begun = unset.replace(stages=[unset.stages[0].replace(agent=SymLA(hidden_size=3))])
    manifest = storage.stamp("run", 1) | {"experiment": specs.to_spec(begun)}
    storage.write_json(tmp_path / "run.json", manifest)
    assert configured("gone", workdir=tmp_path).experiment == begun
    assert _starting.with_architecture(unset, tmp_path) == begun and not caplog.text
    configured("gone")
    assert "Unknown learner 'gone'" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blackbox", "general"])
def test_training_from_python_starts_at_the_learners_parameters(name, tmp_path):
    stage = symla.Stage([UniformBandit()], generations=1, population=4, lifetime=10)
    train_only(symla.Experiment([stage], start_from=name), tmp_path)
    assert symla.load(tmp_path).architecture == symla.load(name).architecture
    assert abs(flat_params(tmp_path) - flat_params(name)).max() < 0.0101
