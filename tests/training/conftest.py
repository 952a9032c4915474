import shutil

import pytest

import symla
from symla import devices
from symla.training import loop
from tests.support.runs import history, tiny


@pytest.fixture(autouse=True)
def no_meta_test(monkeypatch):
    """These tests are about the run; the command line's tests cover what follows it."""
    monkeypatch.setattr(loop, "evaluate", lambda *_: [])
    monkeypatch.setattr(loop, "_write_outcome", lambda *_: None)


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    devices.configure(2)
    symla.train(tiny(), folder / "whole")
    symla.train(tiny("GENERATIONS = 3"), folder / "half", checkpoint_seconds=0)
    return folder


@pytest.fixture
def unbroken(runs):
    return history(runs / "whole")


@pytest.fixture
def half(runs, tmp_path):
    """A copy of the same run, stopped after three of its six generations."""
    return shutil.copytree(runs / "half", tmp_path / "moved d\u00e9j\u00e0 vu \u8868")
