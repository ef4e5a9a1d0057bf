"""A model from a function that says what can happen after an action."""

import sys
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from mdp_envs.formats.outcomes import Outcomes, assemble, read_outcome
from mdp_envs.internal.keywords import suggest_keywords
from mdp_envs.internal.messages import Message
from mdp_envs.internal.names import Names
from mdp_envs.internal.scalars import read_count
from mdp_envs.mdp import MDP
from mdp_envs.mdp.arguments import read_initial

_MAX_STATES = 500_000
# States that keep growing, such as a history, would fill the memory long before they are many.
_LARGE_STATE, _ROOM_FOR_LARGE_STATES = 2_000, 10**8  # bytes; the room grows with max_states


@suggest_keywords
def from_function(
    outcomes: Callable[[Any, Any], Iterable[tuple[float, Hashable, float, bool]]],
    *,
    actions: Iterable[Hashable] | Callable[[Any], Iterable[Hashable]],
    start: Hashable | Mapping[Any, float],
    states: Iterable[Hashable] | None = None,
    max_states: int = _MAX_STATES,
    max_outcomes: int = 10_000_000,
    normalize: bool = False,
) -> MDP:
    """The MDP of all the states that can be reached from ``start``.

    States keep their values as names: see `MDP.state_index`, and a solution's ``value_of`` and
    ``action_of``. They are numbered in the order of ``states``. Without it, the integers from 0 on
    are their own numbers, and other states are numbered as they are found, breadth first.

    A state that is entered only with ``terminated`` is terminal, and neither function is called
    on it. Where a state is entered both with and without, one named ``"end"`` is added, last.

    Parameters
    ----------
    outcomes : function of ``(state, action)``
        Yields or returns ``(probability, next state, reward, terminated)`` for all that can happen.
        States are any hashable values: tuples, strings, numbers, frozen dataclasses. Outcomes of
        probability 0 are dropped, and those with the same next state keep their own rewards in
        ``step``.
    actions : list, or function of the state
        The actions, which are hashable too; or the feasible ones in each state. Those of a
        function are numbered in ascending order if they are integers, and otherwise as found.
    start : state, or dict from states to probabilities
        Where episodes start.
    states : list, or dict from states to their indices, optional
        Every state, in the order that your arrays have. Those that cannot be reached are explored
        too, and are terminal if ``actions`` gives them none.
    max_states, max_outcomes : int
        The search is refused beyond this many states, or outcomes in all, as it may have no end.
    normalize : bool
        Rescale the probabilities of an action where they do not sum to 1.

    Examples
    --------
    >>> def outcomes(cash, stake):
    ...     yield 0.4, cash + stake, float(cash + stake == 4), cash + stake == 4
    ...     yield 0.6, cash - stake, 0.0, cash == stake
    >>> from_function(outcomes, actions=lambda cash: range(1, min(cash, 4 - cash) + 1), start=2)
    MDP(n_states=5, n_actions=2)
    """
    if not callable(outcomes):
        raise TypeError(f"outcomes is {outcomes!r:.80}. Give a function of (state, action).")
    max_states = read_count(max_states, "max_states")
    max_outcomes = read_count(max_outcomes, "max_outcomes")
    spread = isinstance(start, Mapping) and not isinstance(start, Hashable)
    starts: Any = start if spread else {_hashable(start, "start"): 1.0}
    if not starts:
        raise ValueError("start is an empty dict. Give a state, or states with probabilities.")
    if isinstance(actions, Mapping) and any(
        isinstance(actions.get(state), list | tuple | set | range) for state in starts
    ):
        raise TypeError(
            "actions is a dict that has a state as a key. If it lists each state's actions, pass "
            "actions.get; if its keys are the actions, pass list(actions)."
        )
    try:
        unnamed = Names("state", len(starts), None)
        weights = read_initial(list(starts.values()), unnamed, np.zeros(0, bool), normalize)
    except (TypeError, ValueError) as error:
        raise type(error)(Message(str(error).replace("initial", "start"), "normalize")) from None

    listed = None if states is None else _listed(states, starts, max_states)
    search = _Search(outcomes, max_states, max_outcomes, listed)
    found = search.run(starts, actions)
    order: list[Any] = list(search.states)
    initial = np.pad(weights, (0, len(order) - len(weights)))
    counted = all(isinstance(name, Integral) and 0 <= int(name) < len(order) for name in order)
    if listed or counted:
        index = np.array([listed[name] for name in order] if listed else order, dtype=np.int64)
        found.state[:], found.target[:] = index[found.state], index[found.target]
        initial, order = initial[np.argsort(index)], list(listed or sorted(order))
    names: list[Any] = list(search.actions)
    if _is_function(actions) and all(isinstance(name, Integral) for name in names):
        found.action[:] = np.argsort(sorted(range(len(names)), key=names.__getitem__))[found.action]
        names.sort()
    mdp = assemble(
        found,
        Names("state", len(order), order),
        Names("action", len(names), names),
        initial=initial,
        normalize=normalize,
        place=lambda some: _call(order[some.state[0]], names[some.action[0]]),
    )
    mdp._order_discovered = not (listed or counted)
    return mdp


def _listed(states: Any, starts: Iterable[Hashable], max_states: int) -> dict[Hashable, int]:
    """The position of each state in the argument ``states``."""
    if isinstance(states, str | bytes | set | frozenset) or not isinstance(states, Iterable):
        raise TypeError(f"states is {states!r:.80}. Give a list of every state, in order.")
    if isinstance(states, np.ndarray):
        states = map(tuple, states.tolist()) if states.ndim == 2 else states.tolist()
    elif isinstance(states, Mapping) and all(isinstance(i, Integral) for i in states.values()):
        if sorted(states.values()) != list(range(len(states))):
            raise ValueError("states is a dict whose values do not count from 0. Give a list.")
        states = sorted(states, key=states.__getitem__)
    listed: dict[Hashable, int] = {}
    for state in islice(states, max_states + 1):
        if _hashable(state, "states: the state") in listed:
            raise ValueError(f"states holds {_short(state)} more than once. Give it once.")
        listed[state] = len(listed)
    if len(listed) > max_states:
        raise ValueError(f"states holds more than {max_states:,} states. Raise max_states.")
    for state in starts:
        if state not in listed:
            raise ValueError(f"The start {_short(state)} is not in states. Add it.")
    return listed


class _Search:
    """A breadth-first search, which calls ``outcomes`` once for each state and action."""

    def __init__(
        self,
        outcomes: Callable[[Hashable, Hashable], Iterable[object]],
        max_states: int,
        max_outcomes: int,
        listed: dict[Hashable, int] | None,
    ) -> None:
        self.states: dict[Hashable, int] = {}
        self.actions: dict[Hashable, int] = {}
        self._outcomes, self._max_states, self._max_outcomes = outcomes, max_states, max_outcomes
        self._listed = listed
        self._room = _ROOM_FOR_LARGE_STATES * max(max_states // _MAX_STATES, 1)
        self._queue: list[tuple[int, Hashable]] = []
        self._queued = bytearray()
        self._found = array("d")  # six numbers per outcome, in the order of ``Outcomes``

    def run(self, starts: Iterable[Hashable], actions: Any) -> Outcomes:
        """Every outcome of every state that can be reached, or is listed."""
        fixed = None if _is_function(actions) else self._numbered(actions, "actions")
        for state in starts:
            self._visit(self._add(state), state)
        self._explore(actions, fixed, unreached=False)
        for state in self._listed or ():
            if state not in self.states:
                self._visit(self._add(state), state)
                self._explore(actions, fixed, unreached=True)
        table = np.frombuffer(self._found).reshape(-1, 6)
        sources, taken, targets = (table[:, column].astype(np.int64) for column in range(3))
        return Outcomes(sources, taken, targets, table[:, 3], table[:, 4], table[:, 5] > 0, sources)

    def _explore(
        self, actions: Any, fixed: list[tuple[Hashable, int]] | None, unreached: bool
    ) -> None:
        for s, state in self._queue:  # it grows on the way
            feasible = fixed or self._feasible(actions, state, unreached)
            for action, a in feasible:
                self._expand(s, state, a, action)
            if not feasible:
                self._found.fromlist([s, 0, s, 1, 0, True])
        self._queue.clear()

    def _expand(self, s: int, state: Hashable, a: int, action: Hashable) -> None:
        found, before = self._found, len(self._found)
        try:
            listed = self._outcomes(state, action)
            if not hasattr(listed, "__iter__"):
                raise _Fault(TypeError, f"it returned {listed!r:.80}. Yield its outcomes.")
            for outcome in listed:
                try:
                    probability, target, reward, ended = read_outcome(outcome)
                    t = self.states.get(target)
                except ValueError as error:
                    raise _Fault(ValueError, str(error)) from None
                except TypeError:
                    raise _Fault(TypeError, _unhashable(target, "the next state")) from None
                if probability == 0:
                    t, ended = s, False  # kept, so that endless zeros meet the limit too
                elif t is None:
                    if self._listed and target not in self._listed:
                        unlisted = f"the next state {_short(target)} is not in states. Add it."
                        raise _Fault(ValueError, unlisted)
                    t = self._add(target)
                if not (ended or self._queued[t]):
                    self._visit(t, target)
                found.fromlist([s, a, t, probability, reward, ended])
                if len(found) > 6 * self._max_outcomes:
                    raise _Fault(ValueError, _endless("outcomes", self._max_outcomes))
            if len(found) == before:
                way_out = "Yield at least one, or let actions be a function that leaves it out."
                raise _Fault(ValueError, f"there is no outcome. {way_out}")
        except _Fault as fault:
            kind, message = fault.args
            raise kind(f"{_call(state, action)}: {message}") from None
        except Exception as error:
            error.add_note(f"While exploring {_call(state, action)}.")
            raise

    def _add(self, state: Hashable) -> int:
        if (size := sys.getsizeof(state)) > _LARGE_STATE:
            self._room -= size
        if len(self.states) >= self._max_states:
            raise ValueError(
                f"At the state {_short(state)}, {_endless('states', self._max_states)}"
            )
        if self._room < 0:
            raise ValueError(
                f"The first {len(self.states):,} states take more memory than the limit "
                f"max_states={self._max_states} allows for: they may be growing without end. "
                "Keep only what matters to the future in a state, or raise max_states."
            )
        self._queued.append(False)
        return self.states.setdefault(state, len(self.states))

    def _visit(self, s: int, state: Hashable) -> None:
        self._queued[s] = True
        self._queue.append((s, state))

    def _feasible(
        self, actions: Callable[[Hashable], object], state: Hashable, unreached: bool
    ) -> list[tuple[Hashable, int]]:
        try:
            given = actions(state)
        except Exception as error:
            error.add_note(f"While exploring actions({_short(state)}).")
            raise
        try:
            return self._numbered(given, "", unreached)
        except (TypeError, ValueError) as error:
            raise type(error)(f"actions({_short(state)}){error}") from None

    def _numbered(
        self, given: Any, source: str, may_be_empty: bool = False
    ) -> list[tuple[Hashable, int]]:
        if isinstance(given, str | bytes) or not hasattr(given, "__iter__"):
            raise TypeError(f"{source} is {given!r:.80}. Give a list of actions.")
        if isinstance(given, set | frozenset):
            given = sorted(given, key=repr)  # a set's own order differs from run to run
        numbered: dict[Hashable, int] = {}
        for action in given.tolist() if isinstance(given, np.ndarray) else given:
            if _hashable(action, f"{source}: the action") in numbered:
                raise ValueError(f"{source} holds {action!r} more than once. Give it once.")
            if len(numbered) >= self._max_outcomes:
                raise ValueError(f"{source}: {_endless('outcomes', self._max_outcomes)}")
            numbered[action] = self.actions.setdefault(action, len(self.actions))
        if not numbered and not may_be_empty:
            raise ValueError(
                f"{source} is empty. Give at least one action; or, for a state that ends the "
                "episode, yield terminated=True on the way in."
            )
        return list(numbered.items())


class _Fault(Exception):
    """An invalid outcome, as distinct from an error that the user's function raised."""


def _is_function(actions: object) -> bool:
    return callable(actions) and not isinstance(actions, Iterable)  # an Enum is both


def _hashable(value: object, what: str) -> Hashable:
    try:
        hash(value)
    except TypeError:
        raise TypeError(_unhashable(value, what)) from None
    return value


def _unhashable(value: object, what: str) -> str:
    return (
        f"{what} {_short(value)} cannot be hashed. "
        "Use a string, a number, a tuple or a dataclass with frozen=True."
    )


def _endless(things: str, limit: int) -> str:
    return (
        f"the search passed its limit of {limit:,} {things}, and may have no end. "
        f"Bound the {things} (cap a count, round a float), or raise max_{things}."
    )


def _call(state: Hashable, action: Hashable) -> str:
    return f"outcomes({_short(state)}, {_short(action)})"


def _short(value: object) -> str:
    if isinstance(value, int) and value.bit_length() > 400:
        return f"<an integer of {value.bit_length():,} bits>"  # Python refuses to print these
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:117]}..."
