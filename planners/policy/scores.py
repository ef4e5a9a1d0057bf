"""Agents that choose by a score for each action: `Greedy` and `Softmax`."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.scalars import a_kind, read_real
from mdp_envs.internal.types import Array, Floats, Indices, Mask, Space
from mdp_envs.mdp.access import states_of
from planners.model_order import is_in_model_order
from planners.policy import ambiguity
from planners.policy.arrays import by_observation, is_array
from planners.policy.batches import (
    as_floats,
    call_in_batches,
    in_order_of,
    map_parts,
    rows_interact,
    side_by_side,
)
from planners.policy.dicts import look_up
from planners.policy.functions import recurrent
from planners.policy.live_state import watching_live_state
from planners.policy.names import ActionReader
from planners.policy.networks import is_module
from planners.policy.protocols import ObservationFunction, ScoresLike
from planners.policy.side_effects import watching
from planners.policy.snapshot import AgentSnapshot, Request
from planners.problem import Problem

if TYPE_CHECKING:
    from torch import Tensor
    from torch.nn import Module

Scores = Floats
# What a function raises for a batch of a type or a shape that it does not expect.
_MISFITS = AttributeError, IndexError, RuntimeError, TypeError, ValueError


@dataclass(frozen=True, eq=False, repr=False)
class Greedy:
    """The agent that takes the first best action of ``q``, or with probability ``epsilon`` any.

    It keeps no copy of ``q``, so it follows a table or a network that goes on learning.

    Parameters
    ----------
    q : array, dict, function or torch module
        An array is indexed by the observation and then the action. A dict maps observations to
        rows. A function gets a batch of observations as NumPy arrays, and a module as tensors;
        both return one row per observation. A row has one number per action.
    epsilon : float
        The probability of a uniform choice among all actions, the best included.

    Examples
    --------
    >>> import planners
    >>> q = planners.solve("Queue-v0", gamma=0.99).q
    >>> round(planners.compare("Queue-v0", Greedy(q), gamma=0.99).score, 6)
    1.0
    """

    q: ScoresLike
    _: KW_ONLY
    epsilon: float = 0

    def __post_init__(self) -> None:
        _check_kind(self.q, "q")
        if not 0 <= read_real(self.epsilon, "epsilon", "Give a number from 0 to 1.") <= 1:
            raise ValueError(f"epsilon is {self.epsilon}. Give a probability from 0 to 1.")

    def __repr__(self) -> str:
        return f"Greedy(epsilon={self.epsilon:g})" if self.epsilon else "Greedy"


@dataclass(frozen=True, eq=False, repr=False)
class Softmax:
    """The agent whose probabilities are proportional to ``exp(logits / temperature)``.

    Parameters
    ----------
    logits : array, dict, function or torch module
        In any form that `Greedy` takes. An action with ``-inf`` is never taken.
    temperature : float
        Above 0. The lower it is, the nearer the agent is to greedy.
    """

    logits: ScoresLike
    _: KW_ONLY
    temperature: float = 1

    def __post_init__(self) -> None:
        _check_kind(self.logits, "logits")
        if not 0 < read_real(self.temperature, "temperature", "Give a number above 0.") < np.inf:
            raise ValueError(
                f"temperature is {self.temperature}. Give a finite number above 0, or use Greedy."
            )

    def __repr__(self) -> str:
        return "Softmax" if self.temperature == 1 else f"Softmax(temperature={self.temperature:g})"


def read_greedy(agent: Greedy, request: Request) -> AgentSnapshot:
    """Its policy, with its Q-values unless they are in other units than the problem's."""
    q = _scores(agent.q, request.problem, "q")
    table = epsilon_greedy(q, agent.epsilon) if agent.epsilon else q.argmax(axis=1)
    if request.problem.rewards_normalised:
        note = "No Q-value error: the environment normalises its rewards, which changes the units."
        return request.snapshot(table, repr(agent), notes=(note,))
    return request.snapshot(table, repr(agent), q=q)


def read_softmax(agent: Softmax, request: Request) -> AgentSnapshot:
    """Its probabilities."""
    logits = _scores(agent.logits, request.problem, "logits")
    if callable(agent.logits) and _are_probabilities(logits):
        warn_user(
            "logits returns probabilities, so the softmax is taken twice. Leave out the network's "
            "own softmax, or return the logarithms."
        )
    top = logits.max(axis=1, keepdims=True)
    _refuse(np.isinf(top).ravel(), request.problem, "logits has no finite maximum")
    with np.errstate(all="ignore"):  # a terminal state may have no finite logit
        weights = np.exp((logits - top) / agent.temperature)
        return request.snapshot(weights / weights.sum(axis=1, keepdims=True), repr(agent))


def epsilon_greedy(q: Scores, epsilon: float) -> Scores:
    """The probabilities of the first best action, mixed with uniform choice."""
    table = np.full(q.shape, float(epsilon) / q.shape[1])
    table[np.arange(len(q)), q.argmax(axis=1)] += 1 - float(epsilon)
    return table


def _are_probabilities(scores: Scores) -> bool:
    """Whether each row is a distribution, and some are neither uniform nor certain."""
    mixed = (scores > 0) & (scores < scores.max(axis=1, keepdims=True))
    return bool(scores.min() >= 0 and mixed.any() and np.allclose(scores.sum(axis=1), 1))


def _check_kind(scores: object, argument: str) -> None:
    usable = is_array(scores) or isinstance(scores, Mapping) or callable(scores)
    if not usable or isinstance(scores, type):
        raise TypeError(
            f"{argument} is {a_kind(scores)}. Give an array, a dict from observations to rows, or "
            "a function or torch module of a batch of observations."
        )


def _scores(given: Any, problem: Problem, argument: str) -> Scores:
    """One row per observed state."""
    if is_array(given):
        scores = _from_array(given, problem, argument)
    elif isinstance(given, Mapping):
        row = partial(ActionReader(problem).row, absent=-np.inf)
        scores = np.array(look_up(given, problem, row, np.zeros(problem.mdp.n_actions)))
    else:
        scores = _from_function(given, problem, argument)
    _refuse(np.isnan(scores.max(axis=1)), problem, f"{argument} is NaN")
    return scores


def _refuse(bad: Mask, problem: Problem, fault: str) -> None:
    if (states := np.flatnonzero(bad & ~problem.mdp.terminal[: len(bad)])).size:
        raise ValueError(
            f"{fault} in {states_of(problem.mdp).listing(states)}. If training has diverged, use "
            "an earlier checkpoint."
        )


def _from_array(given: Any, problem: Problem, argument: str) -> Scores:
    observations, mdp, actions = problem.observations, problem.mdp, problem.actions.space
    labelled = ambiguity.check_labels(given, problem)
    if isinstance(given, np.ma.MaskedArray):  # whose argmax passes over the masked actions
        given = np.where(np.ma.getmaskarray(given), -np.inf, given.data)
    table = as_floats(given.toarray() if hasattr(given, "toarray") else given)
    shape, A = table.shape, mdp.n_actions
    if actions.shape:  # actions of several parts may have one axis per part
        parts = tuple(np.ravel(getattr(actions, "nvec", np.full(actions.shape, 2))).tolist())
        if shape[-len(parts) :] == parts and shape[-1] != A:
            table = table.reshape(*shape[: -len(parts)], A)
    own = is_in_model_order(given)
    if not own:
        ambiguity.warn_of_action_order(problem)
    if table.shape[-1:] == (A,):
        rows = (
            None
            if observations.are_indices
            else by_observation(table, observations, table.ndim - 1)
        )
        if rows is not None:
            if own and not np.array_equal(rows, table[: len(observations)]):
                warn_user(
                    f"{argument} is a result's own table, with one row per state, but here it is "
                    "indexed by the observation. To judge the result's policy, pass the result."
                )
            return rows
        if table.shape[:-1] in ((mdp.n_states,), (len(observations),)):
            # A table that was learnt in an environment has that environment's order.
            if not (own or labelled or (observations.are_indices and problem.from_environment)):
                ambiguity.warn_of_state_order(problem, len(table))
            return table[: len(observations)]
    raise ValueError(
        f"{argument} has shape {shape}, but must be indexed by an observation from "
        f"{observations.space} and then one of {A} actions. If observations are not its indices, "
        "give a dict or a function of a batch of observations."
    )


def _from_function(function: Callable[[Any], Any], problem: Problem, argument: str) -> Scores:
    observations, A, example = problem.observations, problem.mdp.n_actions, problem.observations[0]
    forms: list[ObservationFunction] = [] if is_module(function) else [lambda batch: batch]
    if is_module(owner := getattr(function, "__self__", function)):  # a method may take tensors
        forms += _tensor_forms(owner, observations.space)
    if not problem.from_environment:  # or else it has learnt the environment's own numbers
        ambiguity.warn_of_state_indices(problem)
        ambiguity.warn_of_action_order(problem)

    def rows(batch: object, n: int) -> Scores:
        answer = function(batch)
        answer = getattr(answer, "logits", answer)  # as torch's Categorical has
        if isinstance(answer, tuple | dict):
            raise ValueError(
                f"{argument} returned {a_kind(answer)}. Give a function that returns only the "
                "scores of the actions, such as lambda batch: net(torch.as_tensor(batch))[0]."
            )
        scores = as_floats(answer)
        if scores.shape not in ((n, A), (A,) if n == 1 else (n, A)):
            raise ValueError(
                f"{argument} returned shape {scores.shape} for a batch of {n:,} observations, but "
                f"must return {(n, A)}: one row per observation, with one number per action."
            )
        return scores.reshape(n, A)

    def call(batch: object, states: Indices) -> Scores:
        errors, batch = [], in_order_of(example, batch)
        for form in forms:
            try:
                return rows(form(batch), len(states))
            except _MISFITS as error:
                errors.append(error)
        kind = "tensors" if is_module(function) else "NumPy arrays"
        clearest = next((each for each in errors if "dtype" not in str(each)), errors[0])
        clearest.add_note(
            f"{argument} was given a batch of observations from {observations.space}, as {kind}. "
            "If it was trained on others, pass the environment with its wrappers."
        )
        raise clearest

    with watching(function) as drew:
        with watching_live_state(function, problem):
            scores = call_in_batches(observations, call)
        if drew():
            warn_user(
                f"{argument} draws random numbers, so one draw stands for all. Turn its noise off."
            )
            return scores
        alone = None
        # A failure on a batch of one is ignored, unless the scores are square: it is then the only
        # sign that they are transposed.
        with suppress(*() if len(observations) == A else _MISFITS):
            if rows_interact(observations, call, scores):
                alone = call_in_batches(observations, call, most=1)
        if alone is not None and rows_interact(
            observations, call, alone
        ):  # the same call gave two results
            raise recurrent(function)
    return scores if alone is None else alone


def _tensor_forms(module: "Module", space: Space) -> Iterator[ObservationFunction]:
    """The usual ways to hand a batch to a module, in the order in which they are tried.

    They hold the same numbers. An embedding takes only integers, and a linear layer only floats.
    """
    torch = sys.modules["torch"]
    like = next((each for each in module.parameters() if each.is_floating_point()), torch.zeros(()))

    def floats(part: Array) -> "Tensor":
        return torch.tensor(part, dtype=like.dtype, device=like.device)

    def own(part: Array) -> "Tensor":
        if part.dtype.kind not in "iu":
            return floats(part)
        return torch.tensor(part, dtype=torch.int64, device=like.device)

    numbers = isinstance(space, spaces.Box | spaces.MultiBinary)
    for convert in (floats, own) if numbers else (own, floats):
        yield partial(map_parts, convert)
    if isinstance(space, spaces.Discrete | spaces.Tuple):
        yield lambda batch: floats(side_by_side(batch))
        yield lambda batch: own(side_by_side(batch))
