"""Ctrl-C and SIGTERM, put off until the generation ends and the run can be saved."""

import contextlib
import multiprocessing
import os
import signal
import threading
from types import FrameType

import numpy as np

from symla.runtime import hosts


class Interrupted(KeyboardInterrupt):
    """The run was stopped by a signal, and saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class Interrupts(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self._received = 0
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self.callback(signal.signal, number, signal.signal(number, self._note))

    def agreed(self) -> int:
        """The signal that any host has received, or 0. All hosts must ask together."""
        return int(hosts.gather(np.int32(self._received)).max())

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._received == number == signal.SIGINT:
            raise KeyboardInterrupt
        is_first, self._received = not self._received, number
        if not is_first or multiprocessing.parent_process():  # A sweep says it once for all.
            return
        # Unbuffered, because the signal may have come in the middle of another write.
        with contextlib.suppress(OSError):
            os.write(2, b"\nSaving after this generation. Ctrl-C again stops at once.\n")
