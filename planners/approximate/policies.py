"""Policies as functions of the state, and the user's own policies read into that form."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mdp_envs import __version__
from mdp_envs.internal.arrays import FLOAT32_SLACK
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.scalars import a_kind
from mdp_envs.internal.types import Array, Floats, Indices
from mdp_envs.mdp.access import actions_of, order_is_discovered, states_of
from planners.approximate.memo import Memo
from planners.approximate.pickles import RenamedAttributes
from planners.approximate.simulator import CheckedSimulator, States
from planners.model_order import in_model_order
from planners.policy import (
    PolicyLike,
    ambiguity,
    as_function,
    bad_answer,
    read_answer,
    read_policy,
    watching,
)
from planners.policy.renumbering import equal_names, numbered_names, renumbered, same_names
from planners.problem import Problem

Actions = Indices
# Chooses feasible actions for a batch. Its second argument draws a uniform number for each state.
Actor = Callable[[States, Callable[[], Floats]], Actions]

RANDOM = -1  # in the place of an action, where a policy gives probabilities
_TRIALS = 200  # calls in one state: enough to detect a function that explores in 1 step of 20
_REPEATS = 4  # how many states of each batch a function is called on twice


class StatePolicy(RenamedAttributes):
    """A policy that works out its actions when it is called, for any batch of states."""

    def __init__(self, simulator: CheckedSimulator) -> None:
        self._simulator = simulator
        self._release = __version__  # another release may number discovered states otherwise

    def __call__(self, state: object) -> Any:
        """The action for one observation. Where that is an index, the state's name will do."""
        batch = self._simulator.read_state(state)
        action = self._decide_one(batch)
        if action == RANDOM:
            return self._tabulate(batch)[0]
        own = self._simulator.own_actions(np.array([action]))[0]
        return own if own.ndim else int(own)

    def actions(self, states: object) -> Array:
        """The actions for a batch of observations, much faster than one at a time."""
        batch = self._simulator.read_batch(states, "states")
        chosen = self._decide(batch) if len(batch) else np.zeros(0, dtype=np.intp)
        if (chosen == RANDOM).any():
            raise ValueError("This policy gives probabilities. Call it with one state to get them.")
        return self._simulator.own_actions(chosen)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if (mdp := self._simulator.mdp) is None:
            raise TypeError(
                f"This policy is for a {self._simulator.name}, which has no table of states. "
                "Call it with one state, or pass a batch of states to its actions method; a batch "
                "of all the states of an MDP, in order, gives a policy for that MDP."
            )
        table = np.asarray(self._tabulate(np.arange(mdp.n_states)), dtype=dtype)
        return in_model_order(table, mdp, getattr(self, "_release", None))

    def _policy_for(self, problem: Problem) -> Array:
        """The table for `read_policy`, which must not be read in another order of the states."""
        table, own, other = np.asarray(self), self._simulator.source, problem.mdp
        searched = own is not other and all(map(order_is_discovered, (own, other)))
        foreign = searched and getattr(self, "_release", None) != __version__
        if doubtful := foreign and not same_names(own, other):
            matched = renumbered(table, own, other, numbered_names(own, other))
            if matched is not None:
                return matched
        discovered = any(map(order_is_discovered, (own, other)))
        if doubtful or (discovered and not equal_names(states_of(own), states_of(other))):
            raise ValueError(
                "The policy is for another model, whose states may be in another order. To match "
                "them by observation, pass lambda observation: policy(observation)."
            )
        return table

    def _decide_one(self, batch: States) -> int:
        return int(self._decide(batch)[0])

    def _decide(self, states: States) -> Actions:
        """A feasible action for each state, which depends on that state alone."""
        raise NotImplementedError

    def _tabulate(self, states: States) -> Array:
        return self._decide(states)

    def _actor(self) -> Actor:
        """The policy as rollouts use it. Each worker makes its own, so they share no memory."""
        decide = Memo(self._decide)
        return lambda states, uniform: decide(states)


class FirstFeasible(StatePolicy):
    """Each state's first feasible action."""

    def _decide(self, states: States) -> Actions:
        return self._simulator.played(states, np.zeros(len(states), dtype=np.intp))

    def _actor(self) -> Actor:
        return lambda states, uniform: self._decide(states)  # cheaper than a Memo

    def __repr__(self) -> str:
        return "<policy: the first feasible action>"


class GivenPolicy(StatePolicy):
    """A user's table or function. Where it gives probabilities, a call returns them."""

    def __init__(self, simulator: CheckedSimulator, source: Any) -> None:
        super().__init__(simulator)
        self._source = source

    def __repr__(self) -> str:
        kind = "table" if isinstance(self._source, np.ndarray) else "function"
        return f"<policy: the given {kind}>"

    def _decide(self, states: States) -> Actions:
        if isinstance(self._source, StatePolicy):  # one that was made for another simulator
            chosen = self._source._decide(self._source._simulator.read_states(states, "states"))
        elif not isinstance(self._source, np.ndarray):
            chosen = np.array([a if isinstance(a, int) else RANDOM for a in self._answers(states)])
        elif self._source.ndim == 1:
            chosen = self._source[states]
        else:
            return np.full(len(states), RANDOM)
        return np.where(chosen == RANDOM, RANDOM, self._simulator.played(states, chosen))

    def _probabilities(self, states: States) -> Floats:
        if isinstance(self._source, np.ndarray):
            return self._source[states]
        actions = np.arange(self._simulator.n_actions)
        rows = [actions == a if isinstance(a, int) else a for a in self._answers(states)]
        return np.array(rows, dtype=np.float64)

    def _tabulate(self, states: States) -> Array:
        chosen = self._decide(states)
        return self._probabilities(states) if (chosen == RANDOM).any() else chosen

    def _actor(self) -> Actor:
        decide, probabilities = Memo(self._decide), Memo(self._probabilities)

        def act(states: States, uniform: Callable[[], Floats]) -> Actions:
            chosen = decide(states)
            rows = np.flatnonzero(chosen == RANDOM)
            if rows.size:
                drawn = draw_actions(probabilities(states[rows]), uniform()[rows])
                chosen[rows] = self._simulator.played(states[rows], drawn)
            return chosen

        return act

    def _answers(self, states: States) -> list[int | Floats]:
        answers = self._call(states)
        self._check_repeatable(states[:_REPEATS], answers[:_REPEATS])
        return answers

    def _call(self, states: States) -> list[int | Floats]:
        """The function's answers. No agent acts once its episode is over, so it is not called."""
        observations = states.tolist() if states.ndim == 1 else states.copy()
        pairs = zip(observations, self._simulator.live(states), strict=True)
        return [self._answer(state) if live else 0 for state, live in pairs]

    def _check_repeatable(self, states: States, answers: list[int | Floats]) -> None:
        """Answers are remembered, so a function that draws its action would be misjudged."""
        for state, first, second in zip(states, answers, self._call(states), strict=True):
            if not np.array_equal(first, second):
                raise ValueError(
                    f"The policy gave different answers for {self._simulator.label(state)}. "
                    "To act at random, return the probabilities of the actions."
                )

    def _answer(self, state: Array | int) -> int | Floats:
        simulator, A = self._simulator, self._simulator.n_actions
        try:
            given = self._source(state)
        except Exception as error:
            error.add_note(f"The policy was called on {simulator.label(state)}.")
            error.add_note(simulator.state_form)
            raise
        read = read_answer(given, A, simulator.mdp)
        if isinstance(read, int):
            return read
        if read is None or not (read.min() >= 0 and abs(read.sum() - 1) <= FLOAT32_SLACK):
            raise bad_answer(given, simulator.label(state), A)
        return read


def draw_actions(weights: Array, uniform: Floats) -> Actions:
    """An action for each row, with probabilities in proportion to the row's weights."""
    totals = weights.cumsum(axis=1)
    return (totals / totals[:, -1:] > uniform[:, None]).argmax(axis=1)


def read_state_policy(
    policy: PolicyLike | None, simulator: CheckedSimulator, argument: str
) -> StatePolicy:
    """Any form of policy. A plain function of the state is called only on states that occur."""
    if isinstance(inner := getattr(policy, "policy", None), StatePolicy):
        policy = inner  # from the result of an earlier run
    if policy is None:
        return FirstFeasible(simulator)
    if isinstance(policy, StatePolicy):
        own = policy._simulator
        if own.source is simulator.source and own.shows_states and simulator.shows_states:
            return policy
    function, problem = as_function(policy), simulator.problem
    if problem and (function is None or not _works_on_indices(function, simulator, problem)):
        return GivenPolicy(simulator, read_policy(policy, problem).table)
    if function is None:
        raise TypeError(
            f"{argument} is {a_kind(policy)}, but {simulator.name} has no table of states. "
            "Give a function from one state to an action."
        )
    if isinstance(policy, StatePolicy):
        if policy._simulator.n_actions != simulator.n_actions:
            raise ValueError(
                f"{argument} is for a problem with {policy._simulator.n_actions} actions, but "
                f"{simulator.name} has {simulator.n_actions}. Give a function of the state."
            )
        policy._simulator.read_states(simulator.examples, f"A batch of {simulator.name}'s states")
        return GivenPolicy(simulator, policy)
    given, state = GivenPolicy(simulator, function), simulator.examples[:1]
    with watching(function) as drew:
        given._call(simulator.examples)
        draws = bool(drew())
        if not (draws and problem):
            given._check_repeatable(np.repeat(state, _TRIALS, axis=0), given._call(state) * _TRIALS)
    if draws and problem:  # read_policy finds the probabilities of its draws
        return GivenPolicy(simulator, read_policy(policy, problem).table)
    if draws:
        warn_user(
            f"{argument} draws random numbers, but one answer per state stands for all. That is "
            "wrong if it ever explores. To act at random, return the probabilities of the actions."
        )
    if problem:
        ambiguity.warn_of_state_indices(problem)
    return given


def _works_on_indices(function: object, simulator: CheckedSimulator, problem: Problem) -> bool:
    """Whether a function takes and gives indices beyond doubt, and so needs no table."""
    numbered = any(isinstance(name, int) for name in actions_of(problem.mdp).all or ())
    return simulator.shows_states and not numbered and not hasattr(function, "__array__")
