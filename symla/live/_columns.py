"""Reads the rows and tables whose columns have names by those names."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces as gym

from symla.core.errors import SymlaError
from symla.live import conversion
from symla.live.numbers import Shape, as_numbers

Names = tuple[str, ...]


def align(
    space: gymnasium.Space[Any], value: Any, known: Names | None, what: str, batch: Shape
) -> tuple[Any, Names | None]:
    """`value` in the order of the `known` names, and those names: its own, if none were known."""
    if type(value) is np.ndarray or value is None or len(space.shape or ()) != 1:
        return value, known
    if batch and isinstance(value, list) and value and _names(value[0], known):
        rows = []
        for index, row in enumerate(value):
            row, known = align(space, row, known, f"{what}, row {index},", ())
            rows.append(row)
        return rows, known
    names = _names(value, known)
    is_column = batch and not hasattr(value, "columns") and not isinstance(value, Mapping)
    if names is None or is_column:  # The labels of a single column are those of its rows.
        return value, known
    wanted = _order(names, known or names, what)
    if len(wanted) != (size := space.shape[0]):  # type: ignore[index]
        raise SymlaError(f"The {what} has the columns {list(names)}, but must have {size}.")
    cells = value._asdict() if isinstance(value, tuple) else value  # type: ignore[attr-defined]
    columns = [as_numbers(cells[name], batch, f"column {name!r} of the {what}") for name in wanted]
    return np.stack(columns, axis=-1), known or names


def describe(space: gymnasium.Space[Any], names: Names | None, index: int) -> str:
    """Where the flat input `index` comes from, such as " (column 'age')"."""
    if isinstance(space, gym.Dict | gym.Tuple):
        for key, member in conversion.members(space).items():
            if index < (size := gym.flatdim(member)):
                return f" (under {key!r}){describe(member, None, index)}"
            index -= size
    if names and isinstance(space, gym.Box):
        return f" (column {names[index]!r})"
    return f" (entry {index})" if gym.flatdim(space) > 1 else ""


def _names(value: Any, known: Names | None) -> Names | None:
    if isinstance(value, tuple):  # `itertuples` renames what is no identifier.
        fields = getattr(value, "_fields", ())
        is_renamed = any(field.startswith("_") for field in fields)
        labels = () if is_renamed or (known and not set(known) <= set(fields)) else fields
    elif hasattr(value, "columns"):
        labels = value.columns
    else:
        labels = value.keys() if hasattr(value, "keys") else ()
    names = tuple(labels)
    is_named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names) > 0
    return names if is_named else None


def _order(names: Names, known: Names, what: str) -> Names:
    if not (missing := [name for name in known if name not in names]):
        return known
    problem = f"The {what} has no column {missing[0]!r}. The agent knows the columns {list(known)}"
    if len(names) != len(known) or any(
        new != old and new in known for new, old in zip(names, known, strict=True)
    ):
        raise SymlaError(f"{problem}. Add or rename it.")
    warnings.warn(f"{problem}, and reads {list(names)} in their place.", stacklevel=5)
    return names
