import shutil

import pytest

from tests.support.runs import history, skip_meta_test, tiny, train_only


@pytest.fixture(autouse=True)
def no_meta_test(monkeypatch):
    """These tests are about the run; the command line's tests cover what follows it."""
    skip_meta_test(monkeypatch)


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    train_only(tiny(), folder / "whole")
    train_only(tiny("GENERATIONS = 3"), folder / "half", checkpoint_seconds=0)
    return folder


@pytest.fixture
def unbroken(runs):
    return history(runs / "whole")


@pytest.fixture
def half(runs, tmp_path):
    """A copy of the same run, stopped after three of its six generations."""
    return shutil.copytree(runs / "half", tmp_path / "moved d\u00e9j\u00e0 vu \u8868")
