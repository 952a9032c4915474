import asyncio
import errno
import os
import resource
import shutil
import sys

import numpy as np
import pytest

import symla
from symla import SymlaError
from symla.training import checkpoints, orbax_trees
from tests.support.runs import history, snapshot, tiny


def truncate(path):
    for file in snapshot(path):
        file.write_bytes(file.read_bytes()[:9])


def alter_a_value(path):
    tree = orbax_trees.read(path)
    shutil.rmtree(path)
    orbax_trees.write(path, tree | {"0": tree["0"] + 1})


@pytest.mark.parametrize("damage", [truncate, alter_a_value])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(half, unbroken, damage, caplog):
    damage(half / "checkpoints/00000003")
    symla.train(tiny(), half)
    assert "00000003 is damaged" in caplog.text and "after generation 2" in caplog.text
    assert history(half) == unbroken
    assert (half / "checkpoints/00000003.damaged").is_dir()


def test_with_no_sound_checkpoint_nothing_is_overwritten(half):
    truncate(half / "checkpoints")
    before = snapshot(half)
    with pytest.raises(SymlaError, match="All checkpoints"):
        symla.train(tiny(), half)
    assert snapshot(half) == before


def test_a_newer_format_is_not_mistaken_for_damage(half, monkeypatch):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_VERSION", 0)
    with pytest.raises(SymlaError, match="Upgrade symla"):
        symla.train(tiny(), half)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("failing_call", [1, 4, 5])  # The manifest, the metrics, the learner.
def test_a_disk_that_fails_leaves_a_run_that_resumes(
    half, unbroken, monkeypatch, code, failing_call
):
    calls = iter(range(1, 100))

    def fsync(descriptor):
        if next(calls) >= failing_call:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(SymlaError, match=f"Cannot write .*{os.strerror(code)}"):
            symla.train(tiny(), half)
    assert symla.load(half).provenance["generation"] == 3
    symla.train(tiny(), half)
    assert history(half) == unbroken


def test_a_write_that_fails_inside_orbax_is_one_clear_error(half, unbroken, caplog):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2500, limits[1]))  # Too small for the arrays alone.
    try:
        with pytest.raises(SymlaError, match=r"Cannot write \S.*00000006: File too large"):
            symla.train(tiny(), half)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Traceback" not in caplog.text
    assert sorted(os.listdir(half / "checkpoints"))[-1] == "00000003"
    symla.train(tiny(), half)
    assert history(half) == unbroken
    assert all(map(str.isdecimal, os.listdir(half / "checkpoints")))


@pytest.mark.parametrize("method", ["read", "write"])
def test_no_work_of_orbax_outlives_its_error(tmp_path, monkeypatch, method):
    """One array fails at once, while the others are slow."""
    import tensorstore

    tree, running, real = {name: np.ones(3) for name in "abc"}, set(), tensorstore.open
    if method == "read":
        orbax_trees.write(tmp_path / "tree", tree)

    async def slow_open(spec, **options):
        name = spec.to_json()["kvstore"]["path"].strip("/")
        if name == "b":
            raise ValueError("No space left on device")
        running.add(name)
        await asyncio.sleep(0.1)
        opened = await real(spec, **options)
        running.remove(name)
        return opened

    monkeypatch.setattr(tensorstore, "open", slow_open)
    if method == "read":
        with pytest.raises(orbax_trees.Damaged):
            orbax_trees.read(tmp_path / "tree")
    else:
        with pytest.raises(OSError, match="No space left"):
            orbax_trees.write(tmp_path / "tree", tree)
    assert not running


@pytest.mark.parametrize("name", ["layers=[8]", "a*b?{c,d}", "50% #1|x:\\y\n", "\udcff"], ids=ascii)
def test_any_path_works(half, unbroken, name, monkeypatch, caplog):
    folder = half.rename(half.with_name(name))
    monkeypatch.setattr(orbax_trees.tempfile, "tempdir", str(folder))
    for generations in (4, 6):
        symla.train(tiny(f"GENERATIONS = {generations}"), folder)
    assert "after generation 4" in caplog.text and "damaged" not in caplog.text
    assert history(folder) == unbroken


def test_a_checkpoint_that_does_not_read_back_replaces_none(half, monkeypatch):
    before, write = snapshot(half / "checkpoints"), orbax_trees.write
    monkeypatch.setattr(orbax_trees, "write", lambda path, x: (write(path, x), truncate(path)))
    with pytest.raises(SymlaError, match="does not read back"):
        symla.train(tiny(), half)
    assert snapshot(half / "checkpoints") == before


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("breakage", "message"),
    [
        (lambda patch: patch.setitem(sys.modules, "orbax.checkpoint", None), "cannot be imported"),
        (
            lambda patch: patch.setattr(
                "orbax.checkpoint.Checkpointer.restore", fail_with(TypeError())
            ),
            "no fault of its content: TypeError",
        ),
        (
            lambda patch: patch.setattr(orbax_trees, "_read_files", fail_with(PermissionError())),
            "no fault of its content: PermissionError",
        ),
    ],
    ids=["import", "library", "permission"],
)
def test_another_failure_is_not_called_damage(half, breakage, message, monkeypatch, caplog):
    before = snapshot(half)
    breakage(monkeypatch)
    with pytest.raises(SymlaError, match=message):
        symla.train(tiny(), half)
    assert "damaged" not in caplog.text and snapshot(half) == before
