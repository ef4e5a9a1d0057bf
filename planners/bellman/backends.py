"""The choice of a back end for a model."""

import os
from collections.abc import Callable

import numpy as np

from mdp_envs import MDP
from mdp_envs.mdp.access import dense_transitions, sparse_transitions, stored_transitions
from planners.bellman.medium import MediumOperator
from planners.bellman.numpy_backend import DenseOperator, SparseOperator
from planners.bellman.table import TableOperator

# Within both limits SciPy does any job in less time than Numba takes to load.
_MOST_NUMPY_STATES = 600
_MOST_NUMPY_ENTRIES = 200_000
# Within these it does a brief job so, and on the benchmark's shapes in about 0.1 s at most.
# The kernels are some three times as fast once loaded, so MDP_ENVS_COMPILE=1 chooses them anyway.
_MOST_MEDIUM_STATES, _MOST_MEDIUM_ENTRIES, _MOST_MEDIUM_WORK = 20_000, 200_000, 10_000_000
_MOST_DENSE_ENTRIES = 2**14  # up to here a dense product beats SciPy's overhead


def operator_of(
    mdp: MDP, gamma: float, *, in_place: bool = False, passes: float = np.inf
) -> TableOperator:
    """The operator of ``mdp``, sharing its arrays.

    ``in_place`` asks for Gauss–Seidel sweeps. ``passes`` is about how many backups a brief job
    takes. The choice never depends on what is loaded already, so a call always gives the same bits.

    An infeasible action keeps its row, a copy of the first feasible action's, so it changes no
    value. Its number is mapped to that action's when a policy is reported.
    """
    kind, A = _kind(mdp, in_place, passes), mdp.n_actions
    P = dense_transitions(mdp) if kind is DenseOperator else sparse_transitions(mdp)
    return kind(mdp.r.ravel(), np.arange(0, mdp.n_states * A + 1, A), gamma, P=P)


def _kind(mdp: MDP, in_place: bool, passes: float) -> type[TableOperator]:
    S, P = mdp.n_states, stored_transitions(mdp)
    if isinstance(P, np.ndarray):
        if not (in_place and S > _MOST_NUMPY_STATES):
            return DenseOperator
    elif S <= _MOST_NUMPY_STATES and P.nnz <= _MOST_NUMPY_ENTRIES:
        return SparseOperator if S * mdp.n_actions * S > _MOST_DENSE_ENTRIES else DenseOperator
    elif (
        S <= _MOST_MEDIUM_STATES
        and P.nnz <= min(_MOST_MEDIUM_ENTRIES, _MOST_MEDIUM_WORK / passes)
        and os.environ.get("MDP_ENVS_COMPILE") != "1"
    ):
        return MediumOperator
    from planners.bellman.numba_backend.operator import CompiledOperator

    return CompiledOperator


def loop(function: Callable[..., None], n_entries: int) -> Callable[..., None]:
    """A scalar loop over ``n_entries``: as it is for a small model, compiled for a large one."""
    if n_entries <= _MOST_NUMPY_ENTRIES // 4:
        return function
    from mdp_envs.internal.jit import kernel

    return kernel(function)
