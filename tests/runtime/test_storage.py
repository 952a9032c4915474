"""Several writers of one file."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from symla.runtime import storage

SLOW_WRITER = """
import os, sys
from symla.runtime import storage
os.fsync = lambda descriptor: (print(flush=True), input())
storage.write_atomically(sys.argv[1], "the slow writer's")
"""


def test_threads_that_write_at_once_all_succeed_and_leave_a_whole_file(tmp_path, monkeypatch):
    contents = [letter * size for letter, size in (("a", 10), ("b", 100_000), ("c", 1000))]
    halfway = threading.Barrier(len(contents), timeout=30)
    monkeypatch.setattr(os, "fsync", lambda descriptor: halfway.wait())
    with ThreadPoolExecutor(len(contents)) as pool:
        list(pool.map(storage.write_atomically, [tmp_path / "file"] * 3, contents))
    assert (tmp_path / "file").read_text() in contents
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.slow
def test_of_two_processes_the_last_to_finish_wins(tmp_path):
    path, pipes = tmp_path / "file", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SLOW_WRITER, path], **pipes) as slow:
        assert slow.stdout.readline()
        storage.write_atomically(path, "quick")
        assert path.read_text() == "quick"
        slow.communicate(b"\n")
    assert (slow.returncode, path.read_text()) == (0, "the slow writer's")
    assert os.listdir(tmp_path) == ["file"]


def test_only_what_a_killed_writer_left_long_ago_is_removed(tmp_path):
    for name, days in ((".symla-old.partial", 2), (".symla-new.partial", 0), (".own.partial", 2)):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (time.time() - days * 86_400,) * 2)
    storage.write_atomically(tmp_path / "file", "")
    assert sorted(os.listdir(tmp_path)) == [".own.partial", ".symla-new.partial", "file"]


def test_the_longest_name_is_written_with_the_usual_permissions(tmp_path):
    storage.write_atomically(tmp_path / ("n" * 255), "")
    (tmp_path / "plain").touch()
    assert (tmp_path / ("n" * 255)).stat().st_mode == (tmp_path / "plain").stat().st_mode
