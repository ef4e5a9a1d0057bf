"""The loop of policy iteration (Howard, Dynamic Programming and Markov Processes, 1960)."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from mdp_envs.internal.types import Array

Policy = Array
Evaluated = TypeVar("Evaluated")


def iterate_policies(
    policy: Policy, evaluate: Callable[[Policy], Evaluated], improve: Callable[[Evaluated], Policy]
) -> Iterator[Evaluated]:
    """Yield the evaluation of each policy, until improvement gives one that was seen before.

    In exact arithmetic that is the last one, which is optimal. Rounding can make it an older one.
    """
    seen = set()
    while (key := hash(policy.tobytes())) not in seen:
        seen.add(key)
        yield (evaluated := evaluate(policy))
        policy = improve(evaluated)
