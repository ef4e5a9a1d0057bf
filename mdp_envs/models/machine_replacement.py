"""A machine that wears, costs ever more to keep, and can be replaced."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_envs.internal.arrays import real_array
from mdp_envs.internal.scalars import read_count
from mdp_envs.internal.types import Floats
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_chain, read_distribution, read_number, read_numbers
from mdp_envs.models.moves import require_room, table


def machine_replacement(
    *,
    n_states: int = 20,
    maintenance_cost: ArrayLike = 1,
    replacement_cost: float = 30,
    wear: Any = (0.4, 0.4, 0.2),
) -> MDP:
    """Keep a worn machine, or pay for a new one.

    The state is the wear, at first 0. Keeping costs the maintenance of that state, and the machine
    ages from there. Replacing costs a new machine and its maintenance, and it ages from 0. If
    maintenance rises and wear is stochastically increasing, a threshold policy is optimal.

    Rust, "Optimal Replacement of GMC Bus Engines" (1987), studies a model of this kind.

    Parameters
    ----------
    n_states : int
        The number of levels of wear.
    maintenance_cost : float or sequence of float
        The cost of a step for each unit of wear, or one cost for each state.
    replacement_cost : float
        The price of a new machine.
    wear : sequence of float, or matrix ``(n_states, n_states)``
        The probabilities of ageing 0, 1, 2, ... levels, up to the last; or the whole chain.
    """
    n = read_count(n_states, "n_states", least=2)
    replacement_cost = read_number(replacement_cost, "replacement_cost")
    ageing = _read_ageing(wear, n)
    maintenance = _read_maintenance(maintenance_cost, n)

    running = np.outer(np.arange(n), [1, 0])  # the wear of the machine that runs, by action
    cost = maintenance[running] + [0, replacement_cost]
    return MDP(ageing[running.ravel()], 0 - cost, initial=0, action_names=("keep", "replace"))


def _read_ageing(wear: Any, n: int) -> sp.csr_array:
    if sp.issparse(wear) or real_array(wear, "wear").ndim == 2:
        chain = read_chain(wear, "wear", n)
        require_room(n, 2, max(int(chain.indptr[1]), chain.nnz // n), n_states=n)
        return chain
    probabilities = read_distribution(wear, "wear", "step of ageing, from 0 up")
    steps = np.flatnonzero(probabilities)
    require_room(n, 2, len(steps), n_states=n)
    return table(n, 1, np.arange(n)[:, None, None] + steps, probabilities[steps])


def _read_maintenance(cost: Any, n: int) -> Floats:
    if real_array(cost, "maintenance_cost").ndim == 0:
        return read_number(cost, "maintenance_cost") * np.arange(n, dtype=np.float64)
    return read_numbers(cost, "maintenance_cost", "state", n)
