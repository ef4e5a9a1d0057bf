"""Agents that are called with one observation at a time: functions and ``predict`` methods."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext, suppress
from functools import partial

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.types import Array, Floats
from mdp_envs.mdp.access import actions_of
from mdp_envs.tabulation import TabulationError
from planners.policy import ambiguity
from planners.policy.draws import Outcomes, enumerating
from planners.policy.held_numbers import HeldNumbers
from planners.policy.live_state import watching_live_state
from planners.policy.memory import state_with_memory
from planners.policy.networks import is_module
from planners.policy.protocols import ObservationFunction, Predictor
from planners.policy.randomness import watching_entropy
from planners.policy.side_effects import watching
from planners.policy.snapshot import AgentSnapshot, Request
from planners.policy.tables import BY_NAME, stacked
from planners.printing import state_text
from planners.problem import Problem
from planners.tabular_policy import TabularPolicy

Answer = int | Floats  # an action, or a row of probabilities

# How many calls are repeated, to detect an agent with a memory or with a hidden generator.
_CALLED_AGAIN = 100
_CALLED_IN_OTHER_ORDERS = 1000
# An agent is refused if more of the repeated calls differ from its usual action.
_MOST_CHANGES = 5


def is_network_with_predict(agent: object) -> bool:
    """Whether ``agent`` is a torch module whose action comes from ``predict``, not from a call."""
    return is_module(agent) and hasattr(agent, "predict")


def read_function(function: ObservationFunction, request: Request) -> AgentSnapshot:
    """What a function returns for each observation."""
    ambiguity.warn_of_state_indices(request.problem)
    calls = _Calls(function, request.problem, request.problem.observations.one)
    table = calls.table()
    ambiguity.warn_of_lookups(function, table, request.problem)
    return request.snapshot(table)


def read_predictor(agent: Predictor, request: Request) -> AgentSnapshot:
    """What ``agent.predict`` returns: an action, or a pair as in Stable-Baselines3."""
    problem, parameters = request.problem, _parameters(agent.predict)
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    like_sb3 = open_ended or "deterministic" in parameters
    if like_sb3 and not request.deterministic:
        raise exploration_hidden(agent)
    if not problem.from_environment:
        ambiguity.warn_of_state_indices(problem)

    def observe(state: int) -> object:
        observation = problem.observations.one(state)
        return np.asarray(observation) if like_sb3 and isinstance(observation, int) else observation

    predict = partial(agent.predict, deterministic=True) if like_sb3 else agent.predict
    table = _Calls(predict, problem, observe, agent).table()
    return request.snapshot(table, type(agent).__name__)


def read_state_by_state(
    function: Callable[[int], object], problem: Problem, agent: object
) -> Array:
    """The table of a function that takes a state's index, and calls ``agent.predict``."""
    return _Calls(function, problem, int, agent).table()


def read_answer(given: object, n_actions: int, mdp: MDP | None) -> Answer | None:
    """What a function returned, as one action or an unchecked row of probabilities, or None."""
    if isinstance(given, int | np.integer | np.bool_):
        return int(given) if 0 <= given < n_actions else None
    if mdp is not None and not isinstance(given, float) and actions_of(mdp).has(given):
        return mdp.action_index(given)
    if isinstance(given, list | tuple) or hasattr(given, "__array__"):
        with suppress(ValueError):  # for entries of different shapes
            array = np.asarray(given)
            if array.dtype.kind == "f" and array.shape in ((n_actions,), (1, n_actions)):
                return array.astype(np.float64).ravel()
            if array.dtype.kind in "biu" and array.size == 1:
                return read_answer(array.item(), n_actions, mdp)
    return None


def bad_answer(given: object, state: str, n_actions: int, actions: str = "") -> ValueError:
    """The refusal of what a function returned for the state with this label."""
    actions = actions or f"an integer action from 0 to {n_actions - 1}"
    return ValueError(
        f"The policy returned {given!r} for {state}. Return {actions}, or {n_actions} "
        "probabilities as floats that sum to 1."
    )


def exploration_hidden(agent: object) -> ValueError:
    """The refusal of ``deterministic=False`` for an agent whose probabilities cannot be read."""
    return ValueError(
        f"How {type(agent).__name__} explores cannot be read from its predict method. "
        "Pass its (states, actions) probabilities, or leave deterministic=True."
    )


def recurrent(agent: object) -> ValueError:
    """The refusal of an agent with a memory."""
    return ValueError(
        f"{type(agent).__name__} is recurrent: its action depends on the whole history, so it has "
        "no table of states. Train an agent without memory, or sample it with evaluate_policy."
    )


def _parameters(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    with suppress(TypeError, ValueError):  # compiled functions may have no signature
        return inspect.signature(function).parameters
    return {}


def _read(given: object, problem: Problem) -> Answer | None:
    """As `read_answer`, for a problem whose actions need not be indices."""
    actions, A = problem.actions, problem.mdp.n_actions
    given = given.detach().cpu() if hasattr(given, "detach") else given
    if isinstance(given, str) and given in (actions.names or ()):
        return list(actions.names or ()).index(given)
    if actions.are_indices:
        return read_answer(given, A, problem.mdp)
    with suppress(TypeError, ValueError):
        return int(actions.indices_of([np.asarray(given)])[0])
    row = read_answer(given, A, None)
    return None if isinstance(row, int) else row


class _Calls:
    """Calls ``function(observe(state))`` for the states of ``problem``.

    If that is the ``predict`` of an ``agent``, an action may come paired with a memory.
    """

    def __init__(
        self,
        function: ObservationFunction,
        problem: Problem,
        observe: Callable[[int], object],
        agent: object = None,
    ) -> None:
        self.function, self.observe, self.agent = function, observe, agent
        self.problem, self.mdp = problem, problem.mdp
        self.terminal = problem.mdp.terminal[: len(problem.observations)]
        self.live = np.flatnonzero(~self.terminal)
        self.integers: set[int] = set()  # the actions that it has given as integers

    def table(self) -> Array:
        """The action or the probabilities in each observed state."""
        numbers = HeldNumbers(self.function)
        reset = partial(numbers.put, numbers.get())
        with ExitStack() as undo:
            drew_at_first = undo.enter_context(watching(self.function))
            with watching_live_state(self.function, self.problem):
                answers = self._all(self._call)
            # A second search finds the generators that were made on first use.
            drew = undo.enter_context(watching(self.function))
            with watching_entropy() as entropy:
                changed = self._changed(answers)
            draws = bool(drew_at_first() or drew() or entropy)
            if draws and not (changed or entropy):
                # One that seeds its generator before it draws ends each round in the same state.
                again = self._all(self._call)
                draws = bool(drew()) or not all(map(np.array_equal, again, answers))
            rows = partial(self._rows, draws)
            numbers = HeldNumbers(self.function)  # with those that its first calls have made
            if (state := state_with_memory(numbers, self.live, self._call, rows)) is not None:
                raise self._inconsistent(state)
            if draws:
                reset()  # so that it explores as much as when it was handed over
                answers = self._with_draws(answers, drew)
                reset()
            elif changed := changed or self._changed_by_order(answers):
                raise self._inconsistent(changed[0])
        if self.integers and self.problem.actions.are_indices:
            ambiguity.warn_of_action_indices(np.array(list(self.integers)), self.problem)
        return stacked(answers, self.mdp.n_actions)

    def _with_draws(self, answers: list[Answer], drew: Callable[[], bytes]) -> list[Answer]:
        """The exact probabilities of a function that draws, or else its usual answers."""
        before, reason = drew(), "Not all of its draws can be enumerated."
        try:
            with enumerating(self.function) as outcomes:
                exact = self._all(partial(self._mixture, outcomes))
            if drew() == before:  # or else some draw has gone to a real generator
                return exact
        except TabulationError as error:
            reason = str(error)
        except (AttributeError, TypeError):  # it did more with a draw than a proxy allows
            pass
        rounds = zip(answers, self._all(self._call), self._all(self._call), strict=True)
        usual = [b if np.array_equal(b, c) else a for a, b, c in rounds]
        if len(changed := self._changed(usual)) > _MOST_CHANGES:
            raise self._inconsistent(changed[0])
        warn_user(
            "The policy draws random numbers, and the probabilities of its actions cannot be "
            f"found. {reason} It is judged by its usual action in each state, which is wrong if "
            "it ever explores. Let it return its probabilities, or pass planners.Greedy(q, "
            "epsilon=...) or planners.Softmax(logits)."
        )
        return usual

    def _rows(self, draws: bool, states: list[int]) -> Floats:
        """The probabilities of the actions in some states."""
        with enumerating(self.function) if draws else nullcontext() as outcomes:
            answers = [self._mixture(outcomes, s) if outcomes else self._call(s) for s in states]
        A = self.mdp.n_actions
        return TabularPolicy(stacked(answers, A)).probabilities(A)

    def _mixture(self, outcomes: Outcomes, state: int) -> Answer:
        probabilities, results = zip(*outcomes(self.observe(state)), strict=True)
        answers = [self._answer(given, state) for given in results]
        if len(answers) == 1:
            return answers[0]
        table = TabularPolicy(stacked(answers, self.mdp.n_actions))
        return np.array(probabilities) @ table.probabilities(self.mdp.n_actions)

    def _all(self, call: Callable[[int], Answer]) -> list[Answer]:
        answers = []
        for state, terminal in enumerate(self.terminal.tolist()):
            try:
                answers.append(call(state))
            except Exception as error:
                if not terminal:
                    error.add_note(f"The policy was called on {self._label(state)}.")
                    if is_module(self.function):
                        error.add_note("For a network, pass planners.Greedy or planners.Softmax.")
                    raise
                answers.append(0)  # no agent acts there, so it need not know how
        return answers

    def _call(self, state: int) -> Answer:
        return self._answer(self.function(self.observe(state)), state)

    def _answer(self, given: object, state: int) -> Answer:
        problem, read = self.problem, _read(given, self.problem)
        if read is None and self.agent is not None and isinstance(given, tuple) and len(given) == 2:
            if given[1] is not None:
                raise recurrent(self.agent)
            given, read = given[0], _read(given[0], problem)
        if read is None:
            own = "" if problem.actions.are_indices else f"an action of {problem.actions.space}"
            error = bad_answer(given, self._label(state), self.mdp.n_actions, own)
            raise ValueError(f"{error} {BY_NAME}") if actions_of(self.mdp).has(given) else error
        if isinstance(read, int) and not (isinstance(given, str) or self.terminal[state]):
            self.integers.add(read)
        return read

    def _changed(self, answers: list[Answer]) -> list[int]:
        """The states in which a repeated call gets another answer."""
        n_live = len(self.live)
        spread = np.linspace(0, n_live, _CALLED_AGAIN if n_live else 0, endpoint=False)
        return self._differing(self.live[spread.astype(np.intp)].tolist(), answers)

    def _changed_by_order(self, answers: list[Answer]) -> list[int]:
        """The states that get another answer after other calls, as from a memory."""
        some = self.live[:: 1 + len(self.live) // _CALLED_IN_OTHER_ORDERS]
        states = [*some[::-1].tolist(), *np.random.default_rng(0).permutation(some).tolist()]
        return self._differing(states, answers)

    def _differing(self, states: list[int], answers: list[Answer]) -> list[int]:
        return [s for s in states if not np.array_equal(self._call(s), answers[s])]

    def _inconsistent(self, state: int) -> ValueError:
        return ValueError(
            f"The policy gave two different answers for {self._label(state)}, so one draw would "
            f"stand for all. Let it return its {self.mdp.n_actions} probabilities. If it has a "
            "memory, move that into a wrapper which adds it to the observation."
        )

    def _label(self, state: int) -> str:
        return f"state {state_text(self.mdp, self.problem.observations, state, repr)}"
