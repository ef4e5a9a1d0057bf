"""Noticing an agent whose action depends on numbers that it changes as it is called."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mdp_envs.internal.types import Floats, Indices
from planners.policy.held_numbers import HeldNumbers

_MOST_STATES = 50
_MOST_MEMORIES = 4
_LATE = 10**6  # a count of calls that is beyond any episode


def state_with_memory(
    numbers: HeldNumbers,
    states: Indices,
    call: Callable[[int], object],
    probabilities: Callable[[list[int]], Floats],
) -> int | None:
    """A state whose likeliest action depends on the agent's ``numbers``, if one is found.

    The numbers are set to values that they take during some calls. One that looks like a count of
    calls is also set to 0 and to a large value. An epsilon that decays is not reported, as it
    leaves the likeliest action as it is.
    """
    some = states[:: 1 + len(states) // _MOST_STATES].tolist()
    history = [numbers.get()]
    for state in [*some, *some[::-1]]:
        call(state)
        history.append(numbers.get())
    first, last, distinct = history[0], history[-1], list(dict.fromkeys(history))
    if len(distinct) == 1:
        return None
    tried = distinct[1 :: 1 + len(distinct) // _MOST_MEMORIES]
    columns = list(zip(*history, strict=True))
    counts = {k for k, x in enumerate(columns) if type(x[0]) is int and len(set(x)) == len(x)}
    for count in (0, _LATE) if counts else ():
        tried.append(tuple(count if k in counts else x for k, x in enumerate(first)))
    tables = []
    for memory in (first, *tried):
        numbers.put(memory)
        with suppress(Exception):  # the agent may never have these numbers
            tables.append(probabilities(some))
    numbers.put(last)
    if not tables:
        return None
    likeliest = [table >= table.max(axis=1, keepdims=True) - 1e-9 for table in tables]
    differs = ~np.all(likeliest, axis=0).any(axis=-1)
    return some[int(differs.argmax())] if differs.any() else None
