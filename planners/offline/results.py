"""What `improve_from_log` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.resolver import Spelling
from mdp_envs.internal.types import Floats, Indices
from planners.objective import Objective
from planners.offline.columns import as_name
from planners.offline.incumbent import read_incumbent
from planners.offline.names import NamedPolicy, action_keys_of, keys_of
from planners.policy import PolicyLike
from planners.printing import aligned
from planners.problem import Problem
from planners.tabular_policy import TabularPolicy

_ROWS_SHOWN = 10
_HEADINGS = ("state", "from", "count", "to", "count", "probability", "est. advantage", "est. gain")


@dataclass(frozen=True, kw_only=True)
class Change:
    """A state in which the new policy differs from the incumbent.

    ``advantage`` and ``gain`` are estimates from the steps that chose the change, so they err
    upwards. `Improvement.gain` is corrected for that.

    Attributes
    ----------
    state, action, replaced_action
        As the log names them: the action that gains probability, and the one that loses the most.
    old_probability, probability : float
        Of ``action``, under the incumbent and under the new policy.
    count, replaced_count : int
        How often the log has each of the two actions in this state.
    advantage : float
        What one visit gains by the change, if the incumbent acts afterwards.
    gain : float
        The advantage times the new policy's discounted visits: this state's part in the gain.
    """

    state: Hashable
    action: Hashable
    replaced_action: Hashable
    old_probability: float
    probability: float
    count: int
    replaced_count: int
    advantage: float
    gain: float


class Changes(list[Change]):
    """A list of changes that prints as a short table."""

    def __repr__(self) -> str:
        if not self:
            return "No changes."
        rows = [_HEADINGS]
        rows += [
            (
                *(_text(each.state), _text(each.replaced_action), f"{each.replaced_count:,}"),
                *(_text(each.action), f"{each.count:,}"),
                f"{each.old_probability:.2f} -> {each.probability:.2f}",
                *(_number(each.advantage), _number(each.gain)),
            )
            for each in self[:_ROWS_SHOWN]
        ]
        lines = list(aligned(rows, "<<><>>>>"))
        if len(self) > _ROWS_SHOWN:
            lines.append(f"... and {len(self) - _ROWS_SHOWN:,} more")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Improvement:
    """A policy that was improved from a log. Every figure is an estimate, and none is proven.

    It is an agent: `compare` and `evaluate` match its states and actions to a problem's by
    observation, by name or by index. In a state that the log lacks it follows the incumbent, or if
    that was not given, takes any logged action with equal probability.

    Attributes
    ----------
    policy : array ``(S, A)``
        The probabilities of the new policy, in the order of the states and actions of ``model``.
        Where the log numbers those from 0, the numbers are the indices.
    changes : list of Change
        Each state in which it differs from the incumbent, by falling estimated gain.
    incumbent_value : float
        The incumbent's estimated value from the start of an episode.
    gain : float
        By how much the new policy's value is estimated to be higher.
    gain_interval : (float, float)
        An interval for the true gain of ``policy``, at the level ``confidence``. It is (0, 0) if a
        given incumbent is returned unchanged.
    model : MDP
        The estimated model. A pair that the log lacks is infeasible, and a state that it never
        leaves has the lowest value of any.
    objective : Objective
        What was improved.
    n_steps, n_episodes : int
        What the log has. ``n_episodes`` is None if it does not show its episodes.
    notes : tuple of str
        What in this log limits the result.
    """

    policy: Floats
    changes: Changes
    incumbent_value: float
    gain: float
    gain_interval: tuple[float, float]
    confidence: float
    model: MDP
    objective: Objective
    n_steps: int
    n_episodes: int | None
    notes: tuple[str, ...]
    _named: NamedPolicy
    _seen: Indices  # the rows of the states in which the log has an action
    _known: Indices  # those, and the rows that the given incumbent has
    _incumbent: PolicyLike | None  # kept only if it acts in states that no table lists
    _incumbent_is_estimated: bool

    def action_probabilities(self, state: object) -> dict[Hashable, float]:
        """The probability of each action that is taken in a state, both as the log names them."""
        name, named = as_name(state), self._named
        if name not in named.rows:
            named = self._elsewhere([name])
        row = named.probabilities[named.rows[name]]
        return {named.actions[a]: float(row[a]) for a in np.flatnonzero(row).tolist()}

    def predict(
        self,
        observation: object,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """Act like a Stable-Baselines3 model: return the action and None.

        ``observation`` is one state, or an array of several. The action is drawn, unless
        ``deterministic`` asks for the likeliest. ``state`` and ``episode_start`` are not used.
        """
        example = self._named.states[self._seen[0]]
        if isinstance(observation, np.ndarray | list) and np.ndim(observation) > np.ndim(example):
            actions = [self.predict(one, deterministic=deterministic)[0] for one in observation]
            return np.array(actions), None
        choices = self.action_probabilities(observation)
        policy, zero = TabularPolicy(np.array([[*choices.values()]])), np.zeros(1, dtype=np.intp)
        return list(choices)[policy.act(zero, zero, None if deterministic else self._rng)[0]], None

    def __repr__(self) -> str:
        low, high = self.gain_interval
        n = self.n_episodes
        episodes = f" in {n:,} {'episode' if n == 1 else 'episodes'}" if n else ""
        if not self.changes:
            verdict = "The log cannot tell that any change would be a gain, so none was made."
        elif low > 0:
            verdict = "The log supports these changes:"
        else:
            verdict = "The log cannot tell at this level whether these changes are a gain:"
        lines = [
            f"Improvement for {self.objective}, estimated from {self.n_steps:,} steps{episodes}",
            f"estimated value of the incumbent {_number(self.incumbent_value, 5)}",
            f"estimated gain {_number(self.gain)}, {100 * self.confidence:g}% interval "
            f"{_number(low)} to {_number(high)}",
            verdict,
            *(f"  {line}" for line in repr(self.changes).splitlines() if self.changes),
            *self.notes,
        ]
        return "\n".join(lines)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def _logged_actions(self) -> list[Hashable]:
        logged = self.model.feasible[self._seen].any(axis=0)
        return [self._named.actions[a] for a in np.flatnonzero(logged).tolist()]

    def _elsewhere(self, states: list[Hashable]) -> NamedPolicy:
        """The policy in states that ``policy`` has no row for."""
        actions = self._logged_actions
        if self._incumbent is not None:
            return read_incumbent(self._incumbent, states, actions)
        return NamedPolicy(states, actions, np.full((len(states), len(actions)), 1 / len(actions)))

    def _policy_for(self, problem: Problem) -> Floats:
        """The probabilities in each observed state of ``problem``, for `read_policy`."""
        if problem.mdp is self.model:
            return self.policy
        named = self._named
        keys = keys_of(problem, [named.states[s] for s in self._seen.tolist()]).keys
        live = list(compress(keys, ~problem.mdp.terminal))
        known = {named.states[s] for s in self._known.tolist()}
        parts = [(named, np.array([key in known for key in keys]))]
        if lacking := [key for key in dict.fromkeys(live) if key not in known]:
            parts.append((self._elsewhere(lacking), ~parts[0][1]))
            if self._incumbent is None and not self._incumbent_is_estimated:
                warn_user(
                    f"Neither the log nor incumbent has the state {lacking[0]!r:.100}, or "
                    f"{len(lacking) - 1:,} more of this problem. The policy acts at random there."
                )
        table = np.full((len(keys), problem.mdp.n_actions), 1 / problem.mdp.n_actions)
        for part, own in parts:
            rows = np.where(own, Spelling(part.states).indices(keys), -1)
            chosen = part.probabilities[rows[rows >= 0]]
            used = np.flatnonzero(chosen.any(axis=0))
            names = [part.actions[a] for a in used.tolist()]
            columns = action_keys_of(problem, names + self._logged_actions).indices(names)
            table[rows >= 0] = 0
            table[np.flatnonzero(rows >= 0)[:, None], columns] = chosen[:, used]
        return table


def _number(value: float, digits: int = 4) -> str:
    """A rounded estimate, with no exponent where it could be a sum of money."""
    text = f"{value:z.{digits}g}"
    return f"{float(text):,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else text


def _text(name: Hashable) -> str:
    """A name on one short line, with any control characters escaped."""
    text = str(name) if str(name).isprintable() else repr(name)
    return text if len(text) <= 40 else f"{text[:37]}..."
