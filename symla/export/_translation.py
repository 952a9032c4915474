"""Writes a JAX function that works element by element into an ONNX graph."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from symla.export.graph import Graph, Tensor

_OPERATORS = {
    **{name: name.title() for name in ("abs", "add", "and", "div", "exp", "log", "max", "min")},
    **{name: name.title() for name in ("mul", "neg", "not", "or", "sub")},
    **{"eq": "Equal", "gt": "Greater", "ge": "GreaterOrEqual", "lt": "Less", "le": "LessOrEqual"},
}


def translate(graph: Graph, function: Callable[..., Any], *arguments: Any) -> Any:
    """Takes and returns trees of float32 tensors, which broadcast against each other."""
    scalars = jax.tree.map(lambda _: np.float32(0), arguments)
    with jax.enable_x64(False):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*scalars)
    results = _write(graph, traced, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _write(graph: Graph, closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        if "jaxpr" in equation.params:  # A call, such as that of `jnp.where`.
            results = _write(graph, equation.params["jaxpr"], inputs)
        else:
            results = [_apply(graph, equation.primitive.name, inputs, equation.params)]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, primitive: str, inputs: list[Any], params: dict[str, Any]) -> Tensor:
    if primitive == "convert_element_type":
        kind = graph.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(params["new_dtype"]))
        return graph("Cast", *inputs, to=kind)
    if primitive == "select_n":
        return graph("Where", inputs[0], inputs[2], inputs[1])
    if primitive == "ne":
        return graph("Not", graph("Equal", *inputs))
    return graph(_OPERATORS[primitive], *inputs)
