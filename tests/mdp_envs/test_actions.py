from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from mdp_envs import TabularEnv, TabularVectorEnv
from mdp_envs.observations.actions import Actions


@pytest.mark.parametrize(
    ("space", "members"),
    [
        (spaces.Discrete(3, start=-1), [-1, 0, 1]),
        (spaces.MultiDiscrete([2, 3], start=[5, 0]), list(product([5, 6], range(3)))),
        (spaces.MultiBinary(2), list(product([0, 1], repeat=2))),
    ],
)
def test_actions_are_numbered_in_row_major_order(space, members):
    actions = Actions(space)
    np.testing.assert_array_equal(list(actions), members)
    assert all(action in space for action in actions)
    assert actions.indices_of(members[::-1]).tolist() == list(range(len(members)))[::-1]
    with pytest.raises(ValueError, match="no action"):
        actions.indices_of(np.array(members) + 1)


def test_the_masks_of_parts_multiply():
    actions, parts = Actions(spaces.MultiDiscrete([2, 3])), [[0, 1, 1, 0, 1]]
    assert actions.joint_masks(parts).tolist() == [[0, 0, 0, 1, 0, 1]]
    assert actions.split_masks(actions.joint_masks(parts)).tolist() == parts


def test_environments_take_actions_of_several_parts():
    mdp, space = gym.make("Garnet-v0").unwrapped.mdp, spaces.MultiBinary(2)
    plain, parts = TabularEnv(mdp), TabularEnv(mdp, action_space=space)
    many = TabularVectorEnv(mdp, action_space=space)
    for env in (plain, parts, many):
        env.reset(seed=0)
    for a in [2, 1, 3, 0]:
        expected, action = plain.step(a)[:2], np.int8(divmod(a, 2))
        assert parts.step(action)[:2] == many.step([action])[:2] == expected
    with pytest.raises(ValueError, match="8 actions, but the model has 4"):
        TabularEnv(mdp, action_space=spaces.MultiBinary(3))


@pytest.mark.parametrize("dtype", [np.int8, np.int64, float])
def test_one_action_is_numbered_in_row_major_order(dtype):
    actions = Actions(spaces.MultiDiscrete([2, 3], start=[-1, 4]))
    found = [actions.index_of(np.array([a, b], dtype)) for a in (-1, 0) for b in (4, 5, 6)]
    assert found == list(range(6))
    for wrong in ([1, 4], [0, 3], [0, 4, 4]):
        with pytest.raises(ValueError, match="action"):
            actions.index_of(np.array(wrong, dtype))
