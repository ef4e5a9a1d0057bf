"""The products and the draws of stages, against following every draw in rational arithmetic."""

import pickle
from collections import Counter

import numpy as np
import pytest

from mdp_envs.mdp.stages import Block, Draws
from tests.support.stages import random_stages, rational_outcomes, rational_table


@pytest.mark.parametrize("seed", range(25))
def test_products_and_mean_rewards_are_those_of_the_table(seed):
    stages, rng = random_stages(seed, n_terminal=seed % 3), np.random.default_rng(seed)
    stages = pickle.loads(pickle.dumps(stages))
    P, r = (table.astype(float)[stages.row >= 0] for table in rational_table(stages))
    rows = stages.row[stages.row >= 0]
    values, weights = rng.normal(size=stages.n_states), rng.random(r.shape)
    assert stages.expected(values)[stages.cell[rows]] == pytest.approx(P @ values, abs=1e-14)
    assert stages.mean_rewards[rows] == pytest.approx(r, abs=1e-14)
    cells = np.bincount(stages.cell[rows].ravel(), weights.ravel(), stages.offsets[-1])
    assert stages.arrivals(cells) == pytest.approx(np.einsum("sa,sat->t", weights, P), abs=1e-13)


@pytest.mark.parametrize("seed", range(8))
def test_steps_have_the_joint_law_of_next_state_and_reward(seed):
    stages, n = random_stages(seed), 40_000
    uniform, zeros = np.random.default_rng(0).random(n), np.zeros(n, np.intp)
    for state in range(3):
        targets, rewards, _ = stages.play(zeros + state, zeros, uniform)
        counts, law = (
            Counter(zip(targets.tolist(), rewards.round(6).tolist(), strict=True)),
            Counter(),
        )
        for (target, reward), mass in rational_outcomes(stages, state, 0).items():
            law[target, round(float(reward), 6)] += float(mass)
        assert counts.keys() <= law.keys()
        assert all(abs(counts[k] - n * p) < 5 * (n * p) ** 0.5 + 3 for k, p in law.items())


def test_points_that_lead_to_each_other_are_refused():
    coin = Draws(np.array([0, 2]), np.array([0, 1], np.int32), np.full(2, 0.5), np.zeros(2))
    with pytest.raises(ValueError, match="circle"):
        Block.ordered(np.zeros((1, 1)), coin, np.zeros(2), np.array([0, 2, 0, 1]))
