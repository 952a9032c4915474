"""Named arrays in Orbax's format, at any path, with damage told from other failures."""

import contextlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from symla.core.errors import SymlaError
from symla.runtime import storage

Tree = dict[str, np.ndarray]


class Damaged(Exception):
    """The stored bytes themselves are at fault."""


def write(path: Path, tree: Tree) -> None:
    """Raises OSError if the disk refuses."""
    with _checkpointer() as checkpointer, _plain_place_for(path) as place:
        try:
            checkpointer.save(place, tree)
        except OSError:
            raise
        except Exception as error:  # TensorStore reports a full disk as a ValueError.
            raise OSError(str(error).split(" [")[0].rpartition(": ")[2]) from None
        if place != path.resolve():
            _write_files(path, _read_files(place))


def read(path: Path) -> Tree:
    try:
        files = _read_files(path)  # Orbax would not say if one was merely unreadable.
        with _checkpointer() as checkpointer, _plain_place_for(path) as place:
            if place != path.resolve():
                _write_files(place, files)
            try:
                return {name: np.asarray(x) for name, x in checkpointer.restore(place).items()}
            except (ImportError, MemoryError):
                raise
            except Exception as error:  # Damage surfaces as any of Orbax's many errors.
                with _temporary_place() as control:  # But so does an Orbax that cannot work here.
                    checkpointer.save(control, {"sound": np.ones(1)})
                    checkpointer.restore(control)
                raise Damaged(type(error).__name__) from None
    except (Damaged, SymlaError):
        raise
    except Exception as error:
        raise SymlaError(
            f"Cannot read the checkpoint {path}, through no fault of its content: {error!r}. "
            "Mend that and run the command again; nothing was changed."
        ) from None


def _read_files(path: Path, name: Path = Path()) -> dict[Path, bytes]:
    if not path.is_dir():
        return {name: path.read_bytes()}
    children = (_read_files(child, name / child.name) for child in path.iterdir())
    return {name: data for files in children for name, data in files.items()}


def _write_files(folder: Path, files: dict[Path, bytes]) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        storage.write_durably(folder / name, data)


def _plain_place_for(path: Path) -> contextlib.AbstractContextManager[Path]:
    """Orbax reads a path as a pattern and as a URL, so for an unusual one it works on a copy."""
    return contextlib.nullcontext(path.resolve()) if _is_plain(path) else _temporary_place()


def _is_plain(path: Path) -> bool:
    return re.fullmatch(r"[\w /.,=+-]+", str(path.resolve())) is not None


@contextlib.contextmanager
def _temporary_place() -> Iterator[Path]:
    folders = map(Path, (tempfile.gettempdir(), "/tmp", "/var/tmp"))
    parent = next((f for f in folders if _is_plain(f) and os.access(f, os.W_OK)), None)
    if parent is None:
        raise SymlaError("Orbax needs a temporary folder with a plain name. Set TMPDIR to one.")
    with tempfile.TemporaryDirectory(prefix="symla-", dir=parent) as folder:
        yield Path(folder, "checkpoint").resolve()


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    try:
        import orbax.checkpoint as ocp  # Slow to import, and not needed to start a fresh run.
    except Exception as error:  # A version that does not suit JAX fails in many ways.
        raise SymlaError(
            f"Checkpoints need orbax-checkpoint, which cannot be imported ({error!r}). Reinstall "
            "or upgrade it; nothing was changed."
        ) from None

    alone = ocp.options.MultiprocessingOptions(primary_host=0, active_processes={0})
    with contextlib.ExitStack() as stack:
        for name in ("absl", "asyncio"):  # They log a traceback of each error that is also raised.
            logger = logging.getLogger(name)
            stack.callback(setattr, logger, "disabled", logger.disabled)
            logger.disabled = True
        types = ocp.type_handlers.create_type_handler_registry((np.ndarray, _array_handler(ocp)))
        handler = ocp.PyTreeCheckpointHandler(
            multiprocessing_options=alone, type_handler_registry=types
        )
        checkpointer = ocp.Checkpointer(handler, multiprocessing_options=alone)
        yield stack.enter_context(contextlib.closing(checkpointer))


def _array_handler(ocp: Any) -> Any:
    """Orbax raises an array's error at once, and abandons its work on the other arrays.

    That would go on, make the folder again after it was removed, and print errors of its own.
    """

    class LeavesNothingRunning(ocp.type_handlers.NumpyHandler):
        async def serialize(self, values: Any, infos: Any, args: Any = None) -> list[Any]:
            with contextlib.ExitStack() as stack:  # It runs every callback, whichever fails.
                for value, info, arg in zip(values, infos, args, strict=True):
                    for write in await super().serialize([value], [info], [arg]):
                        stack.callback(write.result)
            return []

        async def deserialize(self, infos: Any, args: Any = None) -> list[np.ndarray]:
            arrays = []
            for info, arg in zip(infos, args, strict=True):
                arrays += await super().deserialize([info], [arg])
            return arrays

    return LeavesNothingRunning()
