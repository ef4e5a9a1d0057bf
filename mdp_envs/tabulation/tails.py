"""Checking that the tails which were left out hold no share of a mean."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from mdp_envs.execution.errors import TabulationError
from mdp_envs.execution.laws import NEGLIGIBLE
from mdp_envs.internal.types import Floats
from mdp_envs.tabulation.search import Search
from mdp_envs.tabulation.table import Table

_HARMLESS = 1e-12  # a cut tail, at the largest reward that was found, may hold this much
_LIKELY = NEGLIGIBLE**0.5
# Rewards that grow by less than this over the second half of a tail, measured in digits of its
# probability, leave less than 2**-50 of the first half's largest in the part that is cut.
_GROWTH = 2.0**10


def largest_reward(rewards: Floats) -> float:
    """The largest magnitude. A reward that is not finite is refused."""
    largest = float(np.abs(rewards).max(initial=0))
    if not np.isfinite(largest):
        bad = rewards[~np.isfinite(rewards)][0]
        raise TabulationError(f"step() returns the reward {bad}. Give a finite one.")
    return largest


def could_hold_a_share(largest: float) -> bool:
    """Whether a cut tail would change a mean if it paid the ``largest`` reward."""
    return largest * NEGLIGIBLE > _HARMLESS


def is_heavy(largest: float, usual: float) -> bool:
    """Whether the rewards grow too fast, from the ``usual`` largest of likely outcomes."""
    return largest > _GROWTH * usual


def check_tails(search: Search, table: Table) -> None:
    """Refuse if the rewards grow along a tail nearly as fast as its probability falls."""
    laws = table.laws
    largest = largest_reward(laws.reward)
    if not search.chain.cut or not could_hold_a_share(largest):
        return
    S, L, likely = table.size, len(laws.cuts) - 1, laws.probability >= _LIKELY
    states, actions = np.nonzero(table.law >= 0)
    going, starts = likely & (laws.target >= 0), np.flatnonzero(table.starts[0] >= _LIKELY)
    sources = np.concatenate([states, S + laws.owners[going], starts * 0 + S + L])
    targets = np.concatenate([S + table.law[states, actions], laws.target[going], starts])
    graph = sp.csr_array((np.ones(len(sources)), (sources, targets)), (S + L + 1,) * 2)
    reached = np.isin(S + laws.owners, breadth_first_order(graph, S + L, return_predecessors=False))
    usual = np.abs(laws.reward[reached & likely]).max(initial=0)
    if is_heavy(largest, usual):
        raise TabulationError(
            f"The rewards of {search.program.stack.name} have a heavy tail. They reach "
            f"{largest:.3g} where a draw's tail is cut, at a probability of {NEGLIGIBLE:.0e}, so "
            "what is cut may change their mean. Bound the draw, as with min()."
        )
