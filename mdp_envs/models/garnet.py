"""Garnet: a random model, with no structure for a planner to exploit."""

import numpy as np

from mdp_envs.internal.scalars import read_count
from mdp_envs.internal.types import Integers
from mdp_envs.mdp import MDP
from mdp_envs.models.keywords import read_instance_seed
from mdp_envs.models.moves import require_room, table


def garnet(
    *, n_states: int = 100, n_actions: int = 4, branching: int = 5, instance_seed: int = 0
) -> MDP:
    """A random model in which every action leads to a few states. The start is uniform.

    The probabilities of those states are the gaps between uniform cuts of [0, 1], and each action's
    reward is uniform on [0, 1].

    Such models go back to Archibald, McKinnon and Thomas, "On the generation of Markov decision
    processes" (1995).

    Parameters
    ----------
    n_states, n_actions : int
        The size of the model.
    branching : int
        The number of distinct states that an action can lead to.
    instance_seed : int
        Decides the tables. The seed of ``reset`` never changes them.
    """
    S, A = read_count(n_states, "n_states"), read_count(n_actions, "n_actions")
    K = read_count(branching, "branching")
    if K > S:
        raise ValueError(
            f"branching is {K}, but there are only {S} states to lead to. "
            f"Give a branching of at most {S}, or a larger n_states."
        )
    rng = read_instance_seed(instance_seed)
    require_room(S, A, K, n_states=S, n_actions=A, branching=K)

    successors = _subsets(rng, S * A, S, K).reshape(S, A, K)
    cuts = np.sort(rng.random_sample((S, A, K - 1)))
    probabilities = np.diff(cuts, prepend=0, append=1)
    return MDP(table(S, A, successors, probabilities), rng.random_sample((S, A)))


def _subsets(rng: np.random.RandomState, count: int, n: int, k: int) -> Integers:
    """``count`` uniform subsets of k numbers below n, one per row."""
    if 2 * k > n:
        return np.sort(np.argsort(rng.random_sample((count, n)))[:, :k])
    # Drawing each repeat again favours no number, and halves the repeats or better each round.
    subsets = np.sort(rng.randint(n, size=(count, k), dtype=np.int64))
    pending = np.flatnonzero((subsets[:, 1:] == subsets[:, :-1]).any(axis=1))
    while pending.size:
        rows = subsets[pending]
        repeats = rows[:, 1:] == rows[:, :-1]
        rows[:, 1:][repeats] = rng.randint(n, size=np.count_nonzero(repeats), dtype=np.int64)
        subsets[pending] = np.sort(rows)
        pending = pending[repeats.any(axis=1)]
    return subsets
