"""Multiplying out stages."""

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.rows import runs
from mdp_envs.internal.types import Floats, Indices
from mdp_envs.mdp.stages.chain import Stages


def multiplied(stages: Stages, pairs: Indices) -> tuple[sp.csr_array, Floats]:
    """The rows ``pairs`` of the ``(S * A, S)`` table, and the mean reward of each entry."""
    states, actions = np.divmod(pairs, stages.n_actions)
    going, ended = np.flatnonzero(stages.row[states] >= 0), np.flatnonzero(stages.row[states] < 0)
    own = stages.row[states[going]], actions[going]
    parts = [(ended, states[ended], np.ones(len(ended), complex))]
    for block, places, rows, columns in stages.located(stages.cell[own]):
        E, draws, (starts, targets) = len(block.ends), block.draws, block.graph
        branches = runs(draws.branch_cuts[block.law], np.diff(starts))
        weights = draws.masses + 2.0**-300 * 1j * draws.by_branch(draws.probability * draws.reward)
        data = np.append(np.ones(E), weights[branches]), np.append(np.arange(E), targets)
        step = sp.csr_array((*data, np.append(np.arange(E), E + starts)), (block.n_rows,) * 2)
        first = 1 + 2.0**-300 * 1j * stages.reward[own][places]
        found = sp.csr_array((first, rows, np.arange(len(rows) + 1)), (len(rows), block.n_rows))
        for _ in block.levels[1:]:
            found = found @ step
        found = found.tocoo()
        next_states = block.ends[found.col, columns[found.row]]
        parts.append((going[places][found.row], next_states, found.data))
    sources, next_states, weights = map(np.concatenate, zip(*parts, strict=True))
    table = sp.csr_array((weights, (sources, next_states)), (len(pairs), stages.n_states))
    P = sp.csr_array((table.data.real.copy(), table.indices, table.indptr), table.shape)
    return P, table.data.imag / P.data * 2.0**300
