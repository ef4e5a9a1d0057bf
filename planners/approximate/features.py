"""Ready-made features for `approximate_policy_iteration`.

Its ``features`` may also be an ``(S, K)`` array, or a function from a batch of n observations to
an ``(n, K)`` array.
"""

from mdp_envs.internal.scalars import read_count
from planners.approximate.basis import OneHot, Polynomial

__all__ = ["one_hot", "polynomial"]


def polynomial(degree: int) -> Polynomial:
    """Every product of up to ``degree`` of a state's coordinates, the constant included.

    A state's coordinates are its name where names are numbers or tuples of numbers, and otherwise
    its index. For a simulator they are its ``coordinates``, or else the numbers in the state.

    Parameters
    ----------
    degree : int
        The highest total degree. Degree 2 in (x, y) gives 1, x, y, x², xy, y², and the weights
        are in that order.

    Returns
    -------
    callable
        Features. Called with ``(n,)`` or ``(n, D)`` coordinates, it returns the ``(n, K)`` terms.
    """
    return Polynomial(read_count(degree, "degree", 0))


def one_hot() -> OneHot:
    """A weight for each state of a problem that has a table, with no ``(S, S)`` array.

    With ``rollouts=None`` this is exact policy iteration. With rollouts, a state's weight is the
    mean return from it, and 0 if no rollout started there.
    """
    return OneHot()
