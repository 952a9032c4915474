"""A learner's architecture as bindings, which a config's own win over."""

from collections.abc import Collection
from typing import Any

from symla.config.statements import Binding, Key, Reference
from symla.core.settings import Settings


def as_bindings(agent: Settings, where: str, written: Collection[Key]) -> dict[Key, Binding]:
    """The agent's parts get scopes, so that a peer with a part of the same kind is left alone."""
    table: dict[Key, Binding] = {}

    def bind(value: Any, scope: str) -> Any:
        if isinstance(value, tuple):
            return tuple(bind(item, f"{scope}_{index}") for index, item in enumerate(value))
        if not isinstance(value, Settings):
            return value
        owner = type(value).__name__
        for name, part in value.values().items():
            if Key("", owner, name) not in written:
                inner = bind(part, f"{scope or 'inherited'}_{name}")
                table[Key(scope, owner, name)] = Binding(inner, where, "default")
        return Reference(scope, owner)

    table[Key("", "Stage", "agent")] = Binding(bind(agent, ""), where, "default")
    return table
