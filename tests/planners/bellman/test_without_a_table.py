"""An operator whose P is a product that is never multiplied out needs only the four methods."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp

import planners
from benchmarks import families
from mdp_envs import MDP
from planners.bellman.operator import BellmanOperator
from planners.exact.criteria.discounted import Discounted
from planners.exact.criteria.horizon import Horizon
from planners.linalg.rounding import relative_error
from planners.objective import Objective
from planners.tabular_policy import TabularPolicy
from tests.support import rational

A = 3


@dataclass(frozen=True, eq=False)
class TwoStages(BellmanOperator):
    """``P = acting @ chance``: from a row to a post-decision state, and on to the next state."""

    acting: sp.csr_array
    chance: sp.csr_array

    def expect(self, values):
        return self.acting @ (self.chance @ values)

    def arrivals(self, weights):
        return (weights @ self.acting) @ self.chance

    @property
    def product_error(self):
        return sum(
            relative_error(np.diff(each.indptr).max()) for each in (self.acting, self.chance)
        )

    def _chain_of(self, weights, r, transition_error, reward_error):
        errors = {"transition_error": transition_error, "reward_error": reward_error}
        return replace(
            self, r=r, starts=np.arange(len(r) + 1), acting=weights @ self.acting, **errors
        )


def random_stage(n_rows, n_columns, rng):
    places = np.arange(n_rows).repeat(2), rng.integers(n_columns, size=2 * n_rows)
    return sp.csr_array((rng.dirichlet([1, 1], n_rows).ravel(), places), shape=(n_rows, n_columns))


def random_stages(S, seed=0):
    """It mixes rapidly, so products and extrapolation evaluate it."""
    rng = np.random.default_rng(seed)
    return random_stage(S * A, S + 2, rng), random_stage(S + 2, S, rng), rng.normal(size=(S, A))


def stock(S):
    """An order, and then a demand. It mixes slowly, so it needs the Krylov solver."""
    level = np.arange(S)
    orders = families.assemble(S, [[(np.minimum(level + a, S - 1), 1.0)] for a in range(A)])
    sales = families.assemble(S, [[(np.maximum(level - d, 0), 1 / 3) for d in range(3)]])
    return orders, sales, np.subtract.outer(np.sin(level / 15), 0.1 * np.arange(A))


def criterion(acting, chance, r, gamma, horizon=None):
    """Its model has the rewards and the wrong transitions, so any use of those would show."""
    S = len(r)
    staying = MDP(families.assemble(S, [[(np.arange(S), 1.0)]] * A), r)
    operator = TwoStages(r.ravel(), np.arange(0, S * A + 1, A), gamma, acting, chance)
    kind = Horizon if horizon else Discounted
    return kind(staying, Objective(gamma=gamma, horizon=horizon), operator)


def policies(S):
    rng = np.random.default_rng(1)
    return rng.integers(A, size=S), rng.dirichlet(np.ones(A), S)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (0.9999, None), (1, 30), (0.9, 30)])
@pytest.mark.parametrize("model", [random_stages(400), stock(200)], ids=["random", "stock"])
def test_stages_agree_with_their_product(model, gamma, horizon):
    acting, chance, r = model
    staged, table = criterion(*model, gamma, horizon), MDP(acting @ chance, r)
    objective = {"gamma": gamma, "horizon": horizon}

    def assert_agree(answer, result):
        assert np.abs(answer.values - result.values).max() <= answer.bound + result.error_bound
        assert answer.bound <= 1e-9 * np.abs(answer.values).max()

    best = staged.optimise(None)
    assert_agree(best, planners.solve(table, **objective))
    assert_agree(best, planners.evaluate(table, best.policy, **objective))
    for policy in policies(len(r)):
        expected = planners.evaluate(table, policy, **objective)
        assert_agree(staged.evaluate(policy, None), expected)
        unproven = staged.policy_values(policy).values
        assert np.abs(unproven - expected.values).max() <= 1e-9 * np.abs(unproven).max()


@pytest.mark.parametrize("tol", [None, 1e-300], ids=["default", "refined"])
@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (1 - 1e-9, None), (1, 6)])
@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_on_stages_hold_in_rational_arithmetic(seed, gamma, horizon, tol):
    acting, chance, r = random_stages(3, seed)
    staged = criterion(acting, chance, r, gamma, horizon)
    exact = rational.Exact(staged.mdp)
    one, two = (rational.fractions(stage.toarray()) for stage in (acting, chance))
    exact.P = (one / one.sum(axis=1)[:, None]).dot(two / two.sum(axis=1)[:, None]).reshape(3, A, 3)
    objective, best = {"gamma": gamma, "horizon": horizon}, staged.optimise(tol)
    found = [(best, exact.optimum(**objective)), (best, exact.values(best.policy, **objective))]
    for policy in policies(3):
        truth = exact.values([policy] * horizon if horizon else policy, **objective)
        found.append((staged.evaluate(policy, tol), truth))
    for answer, truth in found:
        assert rational.distance(answer.values, truth) <= answer.bound
        assert answer.bound <= 1e-9 * np.abs(answer.values).max()


def test_occupancy_under_a_horizon_needs_only_transposed_products():
    acting, chance, r = random_stages(40)
    staged, policy = criterion(acting, chance, r, 0.9, 7), policies(40)[1]
    P = (policy[:, :, None] * (acting @ chance).toarray().reshape(40, A, 40)).sum(axis=1)
    expected = sum(staged.mdp.initial @ np.linalg.matrix_power(0.9 * P, t) for t in range(7))
    assert np.allclose(staged.occupancy(TabularPolicy(policy)), expected, rtol=1e-12, atol=0)


def test_what_needs_a_table_says_so():
    with pytest.raises(ValueError, match="A linear program needs the table"):
        criterion(*random_stages(5), 0.9).linear_program()
