"""Named columns are read by name."""

import numpy as np
import pytest
from gymnasium import spaces as gym

import symla
from symla import SymlaError
from tests.support.live import BOX, TWO, learner_of

pd = pytest.importorskip("pandas")
NAMES = ["age", "visits", "basket", "days"]
LOG = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (6, 4)), columns=NAMES)
ROW = LOG.iloc[0]


def reader(log=LOG):
    agent = learner_of().agent(BOX, TWO)
    agent.learn(log, [0, 1] * 3, [0.0, 1.0] * 3)
    return agent


def choice(agent, row):
    agent.step(row)
    return agent.probabilities.tolist()


@pytest.mark.parametrize(
    "row",
    [
        ROW[::-1],
        ROW[::-1].to_dict(),
        {"id": "a17"} | ROW.to_dict(),
        next(LOG[NAMES[::-1]].itertuples()),
    ],
    ids=["series", "dict", "with another column", "named tuple"],
)
def test_a_row_in_another_order_reads_the_same(row):
    assert choice(reader(), row) == choice(reader(), ROW.to_numpy())
    assert choice(reader(), row) != choice(reader(), ROW.to_numpy()[::-1])


def test_logs_batches_and_saved_agents_keep_the_names(tmp_path):
    first, second = reader(), reader(LOG.to_dict("records"))
    first.learn(LOG, [0] * 6, [1.0] * 6)
    second.learn(LOG[NAMES[::-1]], [0] * 6, [1.0] * 6)
    second.save(tmp_path / "agent.npz")
    assert choice(symla.load_agent(tmp_path / "agent.npz", BOX, TWO), ROW[::-1]) == choice(
        first, ROW
    )
    first, second = (learner_of().agents(BOX, TWO, 6) for _ in range(2))
    assert choice(first, LOG) == choice(second, LOG)
    assert choice(first, LOG) == choice(second, LOG[NAMES[::-1]])


def test_actions_are_read_by_name_too():
    moves, results = LOG[["age", "days"]], []
    for taken in (moves.iloc[0], moves.iloc[0][::-1]):
        agent = learner_of().agent(BOX, gym.Box(-1, 1, (2,)))
        agent.learn(LOG, moves, [0.0] * 6)
        agent.step(ROW)
        results.append(agent.step(ROW, 1.0, taken=taken))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (ROW.to_dict() | {"basket": np.nan}, r"observation is NaN.* \(column 'basket'\)"),
        ([0, np.inf, 0, 0], r"observation is NaN.* \(column 'visits'\)"),
        (ROW.to_dict() | {"days": "three"}, "column 'days' of the observation must be real"),
        (ROW.drop("visits"), "no column 'visits'"),
        (ROW[::-1].rename({"age": "years"}), "no column 'age'"),
    ],
)
def test_an_error_names_its_column_and_loses_nothing(row, message):
    agent = reader()
    with pytest.raises(SymlaError, match=message):
        agent.step(row)
    assert choice(agent, ROW) == choice(reader(), ROW)


def test_a_refused_log_names_the_cell_and_sets_no_names():
    agent, log = learner_of().agent(BOX, TWO), LOG[NAMES[::-1]].copy()
    log.loc[3, "visits"] = np.nan
    with pytest.raises(SymlaError, match=r"Row 3 .* \(column 'visits'\)"):
        agent.learn(log, [0] * 6, [0.0] * 6)
    assert choice(agent, ROW) == choice(learner_of().agent(BOX, TWO), ROW.to_numpy())


def test_a_renamed_column_in_its_place_is_read_with_a_warning():
    with pytest.warns(UserWarning, match="no column 'age'"):
        assert choice(reader(), ROW.rename({"age": "years"})) == choice(reader(), ROW)


def test_a_nan_in_a_dict_space_names_its_key():
    agent = learner_of().agent(gym.Dict(mode=TWO, sensors=BOX), TWO)
    with pytest.raises(SymlaError, match=r"under 'sensors'\) \(entry 2\)"):
        agent.step({"mode": 1, "sensors": [0, 0, np.nan, 0]})
