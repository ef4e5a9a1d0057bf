"""A market that moves between regimes, whatever the investor does."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_chain, read_number, read_numbers

_REGIMES = ((0.8, 0.1, 0.1), (0.1, 0.7, 0.2), (0.0, 0.1, 0.9))
_RETURNS = (8, -9, 2)
_ACTIONS = ("cash", "invest")


def stock_market(
    *, regimes: ArrayLike | sp.sparray = _REGIMES, returns: ArrayLike = _RETURNS
) -> MDP:
    """Hold cash for nothing, or invest for the return of the regime: bull, bear or flat.

    The start is uniform. No action moves the state, so one improvement reaches the optimum from
    any policy: the opposite of river swim.

    Parameters
    ----------
    regimes : square matrix
        The probability of moving from each regime to each other.
    returns : sequence of float
        The reward of a step invested in each regime.
    """
    chain = read_chain(regimes, "regimes")
    n = chain.shape[0]
    returns = read_numbers(returns, "returns", "regime", n)

    P = chain[np.repeat(np.arange(n), 2)]
    r = np.stack([np.zeros(n), returns], axis=1)
    return MDP(P, r, state_names=regime_names(n), action_names=_ACTIONS)


def stock_trading(
    *, regimes: ArrayLike | sp.sparray = _REGIMES, returns: ArrayLike = _RETURNS, fee: float = 10
) -> MDP:
    """The stock market with a fee for changing position, which makes it a planning problem.

    The state is ``2 * regime + position``, and the action is the position to hold in this step:
    0 for cash and 1 for stock. The investor starts in cash, in a uniform regime.

    Parameters
    ----------
    regimes : square matrix
        The probability of moving from each regime to each other.
    returns : sequence of float
        The reward of a step invested in each regime.
    fee : float
        The cost of buying or selling.
    """
    chain = read_chain(regimes, "regimes")
    n = chain.shape[0]
    returns = read_numbers(returns, "returns", "regime", n)
    fee = read_number(fee, "fee")

    regime, position = np.divmod(np.arange(2 * n), 2)
    # Rows run over (regime, position, action): the regime moves, and the action is the position.
    P = sp.kron(chain, sp.csr_array(np.tile(np.eye(2), (2, 1))), format="csr")
    earned = np.stack([np.zeros(2 * n), returns[regime]], axis=1)
    r = earned - fee * (position[:, None] != [0, 1])
    named = regime_names(n)
    names = named and [f"{name}/{held}" for name in named for held in ("cash", "invested")]
    return MDP(P, r, initial=(position == 0) / n, state_names=names, action_names=_ACTIONS)


def regime_names(n: int) -> tuple[str, ...] | None:
    """The names of the regimes, which only a market with three of them has."""
    return ("bull", "bear", "flat") if n == 3 else None
