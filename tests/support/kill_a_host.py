"""Starts two hosts, kills the second after a checkpoint, and prints both exit statuses."""

import json
import sys
import time
from pathlib import Path

from launch import local

if __name__ == "__main__":
    hosts = local.start(2, sys.argv[2:])
    try:
        while hosts[0].poll() is None and not Path(sys.argv[1], "learner.npz").exists():
            time.sleep(0.01)
        hosts[1].kill()
        print(json.dumps([host.wait(timeout=120) for host in hosts]))
    finally:
        hosts[0].kill()
