import codecs

import gin
import pytest

from symla import SymlaError
from symla.agents import MetaRNN, SymLA
from symla.config.loading import load_config
from symla.config.statements import bundled_configs
from symla.core import specs
from symla.environments import CartPole, HeartTrap, UniformBandit
from symla.optimizers import ES
from symla.training.rendering import render_experiment
from tests.support.runs import TINY, tiny

CLEAN = TINY.read_text() + "SymLA.sees_done = False  # Caf\u00e9 \u2013 \u201cquoted\u201d\n"


def load_bytes(folder, data):
    (folder / "saved.gin").write_bytes(data)
    return load_config([folder / "saved.gin"]).experiment


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(CLEAN.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(CLEAN.encode("utf-16"), id="utf-16"),
        pytest.param(codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"), id="utf-16 big-endian"),
        pytest.param(CLEAN.encode("utf-16-le"), id="utf-16 unmarked"),
        pytest.param(CLEAN.encode("cp1252"), id="western code page"),
        pytest.param(CLEAN.encode() + "# \u8868\n".encode("cp932"), id="japanese code page"),
        pytest.param(CLEAN.replace("\n", "\r\n").encode(), id="crlf"),
        pytest.param(CLEAN.replace("\n", "\r").encode(), id="cr"),
        pytest.param(CLEAN.replace(" = ", "\t=\t").replace("\nS", "\n\tS").encode(), id="tabs"),
        pytest.param(CLEAN.replace(" = ", "\u00a0=\u00a0").encode(), id="no-break spaces"),
        pytest.param(CLEAN.partition("  # Caf")[0].encode(), id="no final newline"),
        pytest.param(CLEAN.replace("False", "false").replace("'rank'", "Rank").encode(), id="bare"),
        pytest.param(CLEAN.replace("SymLA.sees_done", "SymLA:\n\tsees_done").encode(), id="block"),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    assert load_bytes(tmp_path, data) == tiny("SymLA.sees_done = False")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("SymLA.refresh_messages=true", "SymLA.refresh_messages = True"),
        ("POPULATION=1e3", "POPULATION = 1000"),
        ("POPULATION=1_000", "POPULATION = 1000"),
        ("POPULATION=1000.0  # Not 1.000\nES.sigma=1.000", "POPULATION = 1000\nES.sigma = 1"),
        ("ES.sigma=1.000", "ES.sigma = 1"),
        ("ES.shaping=RAW", "ES.shaping = 'raw'"),
        ("Stage.agent=@metarnn()", "Stage.agent = @MetaRNN()"),
        ("Stage.agent=metarnn", "Stage.agent = @MetaRNN()"),
        ("Stage.environments=@CartPole", "Stage.environments = [@CartPole()]"),
        ("symla.logit_gain=+2", "SymLA.logit_gain = 2.0"),
        ("SymLA.forget_bias=\u22121", "SymLA.forget_bias = -1"),
        ("Experiment.start_from=../my runs/1,5#a", "Experiment.start_from = '../my runs/1,5#a'"),
        ("Experiment.start_from=2026-runs/true", "Experiment.start_from = '2026-runs/true'"),
        (r"Experiment.start_from=C:\new", r"Experiment.start_from = 'C:\\new'"),
    ],
)
def test_bindings_as_people_type_them(typed, meant):
    assert tiny(typed) == tiny(meant) != tiny()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ES.shaping = \u2018raw\u2019", "curly quotes"),
        ("ES.sigma = 0.\x001", "control character"),
        ("ES.sigma = 0,01", "Write 0.01"),
        ("POPULATION = 1,000", r"Write 1000, or 1\.0\.$"),
        ("POPULATION = 1,500", r"Write 1500, or 1\.5, or a list such as \[1, 500\]"),
        ("POPULATION = 1,00,000", r"Write 100000\.$"),
        ("POPULATION = 2.000", "Stage.population takes whole numbers.*For 2000"),
        ("Stage.window = 2.500", "For 2500"),
        ("Stage.copies = [\n10.000]", "For 10000"),
        ("POPULATION = 1.000.000", r"Write 1000000\."),
        ("POPULATION = 1\u202f000", r"Write 1000\."),
        ("POPULATION = 1'000", r"Write 1000\."),
        ("ES.sigma = 1.000,5", r"Write 1000\.5\."),
        ("ES.sigma = 1,000.5", r"Write 1000\.5\."),
        ("Stage.weights = [0,5]", "Write 0.5"),
        ("ES.sigm = 1", "Did you mean 'sigma'.*learning_rate"),
        ("Stage.agent = @SimLA()", "Did you mean 'SymLA'"),
        ("EZ.sigma = 1", "Unknown name 'EZ'.*ES"),
        ("ES.sigma = %SIGMA", "Unknown macro 'SIGMA'"),
        ("ES.sigma 0.1", "cannot read"),
        ("ES.sigma = [0.1", "cannot read"),
        ("include 'absent.gin'", "Unknown gin file.*bandit.gin"),
        ("include 'saved.gin'", "includes itself"),
        ("import absent_module", "Cannot import"),
        ("POPULATION = 7", "multiple of 2.*Try 8"),
        ("POPULATION = 0", "at least 1"),
        ("POPULATION = 2.5", "whole number"),
        ("LIFETIME = 0", "at least 1.*macro LIFETIME"),
        ("SEED = -1", "at least 0"),
        ("ES.sigma = -0.1", "above 0"),
        ("ES.sigma = 1e999", "finite"),
        ("ES.shaping = 'best'", "one of 'raw', 'standardised', 'rank'"),
        ("Stage.agent = @CartPole()", "registered Agent"),
        ("SymLA.sees_done = 'no'", "True or False"),
        ("LIFETIME = %LIFETIME", "depends on itself"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(tmp_path, line, message):
    with pytest.raises(SymlaError, match=rf"saved\.gin, line 2: .*{message}") as caught:
        load_bytes(tmp_path, f"include '{TINY}'\n{line}\n".encode())
    assert "In call to" not in str(caught.value)


def test_a_code_page_outside_a_comment_is_not_guessed(tmp_path):
    with pytest.raises(SymlaError, match=r"line 1: .*Save the file as UTF-8"):
        load_bytes(tmp_path, "Experiment.start_from = 'caf\u00e9'".encode("cp1252"))


def test_an_empty_file_is_refused(tmp_path):
    with pytest.raises(SymlaError, match="is empty"):
        load_bytes(tmp_path, b"")


def test_includes_search_paths_and_precedence(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/top.gin").write_text("include 'beside.gin'\nSEED = 1\nLIFETIME = 1")
    (tmp_path / "a/beside.gin").write_text("include 'bandit.gin'\nARMS = 7\nSEED = 9")
    (tmp_path / "later.gin").write_text("LIFETIME = 2\nEVALUATIONS = 2")
    config = load_config(["a/top.gin", "later.gin"], ["EVALUATIONS = 3"], [tmp_path])
    (stage,) = config.experiment.stages
    assert stage.environments == (UniformBandit(arms=7, shared_luck=True),)
    assert (config.experiment.seed, stage.lifetime, stage.evaluations) == (1, 2, 3)


@pytest.mark.parametrize(
    ("binding", "message"),
    [
        ("SEEED = 1", "nothing uses the macro SEEED.*Did you mean 'SEED'"),
        ("MetaRNN.hidden_size = 3", "nothing uses MetaRNN.hidden_size"),
        ("second/ES.sigma = 1", "nothing uses second/ES.sigma"),
    ],
)
def test_an_unused_flag_is_an_error_and_an_unused_line_a_warning(
    binding, message, tmp_path, caplog
):
    with pytest.raises(SymlaError, match=message):
        tiny(binding)
    assert load_bytes(tmp_path, f"include '{TINY}'\n{binding}".encode()) == tiny()
    assert "line 2: " + message.partition(".*")[0] in caplog.text


def test_configs_leak_neither_into_each_other_nor_into_python():
    tiny("ES.beta1 = 0.5")
    assert tiny().stages[0].optimizer.beta1 == ES().beta1 == 0.9
    assert gin.config_str() == ""


@pytest.mark.parametrize("name", bundled_configs())
def test_every_bundled_config_loads_and_its_text_alone_repeats_it(name, tmp_path, caplog):
    is_partial = name.endswith(("base.gin", "meta_rnn.gin", "evosax.gin")) or "parts/" in name
    config = load_config(["bandit.gin", name] if is_partial else [name])
    assert load_bytes(tmp_path, config.text.encode()) == config.experiment
    assert load_bytes(tmp_path, render_experiment(config.experiment).encode()) == config.experiment
    assert specs.from_spec(specs.to_spec(config.experiment)) == config.experiment
    assert not caplog.messages
    if len(config.experiment.stages) == 1:
        macros = ["SEED=3", "GENERATIONS=4", "POPULATION=6", "EVALUATIONS=7", "LIFETIME=8"]
        (tmp_path / "saved.gin").write_text(config.text)
        experiment = load_config([tmp_path / "saved.gin"], macros).experiment
        stage = experiment.stages[0]
        sizes = (stage.generations, stage.population, stage.evaluations, stage.lifetime)
        assert (experiment.seed, *sizes) == (3, 4, 6, 7, 8)


@pytest.mark.parametrize(
    ("name", "environment", "hidden", "evaluations", "lifetime"),
    [
        ("cartpole", CartPole(), 16, 10, 500),
        ("bandit", UniformBandit(), 64, 100, 100),
        ("grid", HeartTrap(size=3), 16, 1, 500),
    ],
)
def test_benchmarks_do_the_work_that_the_docs_state(
    name, environment, hidden, evaluations, lifetime
):
    (stage,) = load_config([f"bench/{name}.gin"]).experiment.stages
    assert (stage.environments, stage.agent) == ((environment,), SymLA(hidden, 8, 2))
    assert (stage.population, stage.evaluations, stage.lifetime) == (128, evaluations, lifetime)


def test_the_overlay_swaps_the_agent_alone():
    plain, swapped = (load_config(["cartpole.gin", *more])[0] for more in ([], ["meta_rnn.gin"]))
    assert isinstance(swapped.stages[0].agent, MetaRNN)
    assert swapped.stages[0].replace(agent=plain.stages[0].agent) == plain.stages[0]
