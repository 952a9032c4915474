"""Writing files so that a crash or a full disk leaves the old version, and reading them as data."""

import contextlib
import functools
import io
import itertools
import json
import logging
import os
import re
import time
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from symla.core import aliases
from symla.core.errors import SymlaError
from symla.core.spaces import PyTree

PathLike = str | os.PathLike[str]
_ABANDONED_SECONDS = 24 * 3600  # Longer than any write, or any difference of hosts' clocks.


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SymlaError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose a writable "
            "place, then run the command again; what was saved before is intact."
        ) from None


def write_atomically(path: PathLike, data: bytes | str) -> None:
    """Of several threads or processes that write one path, the last wins. It is always whole."""
    path = Path(path)
    partial = path.parent / f".symla-{uuid.uuid4().hex}.partial"
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(path.parent.absolute())
        try:
            write_durably(partial, data.encode() if isinstance(data, str) else data)
            partial.replace(path)
        finally:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


@functools.lru_cache(maxsize=1024)  # Once for a folder, since listing a large one is slow.
def _remove_abandoned(folder: Path) -> None:
    """The temporary files of writers that were killed."""
    for partial in folder.glob(".symla-*.partial"):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()


def write_durably(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def supersede(*paths: Path) -> Path | None:
    """Moves what exists of these neighbours into a new folder below `superseded`, beside them."""
    found = [path for path in paths if path.exists()]
    if not found:
        return None
    places = (found[0].parent / "superseded" / str(number) for number in itertools.count(1))
    place = next(p for p in places if not any((p / path.name).exists() for path in paths))
    with writing(place):
        place.mkdir(parents=True, exist_ok=True)
        for path in found:
            path.rename(place / path.name)
    logging.getLogger("symla").info("The earlier %s is kept in %s.", found[0].name, place)
    return place


def supersede_unless_made_by(settings: Mapping[str, Any], path: Path, *companions: Path) -> None:
    """Makes way for a JSON file that will hold `settings`, if the one in its place has others."""
    try:
        stored = json.loads(path.read_bytes())
        is_same = {name: stored[name] for name in settings} == json.loads(json.dumps(settings))
    except (OSError, ValueError, LookupError, TypeError):
        is_same = not path.exists()
    if not is_same:
        supersede(path, *companions)


def write_json(path: PathLike, data: Any) -> None:
    """Indented, except that lists and objects of numbers alone take one line."""
    text = json.dumps(data, indent=1, allow_nan=False)
    numbers = r'(?<=[\[{])(\n\s*("\w+": )?([-\d.e+]+|null),?)+\n\s*(?=[\]}])'
    write_atomically(path, re.sub(numbers, lambda found: " ".join(found[0].split()), text) + "\n")


def read_json(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise SymlaError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise SymlaError(f"{path} is not valid JSON ({error}). Mend it or remove it.") from None
    require_format(content, kind, newest, path)
    return dict(content)


def stamp(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"symla-{kind}", "version": version}


def require_format(header: Any, kind: str, newest: int, path: PathLike) -> None:
    found = header.get("format") if isinstance(header, dict) else None
    if found != f"symla-{kind}":
        raise SymlaError(f"{path} is not a symla {kind} file (its format is {found!r}).")
    if not isinstance(version := header.get("version"), int):
        raise SymlaError(f"The version in {path} must be a whole number, as in 1, not {version!r}.")
    if version > newest:
        raise NewerFormat(
            f"{path} has {kind} format version {version}, and this release reads up to "
            f"version {newest}. Upgrade symla to open it."
        )


class NewerFormat(SymlaError):
    """The file is sound, and must not be treated as damaged."""


def pack_archive(header: dict[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """An .npz of arrays, with a JSON header among them as bytes."""
    buffer = io.BytesIO()
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    # Before NumPy 2.2, `savez` would take `allow_pickle` for one more array.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, array in {"header": encoded, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack_archive(data: bytes) -> tuple[Any, dict[str, np.ndarray]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 << 30:
            raise ValueError("it would unpack to more than 4 GiB")
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def read_archive(path: PathLike, kind: str, newest: int) -> tuple[Any, dict[str, np.ndarray]]:
    try:
        header, arrays = unpack_archive(Path(path).read_bytes())
    except OSError as error:
        raise SymlaError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:  # Each layer of zip, zlib, npy and JSON has errors of its own.
        raise SymlaError(
            f"{path} is truncated, damaged or not a symla {kind} file ({error}). "
            "Copy or export it again."
        ) from None
    require_format(header, kind, newest, path)
    return header, arrays


def name_leaves(tree: PyTree, prefix: str) -> dict[str, Any]:
    """A field that was renamed is stored under its old name."""
    old = {new: old for old, new in aliases.of_class(type(tree)).items()}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    leaves: dict[str, Any] = {}
    for path, child in children:
        if not path:
            return {prefix if "/" in prefix else f"{prefix}/": tree}
        name = jax.tree_util.keystr(path, simple=True)
        leaves |= name_leaves(child, f"{prefix}/{old.get(name, name)}")
    return leaves


def fill_leaves(template: PyTree, prefix: str, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """The inverse of `name_leaves`, checked against the template's shapes and types."""
    leaves = []
    for name, expected in name_leaves(template, prefix).items():
        array = arrays.get(name)
        if array is not None and array.dtype.kind == expected.dtype.kind:
            is_x64 = {array.dtype.itemsize, expected.dtype.itemsize} == {4, 8}
            array = array.astype(expected.dtype) if is_x64 else array  # JAX's mode has changed.
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise SymlaError(f"The array {name} is missing, or is not {expected.dtype}"
                             f"{list(expected.shape)}.")  # fmt: skip
        leaves.append(array)
    return jax.tree.unflatten(jax.tree.structure(template), leaves)
