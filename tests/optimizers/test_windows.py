"""Lives that outlast a generation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import symla
from symla import Advice, Agent, Stage, SymlaError
from symla.agents import MetaRNN, Thompson
from symla.environments import UniformBandit
from symla.optimizers import ES, ActorCritic, Imitation
from symla.training.generation import Generations
from tests.support.runs import history, skip_meta_test


class Counter(Agent):
    """Its state is its age."""

    def init_params(self, key, spaces):
        return {"logits": jnp.zeros(spaces.outputs)}

    def init_state(self, params, key, spaces):
        return jnp.zeros(())

    def step(self, params, state, percept, spaces):
        return state + 1, params["logits"]


@symla.ENVIRONMENTS.register
class AdvisedBandit(UniformBandit):
    def advise(self, task, state):
        return Advice(task == task.max())


def windowed(optimizer, agent=None, **changes):
    stage = Stage([AdvisedBandit()], agent or Counter(), optimizer, population=4, evaluations=5)
    return stage.replace(**{"lifetime": 12, "window": 3} | changes)


def pools(stage, count, tamper=lambda state: state):
    generations = Generations(stage)
    state = generations.start()
    for generation in range(count):
        state = tamper(generations.advance(state, generation)[0])
        yield jax.tree.map(lambda x: x.reshape(20, *x.shape[2:]), state.lives[0])


def test_lives_go_on_in_their_tasks_until_the_lifetime_is_over_and_ages_are_mixed():
    slots = list(pools(windowed(Imitation(), short_lives=0.25), 12))
    ages = np.array([slot.life.agent_state for slot in slots])  # As the agents counted them.
    tasks = np.array([slot.life.task[:, 0] for slot in slots])
    is_short = (ages == 3).all(0)
    assert is_short.sum() == 5
    np.testing.assert_array_equal(ages[5:, ~is_short], ages[4:-1, ~is_short] % 12 + 3)
    np.testing.assert_array_equal(tasks[1:] != tasks[:-1], ages[1:] == 3)
    assert set(ages[-1, ~is_short]) == {3, 6, 9, 12}
    assert len(set(tasks[-1])) == 20


def test_all_lives_end_at_a_renewal_and_checkpoints_wait_for_it(tmp_path, monkeypatch):
    stage = windowed(Imitation(), MetaRNN(2), renewal=3, generations=7)
    assert [slot.age.max() for slot in pools(stage, 5)] == [3, 6, 0, 3, 6]
    skip_meta_test(monkeypatch)
    symla.train(symla.Experiment([stage]), tmp_path, checkpoint_seconds=0)
    assert sorted(int(x.name) for x in (tmp_path / "checkpoints").iterdir()) == [3, 6, 7]


def test_a_life_that_broke_is_replaced():
    def poison(state):
        (slot,) = state.lives
        memory = np.where(np.arange(5) == 0, np.nan, slot.life.agent_state)
        return state._replace(lives=(slot._replace(life=slot.life._replace(agent_state=memory)),))

    *_, last = pools(windowed(Imitation(), short_lives=0.25), 3, poison)
    assert (last.age[::5] == 3).all() and last.age.max() == 9


def test_a_teacher_lives_as_long_as_its_pupil():
    *_, last = pools(windowed(Imitation(teacher=Counter())), 3)
    np.testing.assert_array_equal(last.teacher[1], last.life.agent_state)
    assert last.age.max() == 9


def test_the_critic_stands_in_for_the_steps_after_a_window():
    critic = ActorCritic(discount=0.5, trace_decay=1.0)
    advantages = critic.advantages(jnp.array([1.0, 2.0]), jnp.array([0.5, 1.0]), 8.0)
    np.testing.assert_allclose(advantages, [1 + 2 / 2 + 8 / 4 - 0.5, 2 + 8 / 2 - 1])


@pytest.mark.parametrize(
    "optimizer", [Imitation(Thompson()), ActorCritic()], ids=["imitation", "ac"]
)
def test_a_run_resumes_bit_for_bit(optimizer, tmp_path, monkeypatch):
    skip_meta_test(monkeypatch)
    stage = windowed(optimizer, symla.agents.SymLA(4, 2, 1))
    for folder, generations in (("whole", 5), ("parts", 2), ("parts", 5)):
        symla.train(symla.Experiment([stage.replace(generations=generations)]), tmp_path / folder)
    assert history(tmp_path / "parts") == history(tmp_path / "whole")
    assert history(tmp_path / "whole")[1][-1][2] == 5 * 4 * 5 * 3


def test_memory_depends_on_the_window_and_not_on_the_lifetime():
    def working_bytes(**changes):
        generations = Generations(windowed(Imitation(), MetaRNN(8), **changes))
        generations.check_memory()
        shared = (generations.state_shapes(), generations._counters(0))
        lowered = jax.jit(generations.parallel_map.on_device).lower(
            shared, generations.parallel_map.indices[0]
        )
        return lowered.compile().memory_analysis().temp_size_in_bytes

    usual = working_bytes(window=50, lifetime=500)
    assert working_bytes(window=50, lifetime=40_000_000) < 1.05 * usual
    assert working_bytes(window=500, lifetime=500) > 5 * usual


@pytest.mark.parametrize(
    ("optimizer", "changes", "message"),
    [
        (ES(), {}, "window must be None for ES"),
        (Imitation(), {"window": None, "short_lives": 0.5}, "needs a window"),
        (Imitation(), {"window": None, "renewal": 5}, "renewal needs a window"),
    ],
)
def test_settings_that_cannot_work_are_refused(optimizer, changes, message):
    with pytest.raises(SymlaError, match=message):
        windowed(optimizer, **changes)
