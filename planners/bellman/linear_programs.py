"""The Bellman inequalities as linear programs (Puterman, Markov Decision Processes, 1994)."""

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.types import Floats, Mask
from planners.bellman.table import TableOperator
from planners.errors import ConvergenceError
from planners.linalg.interrupts import interruptible
from planners.linalg.rounding import TINY, size_of


def least_values(operator: TableOperator, ends: Mask | None = None) -> tuple[Floats, int]:
    """The least values with ``v >= r + gamma P v`` that are 0 in ``ends``, and the iterations."""
    free = np.ones(operator.n_states, dtype=bool) if ends is None else ~ends
    rows, values, iterations = free[operator.owner], np.zeros(len(free)), 0
    if free.any():
        slack = _slack(operator)[rows][:, free]
        values[free], iterations = _least(slack, operator.r[rows], int(free.sum()))
    return values, iterations


def least_gains(operator: TableOperator) -> tuple[Floats, int]:
    """The least gains with ``g >= P g`` and ``g + h >= r + P h`` for some h, and the iterations."""
    slack = _slack(operator)
    both = sp.block_array([[slack, None], [_own_state(operator), slack]], format="csr")
    return _least(both, np.concatenate([np.zeros(len(operator.r)), operator.r]), operator.n_states)


def _own_state(operator: TableOperator) -> sp.csr_array:
    n_rows = len(operator.r)
    parts = np.ones(n_rows), operator.owner, np.arange(n_rows + 1)
    return sp.csr_array(parts, shape=(n_rows, operator.n_states))


def _slack(operator: TableOperator) -> sp.csr_array:
    """The matrix of ``v[s] - gamma P v``. A probability of staying near 1 must not cancel in it."""
    own = _own_state(operator)
    moves = operator.gamma * (operator.sparse - operator.sparse.multiply(own))
    return sp.csr_array(sp.diags_array(1 - operator.gamma + moves.sum(axis=1)) @ own - moves)


def _least(matrix: sp.csr_array, floors: Floats, n_counted: int) -> tuple[Floats, int]:
    """Minimise the sum of the first ``n_counted`` entries of x, given ``matrix x >= floors``."""
    from scipy.optimize import linprog

    # HiGHS's tolerances are absolute, so each row and the rewards are scaled to about 1.
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    scales, unit = 1 / np.where(sizes > TINY, sizes, 1), size_of(floors) or 1.0
    costs = np.where(np.arange(matrix.shape[1]) < n_counted, 1.0, 0.0)
    problem = {"A_ub": -(sp.diags_array(scales) @ matrix), "b_ub": -scales * (floors / unit)}
    accuracy = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for method, options in (("highs", accuracy), ("highs-ipm", {})):
        settings = {"bounds": (None, None), "method": method, "options": options}
        found = interruptible(lambda s=settings: linprog(costs, **problem, **s))  # type: ignore[misc]
        if found.success:
            return found.x[:n_counted] * unit, int(found.nit)
    raise ConvergenceError(f"HiGHS failed on this model: {found.message}")
