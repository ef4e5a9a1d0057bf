"""The array layouts of other libraries: one matrix per action, and one row per feasible pair."""

from collections.abc import Hashable, Iterable, Sized
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_envs.formats.outcomes import require_room
from mdp_envs.internal.arrays import real_array
from mdp_envs.internal.keywords import suggest_keywords
from mdp_envs.internal.types import Integers
from mdp_envs.mdp import MDP
from mdp_envs.mdp.arguments import canonical


@suggest_keywords
def from_action_matrices(
    P: Any,
    r: Any,
    *,
    initial: Any = None,
    terminal: ArrayLike | Iterable[Hashable] | None = None,
    exits: ArrayLike | Iterable[Hashable] | None = None,
    feasible: ArrayLike | None = None,
    state_names: Iterable[Hashable] | None = None,
    action_names: Iterable[Hashable] | None = None,
    normalize: bool = False,
) -> MDP:
    """The MDP of one transition matrix per action, as pymdptoolbox takes them.

    The layout is never guessed: the first axis of ``P`` is the action, also when S equals A.

    Parameters
    ----------
    P : array ``(A, S, S)``, or a sequence of A matrices ``(S, S)``, dense or sparse
        ``P[a][s, t]`` is the probability of moving from ``s`` to ``t``. Sparse input stays sparse.
    r : array ``(S, A)``, ``(S,)``, or laid out like ``P``
        The reward of an action, of the state that is left, or of each transition.
    initial, terminal, exits, feasible, state_names, action_names, normalize
        As for `MDP`. ``feasible`` is ``(S, A)``.
    """
    table, shape = _by_state(P, "P")
    A, S, _ = shape
    if _holds_matrices(r):
        rewards, reward_shape = _by_state(r, "r")
        if reward_shape != shape:
            raise ValueError(f"r has shape {reward_shape}, but P has shape {shape}. Match them.")
    else:
        rewards = _reward_table(r, S, A)
    return MDP(
        table,
        rewards,
        initial=initial,
        terminal=terminal,
        exits=exits,
        feasible=feasible,
        state_names=state_names,
        action_names=action_names,
        normalize=normalize,
    )


@suggest_keywords
def from_pairs(
    states: ArrayLike,
    actions: ArrayLike,
    P: Any,
    r: Any,
    *,
    initial: Any = None,
    terminal: ArrayLike | Iterable[Hashable] | None = None,
    exits: ArrayLike | Iterable[Hashable] | None = None,
    state_names: Iterable[Hashable] | None = None,
    action_names: Iterable[Hashable] | None = None,
    normalize: bool = False,
) -> MDP:
    """The MDP of L feasible state-action pairs, as QuantEcon's ``DiscreteDP`` takes them.

    Pairs may come in any order. Those that are left out are infeasible.

    Parameters
    ----------
    states, actions : integer arrays ``(L,)``
        The state and the action of each pair, counted from 0. No pair may be repeated.
    P : array or sparse matrix ``(L, S)``
        Each pair's probabilities of the next states.
    r : array ``(L,)``, or shaped like ``P``
        Each pair's reward, or each transition's.
    initial, terminal, exits, state_names, action_names, normalize
        As for `MDP`. There are as many actions as names, or as the largest action needs.
    """
    rows = P if sp.issparse(P) else real_array(P, "P")
    if rows.ndim != 2 or 0 in rows.shape:
        raise ValueError(
            f"P has shape {rows.shape}, but must have shape (pairs, states). The order is "
            "from_pairs(states, actions, P, r); for shape (states, actions, states) use MDP(P, r)."
        )
    L, S = rows.shape
    if isinstance(action_names, Iterable) and not isinstance(action_names, Sized):
        action_names = tuple(action_names)
    named = len(action_names) if isinstance(action_names, Sized) else None
    s, a = _indices(states, "states", L, S), _indices(actions, "actions", L, named)
    A = named or int(a.max()) + 1
    require_room(S, A, "Number the states and the actions from 0, without gaps.")
    pairs = s * A + a
    counts = np.bincount(pairs, minlength=S * A)
    if counts.max() > 1:
        first, second = np.flatnonzero(pairs == counts.argmax())[:2]
        raise ValueError(
            f"Rows {first} and {second} repeat the pair of state {s[first]} and action {a[first]}. "
            "Give each pair once."
        )
    given: Any = r if sp.issparse(r) else real_array(r, "r")
    if given.shape == (L,):
        rewards = np.zeros((S, A))
        rewards[s, a] = given.toarray() if sp.issparse(given) else given
    elif given.shape == (L, S):
        rewards = _spread(given, "r", pairs, S * A)
    else:
        raise ValueError(f"r has shape {given.shape}, but must have shape {(L,)} or {(L, S)}.")
    return MDP(
        _spread(rows, "P", pairs, S * A),
        rewards,
        initial=initial,
        terminal=terminal,
        exits=exits,
        feasible=counts.reshape(S, A) > 0,
        state_names=state_names,
        action_names=action_names,
        normalize=normalize,
    )


def _is_sequence(value: Any) -> bool:
    boxed = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return (boxed or isinstance(value, list | tuple)) and len(value) > 0


def _holds_matrices(r: Any) -> bool:
    if _is_sequence(r):
        return sp.issparse(r[0]) or real_array(r[0], "r").ndim == 2
    return getattr(r, "ndim", 0) == 3


def _by_state(given: Any, argument: str) -> tuple[Any, tuple[int, ...]]:
    """A matrices ``(S, S)`` in the layout that `MDP` takes, and the shape that they came in."""
    blocks: Any
    if _is_sequence(given):
        blocks = [m if sp.issparse(m) else real_array(m, argument) for m in given]
        for a, block in enumerate(blocks):
            if block.shape != blocks[0].shape:
                raise ValueError(
                    f"{argument}[{a}] has shape {block.shape}, but {argument}[0] has shape "
                    f"{blocks[0].shape}. Give every action a (states, states) matrix."
                )
        shape, sparse = (len(blocks), *blocks[0].shape), any(map(sp.issparse, blocks))
    else:
        blocks = given if sp.issparse(given) else real_array(given, argument)
        shape, sparse = np.shape(blocks), sp.issparse(given)
    if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
        ours = len(shape) == 3 and shape[0] == shape[2] > 0
        raise ValueError(
            f"{argument} has shape {shape}, but must have shape (actions, states, states)."
            + (
                " It looks like (states, actions, states), the layout of mdp_envs.MDP."
                if ours
                else ""
            )
        )
    if not sparse:
        return np.swapaxes(blocks, 0, 1), shape
    A, S, _ = shape
    if isinstance(blocks, list):
        stacked = sp.vstack([canonical(block, argument) for block in blocks], format="csr")
    else:
        stacked = canonical(blocks.reshape((A * S, S)), argument)
    return stacked[np.arange(A * S).reshape(A, S).T.ravel()], shape


def _reward_table(r: Any, S: int, A: int) -> Any:
    vectors = _is_sequence(r) and isinstance(r[0], np.ndarray) and r[0].ndim == 1
    if vectors and S == A > 1:
        raise ValueError(
            f"r is a list of arrays, and with {S} states and {A} actions there could be one per "
            "state or per action. Pass one (states, actions) array: np.array(r) or np.array(r).T."
        )
    table = r if sp.issparse(r) else real_array(list(r) if _is_sequence(r) else r, "r")
    if table.shape not in ((S, A), (S,)):
        raise ValueError(
            f"r has shape {table.shape}, but must have shape {(S, A)}, {(S,)} or {(A, S, S)}."
            + (
                " It looks like (actions, states): pass np.transpose(r)."
                if table.shape == (A, S)
                else ""
            )
        )
    return table


def _indices(given: ArrayLike, argument: str, length: int, size: int | None) -> Integers:
    numbers = real_array(given, argument)
    if numbers.shape != (length,):
        raise ValueError(
            f"{argument} has shape {numbers.shape}, but P has {length} rows. Give one per row."
        )
    fits = (numbers >= 0) & (numbers < (2**53 if size is None else size))
    if (odd := np.flatnonzero(~fits | (numbers != np.floor(numbers)))).size:
        upper = "" if size is None else f" to {size - 1}"
        raise ValueError(
            f"{argument}[{odd[0]}] is {numbers[odd[0]]:.15g}, which is out of range. "
            f"Give an integer from 0{upper}."
        )
    return numbers.astype(np.int64)


def _spread(rows: Any, argument: str, pairs: Integers, n_pairs: int) -> Any:
    """``rows``, each at the place of its pair, with empty rows between them."""
    S = rows.shape[1]
    if not sp.issparse(rows) and n_pairs <= 2 * len(pairs):
        dense = np.zeros((n_pairs, S))
        dense[pairs] = rows
        return dense.reshape(S, -1, S)
    entries = canonical(rows, argument).tocoo()
    return sp.csr_array((entries.data, (pairs[entries.row], entries.col)), shape=(n_pairs, S))
