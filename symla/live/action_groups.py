"""An action space as groups. A group is one discrete choice, or one Box of continuous values.

Each group is steered by a copy of the learner of its own. All copies see the same observation and
reward, so the symmetries hold within each group, and no architecture needs to know of the others.
"""

import functools
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces as gym

from symla.core.actions import encode
from symla.core.errors import SymlaError
from symla.core.spaces import Spaces
from symla.live import conversion
from symla.live.numbers import Shape, as_flags, as_numbers

Space = gymnasium.Space[Any]
MOST_ACTIONS = 2**24  # An action's index passes through float32.


def groups_of(observation_space: Space, action_space: Space) -> tuple[tuple[Spaces, int], ...]:
    """Each kind of group, and how many there are of it."""
    counts: dict[Spaces, int] = {}
    inputs = Spaces.of(observation_space, gym.Discrete(1)).inputs
    for leaf in _leaves(action_space):
        for spaces, where in _kinds(inputs, leaf):
            counts[spaces] = counts.get(spaces, 0) + len(where)
    if not counts:
        raise SymlaError(f"The action space {action_space} is empty.")
    return tuple(counts.items())


class ActionGroups:
    """Converts to and from flat vectors, in which groups of one kind lie together.

    In a vector of *actions*, a discrete group has one entry. In a vector of *outputs* it has one
    for each option. A Box has one for each value in both.
    """

    def __init__(self, inputs: int, space: Space) -> None:
        self.space, self._leaves = space, list(_leaves(space))
        self._decoders = [conversion.decoder(leaf) for leaf in self._leaves]
        widths = [_widths(leaf) for leaf in self._leaves]
        self._action_ends, self._output_ends = np.cumsum([w.sum(1) for w in widths], axis=0).T
        places: dict[Spaces, list[tuple[np.ndarray, np.ndarray]]] = {}
        for index, (leaf, width) in enumerate(zip(self._leaves, widths, strict=True)):
            ends = np.array([[self._action_ends[index]], [self._output_ends[index]]])
            starts = ends - width[:, ::-1].cumsum(1)[:, ::-1]
            for spaces, where in _kinds(inputs, leaf):
                actions, outputs = (
                    (start[where, None] + np.arange(size[where[0]])).ravel()
                    for start, size in zip(starts, width, strict=True)
                )
                places.setdefault(spaces, []).append((actions, outputs))
        pairs = [pair for kind in places.values() for pair in kind]
        actions, self._by_kind = (np.concatenate(side) for side in zip(*pairs, strict=True))
        self._actions_by_leaf, self._outputs_by_leaf = actions.argsort(), self._by_kind.argsort()

    def decode(self, actions: np.ndarray) -> Any:
        if self._leaves[0] is self.space and actions.shape[-1] == 1:  # The usual case, quickly.
            return self._decoders[0](actions)
        parts = np.split(actions[..., self._actions_by_leaf], self._action_ends[:-1], axis=-1)
        return _nest(self.space, (f(x) for f, x in zip(self._decoders, parts, strict=True)))

    def probabilities(self, outputs: np.ndarray) -> Any:
        parts = np.split(outputs[..., self._outputs_by_leaf], self._output_ends[:-1], axis=-1)
        return _nest(self.space, map(_probabilities, self._leaves, parts))

    def encode(self, action: Any, name: str, batch: Shape) -> np.ndarray:
        """The outputs that an agent is shown after it has taken `action`."""
        return self._flatten(action, name, batch, _encode)

    def forbidden(self, mask: Any, batch: Shape, counts: np.ndarray | bool = True) -> np.ndarray:
        """1 for each output that `mask` rules out, in the lives that `counts` marks."""
        return self._flatten(mask, "mask", batch, functools.partial(_forbidden, counts=counts))

    def _flatten(self, value: Any, name: str, batch: Shape, convert: Callable[..., Any]) -> Any:
        def walk(space: Space, value: Any, name: str) -> Iterator[np.ndarray]:
            if not isinstance(space, gym.Dict | gym.Tuple):
                yield convert(space, value, name, batch)
                return
            members = conversion.members(space)
            value = conversion.as_batch(space, value, name) if batch else value
            is_open = value is None and name.startswith("mask")
            values = [None] * len(members) if is_open else conversion.take_apart(space, value, name)
            for (key, member), part in zip(members.items(), values, strict=True):
                yield from walk(member, part, f"{name}[{key!r}]")

        return np.concatenate(list(walk(self.space, value, name)), axis=-1)[..., self._by_kind]


def _leaves(space: Space) -> Iterator[Any]:
    if isinstance(space, gym.Dict | gym.Tuple):
        for member in conversion.members(space).values():
            yield from _leaves(member)
    elif isinstance(space, gym.Box | gym.Discrete | gym.MultiDiscrete | gym.MultiBinary):
        if 0 in (space.shape or ()):
            raise SymlaError(f"The action space {space} is empty.")
        yield space
    else:
        raise SymlaError(
            f"The action space {type(space).__name__} is not supported. Valid choices: Box, "
            "Discrete, MultiDiscrete, MultiBinary, and Tuple or Dict of those."
        )


def _nest(space: Space, leaves: Iterator[Any]) -> Any:
    if not isinstance(space, gym.Dict | gym.Tuple):
        return next(leaves)
    parts = {key: _nest(member, leaves) for key, member in conversion.members(space).items()}
    return parts if isinstance(space, gym.Dict) else tuple(parts.values())


def _kinds(inputs: int, leaf: Any) -> Iterator[tuple[Spaces, np.ndarray]]:
    """Each kind of group in a leaf, and which of the leaf's groups are of it."""
    if isinstance(leaf, gym.Box):
        bounds = Spaces.of(gym.Discrete(1), leaf).bounds
        yield Spaces(inputs, leaf.low.size, bounds), np.zeros(1, int)
        return
    sizes, _ = conversion.categories(leaf)
    for size in np.unique(sizes).tolist():
        yield Spaces(inputs, size), np.flatnonzero(sizes == size)


def _widths(leaf: Any) -> np.ndarray:
    """[2, groups], the entries of each in a vector of actions and in one of outputs."""
    if isinstance(leaf, gym.Box):
        return np.full((2, 1), leaf.low.size)
    sizes, _ = conversion.categories(leaf)
    return np.stack([np.ones_like(sizes), sizes])


def _probabilities(leaf: Any, outputs: np.ndarray) -> Any:
    if isinstance(leaf, gym.Box):
        return None
    ends = conversion.categories(leaf)[0].cumsum()[:-1]
    # Summing to 1 in float64 is what numpy's `choice` asks of probabilities.
    groups = [x / x.sum(-1, keepdims=True) for x in np.split(outputs.astype(float), ends, -1)]
    if isinstance(leaf, gym.MultiBinary):
        return np.stack([x[..., 1] for x in groups], -1).reshape(outputs.shape[:-1] + leaf.shape)
    return groups[0] if isinstance(leaf, gym.Discrete) else tuple(groups)


def _encode(leaf: Any, action: Any, name: str, batch: Shape) -> np.ndarray:
    if not isinstance(leaf, gym.Box):
        return conversion.category_encoder(leaf, name, batch)(action)
    value = conversion.encoder(leaf, name, batch)(action).astype(np.float64)
    low, high = (bound.ravel().astype(np.float64) for bound in (leaf.low, leaf.high))
    slack = 1e-6 * np.abs(value)  # A bound that was rounded to float32 is still the bound.
    if not (np.isfinite(value) & (value >= low - slack) & (value <= high + slack)).all():
        raise SymlaError(f"The {name} {reprlib.repr(action)} is not in {leaf}.")
    spaces = Spaces.of(gym.Discrete(1), leaf)
    has_low, has_high = np.isfinite(spaces.bounds or ()).T
    with np.errstate(all="ignore"):  # Undoes `actions.sample`. Unused branches may be NaN.
        between = np.where(high > low, (value - low / 2 - high / 2) / (high / 2 - low / 2), 0)
        distance = np.maximum(np.where(has_low, value - low, high - value), 0)
        away = distance + np.log(-np.expm1(-distance))
        choices = [np.arctanh(np.clip(between, -1, 1)), away, -away]
        raw = np.select([has_low & has_high, has_low, has_high], choices, value)
        return encode(raw, spaces)


def _forbidden(leaf: Any, mask: Any, name: str, batch: Shape, counts: Any) -> np.ndarray:
    if mask is None:
        return np.zeros((*batch, _widths(leaf)[1].sum()), bool)
    if isinstance(leaf, gym.Box):
        raise SymlaError(f"The {name} must be None: only discrete actions can be masked.")
    sizes, _ = conversion.categories(leaf)
    if isinstance(leaf, gym.MultiBinary):
        forced = as_numbers(mask, batch + leaf.shape, name).reshape(*batch, -1, 1)
        if not np.isin(forced, (0, 1, 2)).all():
            raise SymlaError(f"Each entry of the {name} must be 0 or 1 to force it, or else 2.")
        return (forced == [1, 0]).reshape(*batch, -1)
    allowed = _allowed(leaf, mask, name, batch, sizes)
    has_choice = np.logical_or.reduceat(allowed, sizes.cumsum() - sizes, -1).all(-1)
    if (counts & ~has_choice).any():
        raise SymlaError(f"The {name} allows no action. Leave at least one entry True.")
    return ~allowed & np.expand_dims(counts, -1)


def _allowed(leaf: Any, mask: Any, name: str, batch: Shape, sizes: np.ndarray) -> np.ndarray:
    """Takes one flat mask, or as Gymnasium has it a nested tuple with one for each choice."""
    if isinstance(leaf, gym.MultiDiscrete) and isinstance(mask, tuple | list):
        if batch and len(mask) == batch[0] and isinstance(mask, list):
            return np.stack([_allowed(leaf, row, name, (), sizes) for row in mask])
        if len(mask) == len(leaf.nvec) and np.iterable(mask[0]):
            for _ in range(leaf.nvec.ndim - 1):
                mask = [part for parts in mask for part in parts]
            if len(mask) == len(sizes):
                parts = zip(mask, sizes.tolist(), strict=True)
                return np.concatenate([as_flags(x, (*batch, n), name) for x, n in parts], -1)
    if isinstance(leaf, gym.MultiDiscrete) and getattr(mask, "ndim", 0) > len(batch) + 1:
        mask = mask.reshape(*batch, -1)  # A table with a row for each choice.
    return as_flags(mask, (*batch, int(sizes.sum())), name)
