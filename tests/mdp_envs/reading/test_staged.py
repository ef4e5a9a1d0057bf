"""Reading a model that is held in stages through wrappers, against reading its table."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Discrete

from mdp_envs import TabularEnv, from_env
from mdp_envs.mdp.access import actions_of, stages_of, states_of
from mdp_envs.mdp.stages import StagedMDP
from mdp_envs.reading.environment import Reader
from mdp_envs.reading.problem import same_tables
from tests.support.stages import (
    assert_close,
    detailed_staged_mdp,
    huge_staged_mdp,
    random_staged_mdp,
)


def reversed_states(env, spare=0):
    n = env.observation_space.n + spare
    return wrappers.TransformObservation(env, lambda state: n - 1 - state, Discrete(n))


WRAPPERS = {
    "time limit": lambda env: wrappers.TimeLimit(env, 9),
    "one-hot": wrappers.FlattenObservation,
    "renumbered": reversed_states,
    "more states": lambda env: reversed_states(env, 2),
    "actions": lambda env: wrappers.TransformAction(env, lambda a: [2, 0, 1, 2][a], Discrete(4)),
    "fewer actions": lambda env: wrappers.TransformAction(env, lambda a: a + 1, Discrete(2)),
    "scaled": lambda env: wrappers.TransformReward(env, lambda r: r / 10 - 3),
    "clipped": lambda env: wrappers.ClipReward(env, -0.5, 0.5),
}


class Tiring(gym.Wrapper):
    """Every second step costs 1."""

    def reset(self, **keywords):
        self.tired = False
        return self.env.reset(**keywords)

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.tired = not self.tired
        return observation, reward - 1 if self.tired else reward, *rest


def details(mdp):
    """The mean of each optional column, for each pair."""
    listed = mdp._list_outcomes(np.arange(mdp.r.size))
    columns = {"truncated": 0, "variance": 0, "last_observed": -1} | listed.columns
    return [np.bincount(listed.pair, listed.probability * columns[x]) for x in sorted(columns)]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_does_what_it_does_to_the_table(wrapper):
    for seed in range(8):
        mdp = detailed_staged_mdp(seed)
        models = mdp, detailed_staged_mdp(seed)._with_table()
        found, expected = (Reader(WRAPPERS[wrapper](TabularEnv(x))).problem() for x in models)
        if wrapper != "clipped":
            assert stages_of(found.mdp) and "_table" not in vars(mdp)
        assert_close(found.mdp, expected.mdp)
        np.testing.assert_allclose(details(found.mdp), details(expected.mdp), atol=1e-12)
        assert np.array_equal(found.masks, expected.masks)
        assert found.observations.same_as(expected.observations)
        assert found.time_limit == expected.time_limit


def test_any_function_applies_where_the_draws_pay_nothing():
    mdp = huge_staged_mdp(300, 3).replace(r=np.tile([-2.0, 0.25, 3], (300, 1)))
    found = from_env(WRAPPERS["clipped"](TabularEnv(mdp)))
    assert stages_of(found) and (found.r == [-0.5, 0.25, 0.5]).all()


def test_a_wrapper_with_a_memory_is_tabulated_on_the_table():
    mdp = random_staged_mdp(5, 4, 2, 1)
    env = Tiring(TabularEnv(mdp))
    assert_close(from_env(env), from_env(Tiring(TabularEnv(mdp._with_table()))))
    assert env.unwrapped.mdp is mdp
    fresh = TabularEnv(mdp)
    assert env.unwrapped.reset(seed=0)[0] == fresh.reset(seed=0)[0]
    assert env.unwrapped.step(0)[:4] == fresh.step(0)[:4]


def test_what_needs_a_huge_table_is_refused_with_a_way_out():
    env = TabularEnv(mdp := huge_staged_mdp())
    assert from_env(wrappers.TimeLimit(env, 5)) is mdp
    assert from_env(WRAPPERS["scaled"](env)).r[5, 7] == pytest.approx(-2.2, abs=1e-5)
    for wrapped in (WRAPPERS["clipped"](env), Tiring(env)):
        with pytest.raises(ValueError, match=r"and tabulate that.*transitions"):
            from_env(wrapped)


def test_same_tables_needs_no_huge_table():
    mdp = huge_staged_mdp(n_actions=2)
    stages, names = stages_of(mdp), (states_of(mdp), actions_of(mdp))
    block = replace(stages.blocks[0], ends=stages.blocks[0].ends // 2)
    moved = StagedMDP(replace(stages, blocks=(block,)), mdp.initial, None, *names)
    assert same_tables(mdp, huge_staged_mdp(n_actions=2))
    for other in (moved, mdp.replace(initial=1), mdp.replace(r=np.ones(mdp.n_states))):
        assert not same_tables(mdp, other)
    small = detailed_staged_mdp(1)
    assert same_tables(small, small._with_table())
