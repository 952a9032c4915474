"""Runs several processes of `main.py` on this machine, joined as if they were hosts.

python launch/local.py --processes=2 -- --gin_file=bandit.gin --workdir=runs/a --devices=1
"""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from absl import app, flags

PROCESSES = flags.DEFINE_integer("processes", 2, "How many to start.", lower_bound=1)
GRACE_SECONDS = 60  # For the others to notice a failure and end by themselves.


def start(count: int, arguments: list[str]) -> list[subprocess.Popen[bytes]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, str(Path(__file__).with_name("main.py")), *arguments]
    command += [f"--coordinator=127.0.0.1:{port}", f"--num_processes={count}"]
    # In groups of their own, so that Ctrl-C reaches each once, through this process.
    return [
        subprocess.Popen([*command, f"--process_id={n}"], process_group=0) for n in range(count)
    ]


def main(argv: list[str]) -> int:
    processes = start(PROCESSES.value, argv[1:])

    def forward(number: int, frame: object) -> None:
        for process in processes:
            process.send_signal(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, forward)
    deadline = float("inf")
    while None in (codes := [process.poll() for process in processes]):
        if any(codes):
            deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        if time.monotonic() > deadline:
            forward(signal.SIGKILL, None)
        time.sleep(0.1)
    return next((code if code > 0 else 128 - code for code in codes if code), 0)


if __name__ == "__main__":
    app.run(main)
