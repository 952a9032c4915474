"""Runs a command in a network namespace that has loopback alone, where one can be made."""

import fcntl
import functools
import os
import shutil
import socket
import struct
import subprocess
import sys


@functools.cache
def prefix():
    for options in (["-n"], ["-rn"]) if shutil.which("unshare") else ():
        command = ["unshare", *options, sys.executable, __file__]
        if subprocess.run([*command, "true"], capture_output=True).returncode == 0:
            return command
    return []


if __name__ == "__main__":
    SET_FLAGS, UP = 0x8914, 0x1
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sH22x", b"lo", UP))
    os.execvp(sys.argv[1], sys.argv[1:])
