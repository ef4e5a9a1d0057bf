"""Actions that are skipped, and solvers that are chosen for speed, change no answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import planners
from benchmarks import families
from mdp_envs import MDP
from planners.bellman import medium, numpy_backend
from planners.bellman.backends import operator_of
from planners.bellman.numba_backend import backups, improvement
from planners.bellman.numpy_backend import SparseOperator
from planners.bellman.shortcuts import shortcuts_of
from planners.linalg import uncompiled


def residual(operator, values):
    return np.abs(operator.backup(values) - values).max()


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize(
    "tables", [families.garnet(900, 12, 4), families.cube(10)], ids=["random", "ties"]
)
def test_skipping_actions_changes_no_improvement(monkeypatch, tables, offset):
    monkeypatch.setattr(improvement, "_MOST", -1)
    operator, rng = operator_of(MDP(*tables), 0.95), np.random.default_rng(0)
    plain = SparseOperator(operator.r, operator.starts, operator.gamma, P=operator.P)
    values, skipped = np.zeros(operator.n_states), 0
    step = shortcuts_of(operator).choose(values)
    for size in [*0.5 ** np.arange(12), 0, 3]:
        values = values + size * rng.normal(offset, size=len(values))
        before = step.elimination.ceilings.copy()
        step = shortcuts_of(operator).choose(values, step)
        skipped += np.count_nonzero(step.elimination.ceilings == before)
        proven, expected = operator.improve(values, after=step), plain.improve(values)
        assert np.array_equal(proven.policy, expected.policy)
        assert proven.residual == pytest.approx(expected.residual, rel=1e-12)
    assert skipped > len(operator.r) or offset


@pytest.mark.parametrize("n_actions", [3, 40])
def test_certain_moves_get_the_same_improvement_and_sweeps(n_actions):
    P, r = families.garnet(700, n_actions, 1)
    operator = operator_of(MDP(P, r.round(1)), 0.5)
    plain = SparseOperator(operator.r, operator.starts, operator.gamma, P=operator.P)
    values = np.random.default_rng(0).integers(3, size=700) * 4.0
    found, expected = operator.improve(values), plain.improve(values)
    assert np.array_equal(found.policy, expected.policy)
    assert found.residual == pytest.approx(expected.residual, rel=1e-12)
    general = values.copy()
    for backward in (True, False):
        backups.relax(*operator._model, backward, general)
    assert np.allclose(shortcuts_of(operator).relax(values), general, rtol=1e-14, atol=1e-14)


def test_skipping_rows_of_a_dense_table_changes_no_improvement(monkeypatch):
    monkeypatch.setattr(numpy_backend, "_MOST_DIFFERENCES", 0)
    P, r = families.garnet(60, 30, 40)
    operator = operator_of(MDP(P.toarray().reshape(60, 30, 60), r), 0.95)
    rng, step, reused = np.random.default_rng(0), shortcuts_of(operator).choose(np.zeros(60)), 0
    for size in 0.5 ** np.arange(12):
        values, before = step.values + size * rng.normal(size=60), step.elimination
        step, expected = shortcuts_of(operator).choose(values, step), operator.improve(values)
        reused += step.elimination is before
        assert np.array_equal(step.policy, expected.policy)
        assert step.residual == pytest.approx(expected.residual, rel=1e-12)
    assert 0 < reused < 12


CHAINS = {
    "certain": lambda: families.garnet(900, 1, 1),
    "band": lambda: families.band(900, 1, 3),
    "resets": lambda: families.machine(900),
    "grid": lambda: families.tandem(30),
    "random": lambda: families.garnet(900, 1, 4),
}


@pytest.mark.parametrize("passes", [1, np.inf], ids=["scipy", "compiled"])
@pytest.mark.parametrize("name", CHAINS)
def test_a_correction_solves_its_equations(name, passes):
    operator, rng = operator_of(MDP(*CHAINS[name]()), 0.99, passes=passes), np.random.default_rng(0)
    chain = operator.induced_chain(rng.integers(len(operator.r) // 900, size=900))
    b, system = rng.normal(size=900), shortcuts_of(chain).correction_system()
    truth = spsolve(sp.csc_matrix(sp.eye(900) - 0.99 * chain.P), b)
    assert np.abs(system.solve(b, 1e-10) - truth).max() <= 1e-7 * np.abs(truth).max()
    assert system.exact == (name not in ("grid", "random"))


@pytest.mark.parametrize("mirrored", [False, True])
def test_an_improvement_crosses_a_band_in_one_elimination(mirrored):
    P, r = families.river(3000)
    if mirrored:
        P, r = P[np.arange(6000).reshape(-1, 2)[::-1].ravel()][:, ::-1], r[::-1]
    operator = operator_of(MDP(P, r), 0.9999)
    assert residual(operator, shortcuts_of(operator).eliminate(np.zeros(3000), not mirrored)) < 1e-9


def test_elimination_only_improves_on_a_policy():
    operator = operator_of(MDP(*families.band(700, 4, 3)), 0.99)
    chain = operator.induced_chain(np.zeros(700, dtype=int))
    values = chain.system().solve(chain.r)
    for backward in (True, False) * 4:
        values, before = shortcuts_of(operator).eliminate(values, backward), values
        assert (values >= operator.backup(before) - 1e-9).all()
    assert residual(operator, values) < 1e-9


@pytest.mark.parametrize("name", CHAINS)
def test_the_kernels_go_on_where_scipy_has_spent_its_budget(monkeypatch, name):
    mdp, handed_over = MDP(*CHAINS[name]()), []
    first = planners.solve(mdp, gamma=0.999)
    compiled = medium._compiled
    monkeypatch.setattr(medium, "_compiled", lambda s: handed_over.append(s) or compiled(s))
    monkeypatch.setattr(uncompiled, "_BUDGET", 0)
    second = planners.solve(mdp, gamma=0.999)
    assert np.abs(first.values - second.values).max() <= first.error_bound + second.error_bound
    assert second.error_bound <= 1e-9 * np.abs(second.values).max()
    assert handed_over or name not in ("grid", "resets")


def test_a_large_dense_table_is_multiplied_and_copied_in_blocks():
    rng = np.random.default_rng(0)
    P, values, policy = rng.random((2202, 1101)), rng.random(1101), rng.integers(2, size=1101)
    operator = numpy_backend.DenseOperator(np.zeros(2202), np.arange(0, 2203, 2), 0.9, P=P)
    assert operator.expect(values) == pytest.approx(P @ values, rel=1e-13)
    assert np.array_equal(operator.induced_chain(policy).P, P[2 * np.arange(1101) + policy])
