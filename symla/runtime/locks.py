"""Keeps two processes from working in one directory. Any kind of death frees the lock."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from symla.core.errors import SymlaError
from symla.runtime import storage

LOCK_FILE = ".lock"


@contextlib.contextmanager
def holding(folder: Path, flag: str = "--results") -> Iterator[None]:
    """NFS passes on to other hosts only the lock of a file that is open for writing."""
    path = folder / LOCK_FILE
    with contextlib.ExitStack() as stack:

        def lock(target: Path, mode: int) -> int:
            import fcntl

            with storage.writing(folder):
                descriptor = os.open(target, mode, 0o666)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise SymlaError(
                    f"Another process is working in {folder}. Stop it, or use another {flag}."
                ) from None
            return descriptor

        with contextlib.suppress(OSError, ImportError):
            lock(folder, os.O_RDONLY)  # The one that release 0.1.0 takes.
        try:
            while not _is_at(path, lock(path, os.O_RDWR | os.O_CREAT)):
                pass  # Its last holder removed it just then.
        except (OSError, ImportError) as error:  # Some file systems, and Windows, have no flock.
            logging.getLogger("symla").warning(
                "Cannot lock %s (%s): make sure that no other process uses it.", folder, error
            )
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                path.unlink()


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
