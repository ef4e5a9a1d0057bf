"""A model as a list of outcomes: what toy-text tables, functions and CSV files all come down to.

In such a list an ending belongs to the transition, while in an `MDP` it belongs to the state.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.arrays import FLOAT32_SLACK
from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.messages import Message, warn_user
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array, Floats, Integers, Mask
from mdp_envs.mdp import MDP
from mdp_envs.mdp.outcomes import OutcomeTable
from mdp_envs.mdp.tables import spelled_probability

_BYTES_PER_PAIR = 100  # the peak while an MDP is made


@dataclass(frozen=True)
class Outcomes:
    """Arrays with one entry per outcome. ``origin`` says where in the input each one stood."""

    state: Integers
    action: Integers
    target: Integers
    probability: Floats
    reward: Floats
    terminated: Mask
    origin: Integers

    def __getitem__(self, chosen: Array | slice) -> Self:
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool and chosen.all():
            return self
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def of(cls, mdp: MDP) -> Self:
        """Every outcome of ``mdp``, in order, those of infeasible actions included."""
        rows, target, probability, columns = mdp._list_outcomes(np.arange(mdp.r.size))
        state, action = np.divmod(rows, mdp.n_actions)
        ends = mdp.terminal[target]
        return cls(state, action, target, probability, columns["reward"], ends, rows)

    def table(self, S: int, A: int) -> OutcomeTable:
        """These outcomes, grouped by their transitions in a model of that size."""
        rows = self.state * A + self.action
        return OutcomeTable.of(S * A, rows, self.target, self.probability, reward=self.reward)


def assemble(
    outcomes: Outcomes,
    states: Names,
    actions: Names,
    *,
    initial: Floats | None,
    normalize: bool,
    place: Callable[[Outcomes], str],
    exits: Mask | None = None,
) -> MDP:
    """The MDP of ``outcomes``, in which pairs that have none are infeasible.

    ``place`` says, for messages, where some outcomes of one pair are in the user's input.
    ``exits`` go with ``states`` that have an added end already.
    """
    _check_entries(outcomes, place)
    possible = outcomes[outcomes.probability > 0]
    terminal = _terminal_states(possible, states.size, initial)
    ended_in = outcomes.target[outcomes.terminated]
    terminal[ended_in] |= np.bincount(outcomes.state, minlength=states.size)[ended_in] == 0
    terminal[-1] |= states.has_end
    if exits is not None:
        terminal &= ~exits
    # These end the episode in a state that is otherwise played on from.
    diverted = possible.terminated & ~terminal[possible.state] & ~terminal[possible.target]
    all_states = states.with_end() if diverted.any() and not states.has_end else states
    S, A = all_states.size, actions.size
    require_room(S, A, "Use the same action names in every state, so that there are fewer of them.")
    feasible = _check_sums(outcomes[~terminal[outcomes.state]], S, A, normalize, place)
    if (stuck := np.flatnonzero(~feasible[: states.size].any(axis=1) & ~terminal)).size:
        own = outcomes[outcomes.state == stuck[0]][:1]
        raise ValueError(
            f"{place(own) + ': no' if own.state.size else 'No'} action is feasible in "
            f"{states.listing(stuck)}. Allow one there, or end the episode on the way in."
        )
    played = ~terminal[possible.state]
    _warn_of_dropped_rewards(possible, played, place)
    table = replace(possible, target=np.where(diverted, S - 1, possible.target))[played].table(S, A)
    P, rewards = table.merged(S)
    names: Any = {"state_names": all_states, "action_names": actions}
    mdp = MDP(
        P,
        _per_pair_if_equal(rewards, A),
        initial=None if initial is None else np.append(initial, np.zeros(S - states.size)),
        terminal=np.append(terminal, np.ones(S - states.size, dtype=bool)),
        exits=exits,
        feasible=feasible,
        normalize=normalize,
        **names,
    )
    mdp._from_outcomes = True
    mdp._keep_outcomes(table)
    return mdp


def _warn_of_dropped_rewards(
    outcomes: Outcomes, played: Mask, place: Callable[[Outcomes], str]
) -> None:
    """Warn of a terminal state's reward, unless other rows have it too, as they do a step cost."""
    dropped = outcomes[~played & (outcomes.reward != 0) & np.isfinite(outcomes.reward)]
    if not dropped.reward.size:
        return
    if (meant := dropped[~np.isin(dropped.reward, outcomes.reward[played])][:1]).reward.size:
        warn_user(
            f"{place(meant)}: the reward {meant.reward[0]:g} is dropped. This state is entered "
            "only with terminated, so its own rows are never played. Put the reward on the "
            "transitions that enter it, or mark only the state's own transitions as terminated."
        )


def require_room(S: int, A: int, way_out: str) -> None:
    """Refuse a model whose entries, one per state and action, cannot fit in memory."""
    require_memory(_BYTES_PER_PAIR * S * A, f"A model of {S:,} states and {A:,} actions", way_out)


def _check_entries(outcomes: Outcomes, place: Callable[[Outcomes], str]) -> None:
    """Check before outcomes are merged, which could hide a negative probability."""
    probability, reward = outcomes.probability, outcomes.reward
    if (odd := np.flatnonzero(~((probability >= 0) & (probability < np.inf)))).size:
        raise ValueError(
            f"{place(outcomes[odd[:1]])}: the probability is "
            f"{spelled_probability(probability[odd[0]])}. Give one between 0 and 1."
        )
    if (odd := np.flatnonzero(~(reward < np.inf) & (probability > 0))).size:
        kind = "NaN" if np.isnan(reward[odd[0]]) else "+inf"
        raise ValueError(f"{place(outcomes[odd[:1]])}: the reward is {kind}. Give a finite one.")


def _check_sums(
    outcomes: Outcomes, S: int, A: int, normalize: bool, place: Callable[[Outcomes], str]
) -> Mask:
    """Check that each feasible pair's probabilities sum to 1, and return the feasible pairs."""
    pair = outcomes.state * A + outcomes.action
    feasible = np.zeros(S * A, dtype=bool)
    feasible[pair] = True
    feasible[pair[(outcomes.reward == -np.inf) & (outcomes.probability > 0)]] = False
    sums = np.bincount(pair, outcomes.probability, S * A)
    unscalable = (sums == 0) | (sums == np.inf)
    wrong = feasible & (unscalable if normalize else np.abs(sums - 1) > FLOAT32_SLACK)
    if wrong.any():
        first = pair[wrong[pair].argmax()]
        rescale = "" if unscalable[first] else ", or pass normalize=True to rescale them"
        others, more = wrong[pair] & (pair != first), ""
        if others.any():  # a misspelt name splits one pair into two
            second = place(outcomes[pair == pair[others.argmax()]])
            more = f" The same holds for {np.count_nonzero(wrong) - 1:,} more, first {second}."
        problem = (
            f"{place(outcomes[pair == first])}: the probabilities sum to {sums[first]:.9g}, not 1. "
            f"Fix them{rescale}.{more}"
        )
        raise ValueError(Message(problem, "normalize"))
    return feasible.reshape(S, A)


def _terminal_states(outcomes: Outcomes, S: int, initial: Floats | None) -> Mask:
    """The states that are entered with ``terminated`` and that no episode plays on from."""
    state, target, ends = outcomes.state, outcomes.target, outcomes.terminated
    if not ends.any():
        return np.zeros(S, dtype=bool)

    def among(indices: Integers) -> Mask:
        return np.bincount(indices, minlength=S) > 0

    def played_from(starts: Mask) -> Mask:
        return _reachable(state[~ends], target[~ends], starts & ~absorbing)

    # Tables write a terminal state as absorbing: it only ends in itself, with reward 0.
    absorbing = among(target[ends]) & ~among(
        state[~ends | (target != state) | (outcomes.reward != 0)]
    )
    if initial is not None:
        played = played_from(initial > 0)
    else:
        # The first state may be a start, and so may any in which no other state's episode ends.
        starts = ~among(target[ends & (target != state)])
        starts[0] = True
        played = played_from(starts)
        played = played_from(played | ~among(target[ends & played[state]]))
    # A terminal state's own rows are never played, so they make no other state terminal.
    reached = among(target[ends & played[state]]) & ~played
    return (absorbing | among(target[ends & ~reached[state]])) & ~played


def _reachable(sources: Integers, targets: Integers, starts: Mask) -> Mask:
    if starts.all():
        return starts
    from scipy.sparse.csgraph import breadth_first_order

    root, first = len(starts), np.flatnonzero(starts)
    edges = np.append(sources, np.full(len(first), root)), np.append(targets, first)
    narrow = tuple(end.astype(np.int32) for end in edges)  # all that csgraph takes
    graph = sp.csr_array((np.ones(len(edges[0])), narrow), shape=(root + 1, root + 1))
    found = np.zeros(root + 1, dtype=bool)
    found[breadth_first_order(graph, root, return_predecessors=False)] = True
    return found[:-1]


def _per_pair_if_equal(rewards: sp.csr_array, A: int) -> Floats | sp.csr_array:
    """Transition rewards as ``(S, A)`` where that loses nothing, and otherwise as they are."""
    rows = np.repeat(np.arange(rewards.shape[0]), np.diff(rewards.indptr))
    r = np.zeros(rewards.shape[0])
    r[rows] = rewards.data
    return r.reshape(-1, A) if np.array_equal(r[rows], rewards.data) else rewards


def read_outcome(outcome: Any) -> tuple[float, Any, float, bool]:
    """One ``(probability, next state, reward, terminated)``. The error leaves out the place."""
    try:
        probability, target, reward, terminated = outcome
        if terminated in (False, True):  # adding 0 refuses text, which float would parse
            return float(probability + 0), target, float(reward + 0), bool(terminated)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(
        f"{outcome!r:.200} is no outcome. Give (probability, next state, reward, terminated), "
        "with two numbers and True or False."
    )
