"""A policy reaches the right states of a model that is numbered otherwise, or is refused."""

from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces

import mdp_envs
import planners
from mdp_envs.mdp.access import mark_order_discovered
from mdp_envs.observations import ListedObservations
from planners.cli.policy_file.reordering import Unmatched, reordered


def hidden_coin(rewards):
    """Two states that look alike and move alike. Only their rewards differ."""
    mdp = mdp_envs.MDP(np.full((2, len(rewards[0]), 2), 0.5), rewards, initial=[0.5, 0.5])
    mark_order_discovered(mdp)
    return mdp_envs.TabularEnv(mdp, observation=ListedObservations(spaces.Discrete(1), [0, 0]))


def of_another_release(env):
    return replace(planners.solve(env, gamma=0.5), _release=None)


def test_states_that_only_rewards_tell_apart_are_refused_under_other_rewards():
    old = of_another_release(hidden_coin([[1, 0], [0, 1]]))
    assert planners.compare(hidden_coin([[0, 1], [1, 0]]), old).value == pytest.approx(2)
    with pytest.raises(ValueError, match="nothing tells apart"):
        planners.compare(hidden_coin([[0, 2], [2, 0]]), old)


def test_a_huge_penalty_hides_no_other_reward():
    old = of_another_release(hidden_coin([[1, 0, -1e15], [0, 1, -1e15]]))
    swapped = hidden_coin([[0, 1, -1e15], [1, 0, -1e15]])
    assert planners.evaluate(swapped, old, gamma=0.5).policy.tolist() == [1, 0]


def test_a_remainder_in_the_place_of_0_is_overlooked():
    old = of_another_release(hidden_coin([[1, 0], [0, 1]]))
    swapped = hidden_coin([[1e-17, 1], [1, 0]])
    assert planners.evaluate(swapped, old, gamma=0.5).policy.tolist() == [1, 0]


def test_a_loosely_solved_file_is_matched_only_where_its_actions_tell_the_states():
    def read(worse):
        mdp = mdp_envs.MDP(np.full((2, 2, 2), 0.5), [[1, worse], [worse, 1]])
        policy, groups = np.eye(2)[None, ::-1], np.zeros(2, np.intp)
        objective = planners.Objective(0.5)
        return reordered(policy, np.full(2, 1.98), 0.1, groups, mdp, objective, ties=True)

    assert read(0)[0].argmax(axis=1).tolist() == [0, 1]
    with pytest.raises(Unmatched, match="equal value"):
        read(0.99)  # the file may as well take the worse action in both states
