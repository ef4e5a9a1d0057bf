"""From a table of outcomes to an `MDP`, its observations, and the environment that plays them."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import gymnasium as gym
import numpy as np

from mdp_envs.env import TabularEnv
from mdp_envs.execution.state.fields import Role
from mdp_envs.internal.names import Names
from mdp_envs.internal.rows import distinct_rows
from mdp_envs.internal.types import Floats, Integers, Mask, Space
from mdp_envs.mdp import MDP
from mdp_envs.mdp.access import mark_order_discovered
from mdp_envs.mdp.outcomes import OutcomeTable
from mdp_envs.observations import IndexObservations, ListedObservations, Observations
from mdp_envs.tabulation.chain import CONTINUES, TRUNCATED
from mdp_envs.tabulation.search import Search
from mdp_envs.tabulation.table import Table
from mdp_envs.tabulation.variables import Variables

_LARGEST_INDEX = 2**20  # a larger Discrete space, of which few values occur, is not made whole
_MOST_REWARDS = 2**26  # a model with more transitions has one reward for each state and action
_WIDEST_NAME = 64  # numbers in an observation; wider ones do not name their states


def environment_of(table: Table, search: Search, render_mode: str | None) -> TabularEnv:
    """The environment of a table in which no two states are alike.

    Where the observations are ``Discrete`` and tell the state, each is its state's index. A value
    that never occurs is then a terminal state, and an added end state takes the episodes that end
    on a value which others play on from. Otherwise each last observation has a terminal state.
    """
    observed, space = search.program.observed, search.program.observed.space
    laws, ends = table.laws, table.laws.ending != CONTINUES
    last = np.unique(laws.seen[ends])
    of_last = np.zeros(len(observed), np.int64)
    indices = _indices(table, search, last)
    if indices is None:
        place = np.arange(table.size)
        of_last[last] = table.size + np.arange(len(last))
        S = table.size + len(last)
        distinct, kinds = _in_order_met(np.concatenate([table.shown, last]))
        listed = ListedObservations(space, map(observed.__getitem__, distinct))
    else:
        n, first = int(space.n), int(space.start)  # type: ignore[attr-defined]
        place, played_on = indices[table.shown], np.isin(last, table.shown)
        of_last[last] = np.where(played_on, n, indices[last])
        S = n + 1 if played_on.any() else n
        kinds = np.concatenate([np.arange(n), indices[last[played_on][:1]]])
    terminal = np.ones(S, bool)
    terminal[place] = False
    observations: Observations
    if indices is not None and n == S and not first:
        observations = IndexObservations(n)
    elif indices is not None:
        observations = ListedObservations(space, (first + kinds).tolist(), terminal)
    else:
        observations = listed._taken(kinds, terminal)
    if indices is None:
        names = Names("state", S, _names(listed, kinds, terminal))
    else:
        names = Names("state", n, None).with_end() if n < S else Names("state", n, None)

    A = len(search.program.actions)
    law = np.full((S, A), len(laws.cuts) - 1)  # one more law, which is empty
    law[place] = np.where(table.law < 0, len(laws.cuts) - 1, table.law)
    targets = np.where(ends, of_last[laws.seen], place[laws.target])
    columns = {"reward": laws.reward}
    if laws.variance.any():
        columns["variance"] = laws.variance
    if (truncated := laws.ending == TRUNCATED).any():
        columns["truncated"] = truncated
    if indices is not None and played_on.sum() > 1:  # the added end can show only one of these
        columns["last_observed"] = np.where(targets == n, indices[laws.seen], -1)
    outcomes = OutcomeTable.of(len(laws.cuts), laws.owners, targets, laws.probability, **columns)
    initial = np.zeros(S)
    initial[place] = table.starts[0]
    mdp = _model(outcomes, law, search.program.means, initial, terminal, names)
    if indices is None:
        mark_order_discovered(mdp)

    keywords: dict[str, Any] = {"observation": observations, "action_space": search.program.actions}
    keywords["render_mode"] = render_mode if render_mode in ("ansi", "rgb_array") else None
    if search.program.stack.action_masks is not None:
        masks = np.ones((S, A), bool)
        found = search.program.masks
        shown_masks = [np.ravel(found[number]) for number in range(len(found))]
        masks[place] = search.program.actions.joint_masks(shown_masks)[table.mask]
        keywords["masks"] = masks
    env = TabularEnv(mdp, **keywords)
    fields = search.program.fields.known.items()
    # Copies of an environment that differ only in these attributes pose the same problem.
    env._records = frozenset(  # type: ignore[attr-defined]
        (owner.__qualname__, name)
        for (owner, name), field in fields
        if isinstance(owner, type) and field.substituted and field.role is Role.DEAD
    )
    varying = {each.field for each in Variables(search.states).ranked if each.count > 1}
    env._varying = env._records | {  # type: ignore[attr-defined]
        (owner.__qualname__, name)
        for (owner, name), field in fields
        if isinstance(owner, type) and field in varying
    }
    if isinstance(space, gym.spaces.Discrete):  # its integer type too
        env.observation_space = gym.spaces.Discrete(space.n, start=space.start)
        env.observation_space.dtype = space.dtype
    return env


def _indices(table: Table, search: Search, last: Integers) -> Integers | None:
    """The index that each observation is, if the states can be numbered by their observations."""
    observed, space = search.program.observed, search.program.observed.space
    if not isinstance(space, gym.spaces.Discrete) or len(np.unique(table.shown)) < table.size:
        return None
    values = np.array([np.asarray(observed[k], float).item() for k in range(len(observed))])
    values -= space.start
    used = values[[*table.shown, *last]]
    fits = ((used >= 0) & (used < space.n) & (used % 1 == 0)).all()
    return (
        values.astype(np.int64) if fits and space.n <= max(_LARGEST_INDEX, 4 * table.size) else None
    )


def _in_order_met(numbers: Integers) -> tuple[list[int], Integers]:
    """The distinct numbers in the order of their first places, and the position of each there."""
    first, kinds = distinct_rows([numbers], len(numbers))
    return numbers[np.sort(first)].tolist(), np.argsort(np.argsort(first))[kinds]


def _names(observations: Observations, kinds: Integers, terminal: Mask) -> list[Hashable] | None:
    """Each state's observation, and a count where states share one."""
    space = observations.space
    if _width(space) > _WIDEST_NAME:
        return None
    keys = [observations.key(state) for state in range(len(observations))]
    seen: Counter[Hashable] = Counter()
    names: list[Hashable] = []
    for key, ended in zip(map(keys.__getitem__, kinds.tolist()), terminal.tolist(), strict=True):
        seen[key] += 1
        names.append(key if seen[key] == 1 else (key, "end" if ended else seen[key]))
    return names if len(set(names)) == len(names) else None


def _width(space: Space) -> int:
    if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        return sum(map(_width, space.values() if isinstance(space, gym.spaces.Dict) else space))
    return int(np.prod(space.shape or ())) if space.shape is not None else 1


def _model(
    outcomes: OutcomeTable,
    law: Integers,
    means: bool,
    initial: Floats,
    terminal: Mask,
    names: Names,
) -> MDP:
    """The model in which the state s and the action a have the row ``law[s, a]`` of ``outcomes``.

    ``means`` says that the search has merged outcomes that differ only in their rewards.
    """
    masses, rewards = outcomes.merged(len(law))
    P = masses[law.ravel()]
    if P.nnz <= _MOST_REWARDS:
        r = rewards[law.ravel()]
    else:
        r = (masses * rewards).sum(axis=1)[law]
        outcomes, means = outcomes.without_rewards(), True
    del masses, rewards
    feasible = (np.diff(P.indptr) > 0).reshape(law.shape)
    keywords: dict[str, Any] = {"terminal": terminal, "feasible": feasible, "state_names": names}
    mdp = MDP(P, r, initial=initial, **keywords)
    mdp._keep_outcomes(outcomes.of_rows(law.ravel()), means)
    return mdp
