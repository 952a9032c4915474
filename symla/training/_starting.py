"""What a run takes from the learner that `Experiment.start_from` names."""

import json
from pathlib import Path

import jax

from symla.agents.base import Agent, param_shapes, same_shapes
from symla.core import specs
from symla.core.errors import SymlaError
from symla.core.settings import defaults
from symla.core.spaces import PyTree, Spaces
from symla.live.learner import load
from symla.runtime import devices, hosts, storage
from symla.training.experiment import Experiment, Stage
from symla.training.run_directory import MANIFEST, read_experiment


def architecture_of(source: str, workdir: storage.PathLike | None = None) -> Agent:
    """A run that has begun keeps its own, whatever has become of the learner since."""

    def read() -> bytes:
        if workdir is not None and Path(workdir, MANIFEST).expanduser().exists():
            begun = read_experiment(Path(workdir).expanduser())
            if begun.start_from == source:
                return json.dumps(specs.to_spec(begun.stages[0].agent)).encode()
        return json.dumps(specs.to_spec(load(source).architecture)).encode()

    devices.configure_once()  # Loading may start JAX.
    return specs.from_spec(json.loads(hosts.from_leader(read)))


def with_architecture(experiment: Experiment, workdir: storage.PathLike) -> Experiment:
    """Gives the learner's architecture to each stage that was made without an agent."""
    unset = defaults(Stage)["agent"]
    if experiment.start_from is None or all(s.agent is not unset for s in experiment.stages):
        return experiment
    agent = architecture_of(experiment.start_from, workdir)
    stages = [s.replace(agent=agent) if s.agent is unset else s for s in experiment.stages]
    return experiment.replace(stages=stages)


def can_hold(agent: Agent, architecture: Agent, spaces: Spaces) -> bool:
    """Whether `agent` can start from the parameters of a learner of that architecture."""
    try:
        shapes = param_shapes(architecture, spaces)
        adopted = jax.eval_shape(lambda params: _adopt(agent, architecture, params), shapes)
        return same_shapes(adopted, param_shapes(agent, spaces))
    except SymlaError:
        return False


def first_params(source: str, stage: Stage) -> PyTree:
    learner = load(source)
    learner.check_spaces(stage.environments[0].spaces)
    params = _adopt(stage.problem.agent, learner.architecture, learner.params)
    if same_shapes(params, stage.problem.shapes):
        return params
    theirs, ours = type(learner.architecture).__name__, type(stage.agent).__name__
    fix = f"They are a {theirs}'s, not a {ours}'s. Leave Stage.agent out to take its architecture."
    if theirs == ours:
        changes = list_changes(learner.architecture, stage.agent) or "the environment's sizes"
        fix = f"It differs in {changes}. Settings that are left out are the learner's."
    raise SymlaError(f"The parameters of {source} do not fit this agent. {fix}")


def list_changes(learners: Agent, ours: Agent) -> str:
    changes = specs.differences(specs.to_spec(learners), specs.to_spec(ours))
    return ", ".join(f"{path} ({new!r}, the learner's {old!r})" for path, old, new in changes)


def _adopt(agent: Agent, architecture: Agent, params: PyTree) -> PyTree:
    return agent.adopt(params) if isinstance(architecture, type(agent)) else params
