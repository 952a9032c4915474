import json
import math

import pytest

from symla.compare.contenders import TUNED, named, read_tuned
from symla.compare.peers import PEERS
from symla.core.errors import SymlaError
from tests.support.runs import ROOT


def edited(folder, peer, **settings):
    content = read_tuned(TUNED)
    content["settings"][peer]["bandit"] |= settings
    path = folder / "tuned.json"
    path.write_text(json.dumps(content))
    return path


@pytest.mark.parametrize(
    ("peer", "setting", "value", "wanted"),
    [
        ("LinUCB", "inputs", "Peak", 'one of ["standard", "peak"]'),
        ("LinUCB", "inputs", None, "one of"),
        ("LinUCB", "ridge", math.nan, "a finite number"),
        ("LinUCB", "ridge", "0.3", "a finite number"),
        ("DQN", "batch_size", 6.5, "a whole number"),
        ("DQN", "net_arch", 64, "a list of layer sizes"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, peer, setting, value, wanted):
    with pytest.raises(SymlaError) as error:
        named(peer, "bandit", edited(tmp_path, peer, **{setting: value}))
    assert f"{peer}'s {setting} for bandit tasks must be {wanted}" in str(error.value)


def test_a_number_may_lie_outside_the_search(tmp_path):
    contender = named("LinUCB", "bandit", edited(tmp_path, "LinUCB", ridge=100))
    assert contender.identity["settings"]["ridge"] == 100


@pytest.mark.parametrize("name", PEERS)
def test_whatever_tuning_can_choose_is_accepted(name):
    peer = PEERS[name]
    for setting, (first, drawn) in peer.search.items():
        assert not any(peer.unmet(setting, value) for value in (first, *drawn))


def test_a_version_that_is_no_whole_number_is_named(tmp_path):
    path = tmp_path / "tuned.json"
    path.write_text(json.dumps(read_tuned(TUNED) | {"version": "1"}))
    with pytest.raises(SymlaError, match=r"version in .* must be a whole number, as in 1, not '1'"):
        read_tuned(path)


def test_every_peer_is_tuned_for_each_of_its_kinds_as_its_trials_say():
    bundled = read_tuned(TUNED)["settings"]
    for name, peer in PEERS.items():
        for kind in peer.kinds:
            search = json.loads((ROOT / f"results/tuning/{name}-{kind}.json").read_text())
            assert (len(search["trials"]), search["seed"], search["lifetime"]) == (20, 0, 2000)
            assert bundled[name][kind] == search["trials"][search["chosen"]]["settings"]
