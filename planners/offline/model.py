"""The estimated model as an `MDP`, in the numbering and the names of the log."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_envs import MDP
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Indices
from planners.offline.empirical import EmpiricalModel
from planners.offline.names import NamedPolicy


def estimated_mdp(
    model: EmpiricalModel, names: NamedPolicy, visited: Indices, next_state: Indices
) -> MDP:
    """``model`` over all the states of ``names``, of which it has those at ``visited``.

    ``next_state`` has each step's next state among them, or -1. A state that is entered only as an
    episode ends is terminal; other endings lead to an added end state. A pair with no steps is
    infeasible. A state with none stays as it is, with the reward that gives it its assumed value.
    """
    steps, (S, A) = model.steps, names.probabilities.shape
    ended = steps.target == len(visited) + 1
    terminal = np.zeros(S + 1, dtype=bool)  # the last entry is for an added end state
    terminal[next_state[ended]] = terminal[S] = True
    terminal[visited] = terminal[next_state[~ended]] = False
    targets = np.where(ended & ((next_state < 0) | ~terminal[next_state]), S, next_state)
    size = S + 1 if (targets == S).any() else S

    counts, rewards = (
        np.zeros((size, A)),
        np.full((size, A), (1 - model.gamma) * model.unseen_value),
    )
    counts[visited], rewards[visited], rewards[terminal[:size]] = steps.counts, model.rewards, 0
    unseen = np.repeat(~counts.any(axis=1, keepdims=True), A, axis=1)
    stays = np.flatnonzero(unseen)
    rows = np.append(visited[steps.pair // A] * A + steps.pair % A, stays)
    entries = np.ones(len(rows)), (rows, np.append(targets, stays // A))
    P = sp.csr_array(entries, shape=(size * A, size))
    P.data /= np.repeat(np.maximum(counts.ravel(), 1), np.diff(P.indptr))

    states: Any = Names("state", S, _given(names.states))
    return MDP(
        P,
        rewards,
        initial=np.bincount(visited, model.initial, size),
        terminal=terminal[:size],
        feasible=(counts > 0) | unseen,
        state_names=states.with_end() if size > S else states,
        action_names=_given(names.actions),
    )


def _given(names: Sequence[Hashable]) -> Sequence[Hashable] | None:
    return None if isinstance(names, range) else names
