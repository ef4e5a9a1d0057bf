"""The compiled back end's kernels and linear solvers, against NumPy and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from benchmarks import families
from mdp_envs import MDP
from planners.bellman.backends import operator_of
from planners.errors import ConvergenceError
from planners.linalg import adaptive, strategies
from planners.linalg.band import BandFactors
from planners.linalg.factors import Factors
from planners.linalg.lu import DenseLU
from planners.linalg.matrix_free import MatrixFreeSystem
from planners.linalg.ordering import backwards


def chain_of(tables, gamma):
    table = operator_of(MDP(*tables), gamma)
    n_actions = len(table.r) // table.n_states
    return table.induced_chain(np.random.default_rng(0).integers(n_actions, size=table.n_states))


def reference(chain, absorbing, b, transposed):
    free = np.flatnonzero(~absorbing)
    matrix = sp.csc_matrix(sp.eye(len(free)) - chain.gamma * chain.P[free][:, free])
    x = np.zeros(len(b))
    x[free] = spsolve(matrix.T.tocsc() if transposed else matrix, b[free])
    return x


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("share_pinned", [0, 0.03])
@pytest.mark.parametrize(
    ("tables", "kind", "exact"),
    [
        (families.queue(900), BandFactors, True),
        (families.band(900, 2, 9), BandFactors, True),
        (families.machine(900), Factors, True),
        (families.garnet(900, 2, 1), Factors, True),
        (families.tandem(40), Factors, False),
        (families.garnet(900, 2, 4), Factors, False),
    ],
    ids=["queue", "band", "resets", "jumps", "grid", "random"],
)
def test_each_structure_gets_its_method_and_the_right_solution(
    tables, kind, exact, share_pinned, transposed
):
    chain, rng = chain_of(tables, 0.999), np.random.default_rng(1)
    absorbing, b = rng.random(chain.n_states) < share_pinned, rng.normal(size=chain.n_states)
    system = chain.system(absorbing if share_pinned else None)
    x, truth = system.solve(b, transposed=transposed), reference(chain, absorbing, b, transposed)
    assert (type(system._solver.factors), system.exact) == (kind, exact)
    assert np.abs(x - truth).max() <= 1e-8 * np.abs(truth).max()


def test_elimination_finishes_where_every_iteration_breaks_down(monkeypatch):
    monkeypatch.setattr(strategies, "bicgstab", lambda *arguments: (None, arguments[-1]))
    chain = chain_of(families.garnet(3000, 2, 6), 0.99)
    system, nowhere = chain.system(), np.zeros(3000, dtype=bool)
    x = system.solve(chain.r)
    assert system.exact
    assert np.allclose(x, reference(chain, nowhere, chain.r, False), rtol=1e-10, atol=0)


def test_the_ladder_ends_where_no_factorisation_is_within_its_budget(monkeypatch):
    tried = []

    def over_budget(equations):
        tried.append(equations)
        assert len(tried) <= adaptive._LAST
        return strategies.Status.OVER_BUDGET

    levels = (*[over_budget] * adaptive._LAST, strategies.eliminate_at_any_cost)
    monkeypatch.setattr(adaptive, "_LEVELS", levels)
    chain = chain_of(families.garnet(900, 2, 4), 0.99)
    truth = reference(chain, np.zeros(900, dtype=bool), chain.r, False)
    for first in range(adaptive._LAST):
        system = chain.system()
        system._found = adaptive._Findings(level=first)
        tried.clear()
        assert np.allclose(system.solve(chain.r), truth, rtol=1e-10, atol=0)


def test_long_rows_that_come_first_do_not_use_up_the_budget():
    """A corridor whose last states restart anywhere. They are the first to be eliminated."""
    S, n = 60_000, 60_000 - 4
    s, restarts = np.arange(n), np.arange(n, S).repeat(S)
    places = np.r_[s, s, restarts], np.r_[s + 1, np.maximum(s - 1, 0), np.tile(np.arange(S), 4)]
    P = sp.csr_array((np.r_[np.full(2 * n, 0.5), np.full(4 * S, 1 / S)], places))
    chain = chain_of((P, np.sin(np.arange(S) / 50)), 0.999)
    assert Factors(chain, backwards(S, None), 0.05, 4).complete
    x = chain.system().solve(chain.r)
    assert np.abs(chain.r + 0.999 * (P @ x) - x).max() < 1e-8


def test_an_overflow_does_not_climb_to_elimination():
    chain = chain_of(families.garnet(900, 2, 4), 0.999)
    system = chain.system()
    assert not np.isfinite(system.solve(np.r_[np.inf, chain.r[1:]])).any()
    assert isinstance(system._solver.factors, Factors)


@pytest.mark.parametrize("n_states", [40, 200])
def test_elimination_keeps_its_digits_where_pivots_would_cancel(n_states):
    """Against a drift of 3 to 1, the steps to the end grow as a power of 3."""
    states = np.arange(n_states)
    moves = [(np.minimum(states + 1, n_states - 1), 0.25), (np.maximum(states - 1, 0), 0.75)]
    P, end = families.assemble(n_states, [moves]), states == n_states - 1
    to_next = [2 * (3 ** (s + 1) - 1) for s in range(n_states - 1)]
    truth = [float(sum(to_next[s:])) for s in range(n_states)]
    chain = replace(chain_of(families.queue(900), 1), P=P, starts=np.arange(n_states + 1))
    for system in (DenseLU(P.toarray(), 1, end), BandFactors(chain, end, 1, 1)):
        assert np.allclose(system.solve(np.ones(n_states)), truth, rtol=1e-12, atol=0)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("gamma", "share_pinned"), [(0.995, 0), (0.9, 0.03), (1, 0.3)])
@pytest.mark.parametrize(
    "tables",
    [
        families.tandem(30),
        families.garnet(900, 2, 4),
        (families.assemble(900, [[((np.arange(900) + 1) % 900, 1.0)]]), np.zeros(900)),
    ],
    ids=["grid", "random", "cycle"],
)
def test_products_alone_solve_a_chain(tables, gamma, share_pinned, transposed):
    chain, rng = chain_of(tables, gamma), np.random.default_rng(1)
    absorbing, b = rng.random(900) < share_pinned, 1e200 * rng.normal(size=900)
    x = MatrixFreeSystem(chain, absorbing).solve(b, transposed=transposed)
    truth = reference(chain, absorbing, b, transposed)
    assert np.abs(x - truth).max() <= 1e-8 * np.abs(truth).max()
    assert not x[absorbing].any()


def test_products_alone_refuse_equations_with_no_solution():
    chain = chain_of(families.garnet(20, 1, 4), 1)
    with pytest.raises(ConvergenceError, match="no progress"):
        MatrixFreeSystem(chain, None).solve(np.ones(20))


@pytest.mark.parametrize(
    ("statuses", "expected"),
    [
        ("", strategies.banded_lu),
        ("UNSUITED OVER_BUDGET UNSUITED", 0.05),
        ("UNSUITED OVER_BUDGET UNSUITED OVER_BUDGET", 2.0),
        ("UNSUITED OVER_BUDGET UNSUITED STALE_FACTORS", 0.05),
        ("UNSUITED OVER_BUDGET UNSUITED NOT_CONVERGED", strategies.split_rare_moves),
        ("UNSUITED OVER_BUDGET UNSUITED NOT_CONVERGED UNSUITED UNSUITED", 0.005),
        ("UNSUITED OVER_BUDGET UNSUITED TOO_MANY_STEPS UNSUITED UNSUITED", 0.05),
        (
            "UNSUITED OVER_BUDGET UNSUITED OVER_BUDGET NOT_CONVERGED UNSUITED UNSUITED",
            strategies.eliminate_at_any_cost,
        ),
    ],
)
def test_each_status_leads_to_the_next_strategy(statuses, expected):
    """A number stands for the incomplete factorisation that drops entries below it."""
    found = adaptive._Findings()
    for status in statuses.split():
        found = adaptive._after_failure(found, strategies.Status[status])
    chosen = adaptive._select(found)
    assert (chosen if callable(expected) else chosen.keywords["drop"]) == expected
