from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from mdp_envs.observations.layout import layout_of
from tests.support.formats import CLIFF, TAXI


def cells(layout, kind):
    return layout.coordinates[layout.marks[kind]].tolist()


def test_a_lake_has_the_holes_and_goals_of_its_map():
    layout = layout_of(gym.make("FrozenLake-v1", desc=["SFH", "GFF"]).unwrapped)
    assert (cells(layout, "hole"), cells(layout, "goal")) == ([[0, 2]], [[1, 0]])
    taken = layout.take([3, 0, 3])
    assert taken.coordinates.tolist() == [[1, 0], [0, 0], [1, 0]]
    assert taken.marks["goal"].tolist() == [0, 2] and not taken.marks["hole"].size


def test_the_cliff_lies_between_the_start_and_the_goal():
    layout = layout_of(gym.make(CLIFF).unwrapped)
    assert cells(layout, "cliff") == [[3, column] for column in range(1, 11)]
    assert cells(layout, "goal") == [[3, 11]]


def test_taxi_is_laid_out_as_it_decodes_its_states():
    env = gym.make(TAXI).unwrapped
    assert np.array_equal(layout_of(env).coordinates, [list(env.decode(s)) for s in range(500)])


def test_other_environments_have_names_or_nothing():
    assert layout_of(gym.make("mdp_envs:DeepSea-v0").unwrapped).names == ("row", "column")
    assert layout_of(gym.make("Blackjack-v1").unwrapped).take([0]).names[2] == "usable ace"
    assert layout_of(gym.make("mdp_envs:Queue-v0").unwrapped) is None
    table = {"observation_space": gym.spaces.Discrete(6)}
    assert layout_of(SimpleNamespace(shape=[2, 3], **table)).coordinates[4].tolist() == [1, 1]
    assert layout_of(SimpleNamespace(shape=(2, 2), desc="a table", **table)) is None
