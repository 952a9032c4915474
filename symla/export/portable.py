"""A learner as JSON for JavaScript: its settings, its named weights and its traced step."""

import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from symla.agents import DeltaSymLA, InputScaling, RidgeSymLA, SymLA
from symla.agents.base import Agent, param_shapes
from symla.core.errors import SymlaError
from symla.core.spaces import PyTree, Spaces
from symla.export._json_printer import as_data, encode
from symla.export._life import Answer, Given, Life, Space
from symla.export._lowering import lower
from symla.export._tracing import Layout, has_free_sizes, naming, open_life
from symla.live.learner import Learner
from symla.runtime import storage

PORTABLE_VERSION = 1
_PROGRAM_VERSION = 1  # Of the key `program`, which earlier files lack and earlier modules skip.


class Portable(NamedTuple):
    settings: dict[str, Any]
    weights: dict[str, np.ndarray]

    @classmethod
    def of(cls, learner: Learner) -> "Portable":
        """Of an architecture whose sizes stay free."""
        agent: Any = learner.architecture
        _, prepared = open_life(learner, None)
        is_random = agent.initial_state == "random" or bool(agent.hidden_layers)
        settings = {name: x for name, x in agent.values().items() if name != "backend"} | {
            "scaling": agent.scaling.values(),
            "link_size": agent.link,
            "gaussian_gain": agent.gaussian_gain or agent.logit_gain,
            "has_random_start": is_random or isinstance(agent, RidgeSymLA),
            "has_fast_weights": isinstance(agent, DeltaSymLA),
        }
        return cls(settings, {name: np.asarray(x, "<f4") for name, x in _named(prepared).items()})


def as_json(learner: Learner, name: str, spaces: tuple[Space, Space] | None = None) -> str:
    """What `agent.js` takes. It can stand inside a script element, whatever its texts are.

    Only SymLA, DeltaSymLA and RidgeSymLA do without `spaces`, and their sizes always stay free.
    """
    life, prepared = open_life(learner, spaces)
    if len(life.groups) > 1:
        raise SymlaError(
            f"The JavaScript agent makes one choice, and these actions have {len(life.groups)} "
            "parts. Export to ONNX or C, or use one agent for each part."
        )
    if has_free_sizes(learner.architecture):
        settings, weights = Portable.of(learner)
        program = _free_program(life.agent)
    else:
        settings, weights, program = {}, {}, _program(life, prepared)
    content = storage.stamp("portable", PORTABLE_VERSION) | {
        "name": name,
        "parameters": learner.size,
        "trained_on": _environments(learner.provenance.get("experiment")),
        "settings": settings,
        "weights": {key: {"shape": x.shape, "float32": encode(x)} for key, x in weights.items()},
    }
    return _dumps(content | {"fingerprint": life.fingerprint(prepared), "program": program})


def _upgraded(path: Path) -> dict[str, Any]:
    """The content of an exported file, with a program even if it is from before they held one."""
    try:
        content = json.loads(path.read_bytes())
        storage.require_format(content, "portable", PORTABLE_VERSION, path)
        if "program" in content:
            return dict(content)
        settings = {k: tuple(x) if type(x) is list else x for k, x in content["settings"].items()}
        kind: Any = DeltaSymLA if settings.pop("has_fast_weights") else SymLA
        del settings["has_random_start"]
        agent = kind(**settings | {"scaling": InputScaling(**content["settings"]["scaling"])})
    except SymlaError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise SymlaError(f"Cannot read {path} as an exported learner ({error!r}).") from None
    return {**content, "program": _free_program(agent.in_pure_jax())}


@functools.lru_cache(maxsize=16)
def _free_program(agent: Agent) -> dict[str, Any]:
    with jax.enable_x64(False):
        weights = jax.eval_shape(agent.prepare, param_shapes(agent, Spaces(1, 2)))
    return _program(Life(agent, None, guard=True), weights)


def _program(life: Life, weights: PyTree) -> dict[str, Any]:
    """With free sizes it takes the weights that the file names. Otherwise it holds them."""
    layout, taken = Layout(life, weights), weights if life.is_free else {}

    def birth(taken: PyTree, seed: jax.Array) -> list[jax.Array]:
        return layout.flatten(life.birth(taken or weights, seed))

    def step(taken: PyTree, state: list[jax.Array], given: Given) -> list[jax.Array]:
        after, answer = life.step(taken or weights, layout.unflatten(state), given)
        return [*layout.flatten(after), *answer]

    with naming(life.agent):
        born = lower(birth, [taken, np.uint32(0)])
        stepped = lower(step, [taken, list(layout.leaves.values()), life.given()])
    (group,) = life.groups
    spaces = {"inputs": group.inputs, "actions": group.outputs, "continuous": group.continuous}
    return {
        "version": _PROGRAM_VERSION,
        "spaces": None if life.is_free else spaces,
        "takes_advice": bool(life.agent.takes_advice),
        "weights": list(_named(taken)),
        "state": list(layout.leaves),
        "given": Given._fields,
        "answer": Answer._fields,
        "birth": as_data(born),
        "step": as_data(stepped),
    }


def _named(weights: PyTree) -> dict[str, Any]:
    leaves = storage.name_leaves(weights, "params").items()
    return {name.removeprefix("params/").removeprefix("cell/"): x for name, x in leaves}


def _dumps(content: Any) -> str:
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def _environments(experiment: Any) -> list[str]:
    """The names of those that it was meta-trained on, without their wrappers."""

    def innermost(spec: Any) -> str:
        wrapped = spec["settings"].get("environment")
        return innermost(wrapped) if wrapped else str(spec["settings"].get("name", spec["name"]))

    try:
        stages = experiment["settings"]["stages"]
        return sorted({innermost(e) for stage in stages for e in stage["settings"]["environments"]})
    except (LookupError, TypeError, AttributeError):
        return []
