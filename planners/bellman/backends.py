"""The choice of a back end for a model."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np

from mdp_envs import MDP
from mdp_envs.mdp.access import dense_transitions, sparse_transitions, stages_of, stored_transitions
from planners.bellman.medium import MediumOperator
from planners.bellman.numpy_backend import DenseOperator, SparseOperator
from planners.bellman.operator import BellmanOperator
from planners.bellman.table import TableOperator

# Within both limits SciPy does any job in less time than Numba takes to load.
_MOST_NUMPY_STATES = 600
_MOST_NUMPY_ENTRIES = 200_000
# Within these it does a brief job so, and on the benchmark's shapes in about 0.1 s at most.
# The kernels are some three times as fast once loaded, so MDP_ENVS_COMPILE=1 chooses them anyway.
_MOST_MEDIUM_STATES, _MOST_MEDIUM_ENTRIES, _MOST_MEDIUM_WORK = 20_000, 200_000, 10_000_000
_MOST_DENSE_ENTRIES = 2**14  # up to here a dense product beats SciPy's overhead
# Stages are multiplied out if their table is small, or has at most so many times their entries.
# A table's solvers then repay its making, as they need fewer products and can factorise.
_SMALL_TABLE, _HARDLY_LARGER, _MOST_CHOSEN_TRANSITIONS = 1_000_000, 2, 10_000_000


def works_on_stages(mdp: MDP, in_place: bool = False) -> bool:
    """Whether ``mdp`` holds stages that are better left as they are than multiplied out."""
    if in_place or (stages := stages_of(mdp)) is None:
        return False
    return _table_is_worse(stages.n_transitions, stages.n_entries)


def _table_is_worse(n_transitions: float, n_entries: int) -> bool:
    if n_transitions <= _SMALL_TABLE:
        return False
    return n_transitions > min(_HARDLY_LARGER * n_entries, _MOST_CHOSEN_TRANSITIONS)


def operator_of(
    mdp: MDP, gamma: float, *, in_place: bool = False, passes: float = np.inf
) -> BellmanOperator:
    """The operator of ``mdp``, sharing its arrays.

    ``in_place`` asks for Gauss–Seidel sweeps. ``passes`` is about how many backups a brief job
    takes. The choice never depends on what is loaded already, so a call always gives the same bits.

    An infeasible action keeps its row, a copy of the first feasible action's, so it changes no
    value. Its number is mapped to that action's when a policy is reported.
    """
    if (stages := stages_of(mdp)) is None or not works_on_stages(mdp, in_place):
        purpose = "A Gauss–Seidel sweep" if in_place else "This solve"
        return table_of(mdp, gamma, purpose, in_place, passes)
    from planners.bellman.staged.operator import StagedOperator, Workspace

    return StagedOperator.of(Workspace(stages, partial(table_of, mdp, gamma)), gamma)


def table_of(
    mdp: MDP, gamma: float, purpose: str, in_place: bool = False, passes: float = np.inf
) -> TableOperator:
    """`operator_of`, for a ``purpose`` that needs the table. Stages are multiplied out."""
    try:
        kind, A = _kind(mdp, in_place, passes), mdp.n_actions
    except ValueError as error:
        raise ValueError(f"{purpose} needs the whole table of transitions. {error}") from None
    P = dense_transitions(mdp) if kind is DenseOperator else sparse_transitions(mdp)
    table = kind(mdp.r.ravel(), np.arange(0, mdp.n_states * A + 1, A), gamma, P=P)
    if (stages := stages_of(mdp)) is None:
        return table
    from planners.bellman.staged.multiplying import with_errors_of

    return with_errors_of(stages, table)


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
