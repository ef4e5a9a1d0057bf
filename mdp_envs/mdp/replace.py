"""The constructor's arguments for a model that differs from another in some of them."""

from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array, Mask
from mdp_envs.mdp import arguments
from mdp_envs.mdp.outcomes import OutcomeTable


def changed_arguments(mdp: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments that make ``mdp`` again with ``changes``, which may omit an added end."""
    n, A = mdp._n_observed, mdp.n_actions
    states = _state_names(mdp, changes)
    had_exits = _exits(mdp, n)

    def marked(argument: str, before: Mask) -> Mask:
        given = changes.get(argument, before)
        whole = mdp._added_end and _mentions_end(given, mdp)
        return arguments.read_states(given, states.with_end() if whole else states, argument)[:n]

    terminal, exits = marked("terminal", mdp.terminal[:n]), marked("exits", had_exits)
    states.warn_of_indices(**{key: changes.get(key) for key in ("initial", "terminal", "exits")})
    if "feasible" in changes:
        given = changes["feasible"]
        feasible = arguments.read_feasible(given, _size(given, mdp), A)[:n]
    elif mdp._given_feasible is None:
        feasible = mdp.feasible[:n]
    else:
        feasible = mdp.feasible[:n] & mdp._given_feasible[:n]
    P, given_size = _transitions(mdp, changes)
    has_end = mdp._added_end and (given_size > n or exits.any() or not had_exits.any())
    S = n + has_end
    if has_end:
        states = states.with_end(mdp._states.end)

    P = arguments.resized(P, S, A)
    opened = exits & ~feasible.any(axis=1)  # an exit with no feasible action allows them all
    played = _rows((feasible | opened[:, None]) & ~terminal[:, None], S)
    if "r" in changes:
        r = _new_rewards(mdp, changes["r"], S, given_size, terminal)
    elif mdp._transition_rewards is None and not ("P" in changes and mdp._from_outcomes):
        r = _rows(mdp.r[:n], S)
    else:
        r = arguments.resized(mdp.transition_rewards, S, A)
    _check_overwritten(mdp, changes, played[:n], exits, had_exits)
    if "P" in changes and "r" not in changes and sp.issparse(r):
        P = _with_known_rewards(mdp, P, played.ravel(), _rows(exits, S).repeat(A), states)

    initial = changes.get("initial", None if mdp._default_initial else mdp.initial[:n])
    if isinstance(initial, Sized) and not isinstance(initial, str) and not states.has(initial):
        padded = len(initial) == n or (len(initial) == mdp.n_states and not np.asarray(initial)[-1])
        initial = _rows(np.asarray(initial)[:n], S) if padded else initial
    return {"action_names": mdp._actions} | changes | {
        "P": P if sp.issparse(P) else P.reshape(S, A, S),
        "r": r,
        "initial": initial,
        "terminal": _rows(terminal, S, True),
        "exits": _rows(exits, S),
        "feasible": _rows(feasible, S, True),
        "state_names": states,
    }  # fmt: skip


def kept_outcomes(old: Any, new: Any, new_rewards: bool) -> tuple[OutcomeTable | None, bool]:
    """The outcomes of ``old`` that hold for ``new``, and whether its rewards are only means."""
    outcomes, means = old._outcomes, old._rewards_are_means and not new_rewards
    if outcomes is None:
        return None, means
    n, A = old._n_observed, old.n_actions
    # The row of an infeasible action is a copy, and a new exit pays its expected reward.
    new_exits = _exits(new, n) & ~_exits(old, n)
    kept = np.flatnonzero(old.feasible[:n] & ~new_exits[:, None])
    rows = np.full(new.n_states * A, -1)
    rows[kept] = kept
    if new_rewards:
        return outcomes.without_rewards().of_rows(rows), False
    averaged = np.isin(outcomes.law[: n * A][new_exits.repeat(A)], outcomes.laws)
    return outcomes.of_rows(rows), means or bool(averaged.any())


def _exits(mdp: Any, n: int) -> Mask:
    """Which of the first ``n`` states are exits."""
    return np.zeros(n, dtype=bool) if mdp._exits is None else mdp._exits[:n]


def _rows(array: Array, size: int, fill: bool = False) -> Array:
    """``array``, with a row for the added end if ``size`` asks for one."""
    return np.concatenate([array, np.full((size - len(array), *array.shape[1:]), fill)])


def _size(given: Any, mdp: Any) -> int:
    """The number of states that an array is for: all of them, unless it omits an added end."""
    n = mdp._n_observed
    rows = given.shape[0] if sp.issparse(given) else len(given) if isinstance(given, Sized) else n
    if getattr(given, "shape", None) == (n * mdp.n_actions, n):
        return n
    return n if rows == n else mdp.n_states


def _mentions_end(given: object, mdp: Any) -> bool:
    """Whether a mask, or a list of states, includes the added end."""
    if not isinstance(given, list | tuple | np.ndarray):
        return False
    if len(given) and isinstance(given[0], bool | np.bool_):
        return len(given) == mdp.n_states
    end = mdp.n_states - 1
    return bool({end, mdp._states.name(end)} & {*given})


def _state_names(mdp: Any, changes: dict[str, Any]) -> Names:
    """The names of the states, without an added end."""
    n, given = mdp._n_observed, changes.get("state_names")
    if "state_names" not in changes:
        return mdp._states.first(n)
    if isinstance(given, Iterable) and not isinstance(given, Sized):
        given = tuple(given)
    whole = isinstance(given, Sized) and len(given) == mdp.n_states
    return Names("state", mdp.n_states if whole else n, given).first(n)


def _transitions(mdp: Any, changes: dict[str, Any]) -> tuple[Any, int]:
    if "P" not in changes:
        return mdp._stored, mdp.n_states
    (P, _), S, A = arguments.read_transitions(changes["P"], copy=False)
    if mdp.n_actions != A or S not in (mdp.n_states, mdp._n_observed):
        raise ValueError(
            f"P has {S} states and {A} actions, but the model has {mdp.n_states} and "
            f"{mdp.n_actions}. For another size, make a new MDP."
        )
    return P, S


def _new_rewards(mdp: Any, given: Any, S: int, size_of_P: int, terminal: Mask) -> Any:
    size, A = _size(given, mdp), mdp.n_actions
    r, per_transition = arguments.read_rewards(given, size, A)
    if not per_transition:
        r, n = _rows(r[:S], S), mdp._n_observed
        with np.errstate(invalid="ignore"):
            shift = r[:n] - mdp.r[:n]
        if np.allclose(shift, shift[0], atol=0):  # r=mdp.r - 1 means no terminal reward
            r[:n][mdp.terminal[:n] & terminal] = 0
        return r
    if size < size_of_P:
        raise ValueError(
            "r has no rewards for the transitions into the added end state. Give it the shape of "
            f"mdp.transitions, {mdp.transitions.shape}, or give P without that state too."
        )
    return arguments.resized(r, S, A)


def _check_overwritten(
    mdp: Any,
    changes: dict[str, Any],
    played: Mask,
    exits: Mask,
    had_exits: Mask,
) -> None:
    """Refuse to play a row that the model overwrote, unless the changes give it again."""
    n = len(played)
    was_terminal, was_feasible = mdp.terminal[:n, None], mdp.feasible[:n]
    lost = {"r": played & (was_terminal | ~was_feasible)}
    lost["P"] = (lost["r"] | (played & had_exits[:, None])) & ~exits[:, None]
    if needed := [name for name in "Pr" if name not in changes and lost[name].any()]:
        s, a = np.argwhere(lost[needed[0]])[0]
        state = mdp._states.label(s)
        was = f"{state} was {'an exit' if had_exits[s] else 'terminal'}"
        if not was_feasible[s, a]:
            was = f"{mdp._actions.label(a)} was infeasible in {state}"
        raise ValueError(
            f"The model did not keep the {' and '.join(needed)} that it was given where {was}. "
            f"Pass {' and '.join(f'{name}=' for name in needed)} to replace as well."
        )


def _with_known_rewards(mdp: Any, P: Any, played: Mask, exits: Mask, states: Names) -> sp.csr_array:
    """A new ``P``, if the model has a transition reward for each move that it allows."""
    before = arguments.resized(mdp.transitions, states.size, mdp.n_actions)
    # An exit's row serves only to average its rewards, so it keeps the row that they belong to.
    rows = np.arange(len(exits))
    P = sp.vstack([sp.csr_array(P), before], format="csr")[rows + len(rows) * exits]
    new = sp.coo_array((P != 0) > (before != 0))
    if (unknown := np.flatnonzero(played[new.row])).size:
        s, a = divmod(new.row[unknown[0]], mdp.n_actions)
        raise ValueError(
            f"The new P lets {mdp._actions.label(a)} lead from {states.label(s)} to "
            f"{states.label(new.col[unknown[0]])}. The model has a reward for each transition, and "
            "none for that one. Pass r= as well: r=mdp.r keeps each action's expected reward."
        )
    return P
