"""The table of a search that the time has ended."""

from dataclasses import replace

import numpy as np

from mdp_envs.execution.run import NEVER
from mdp_envs.internal.messages import warn_user
from mdp_envs.tabulation.chain import CONTINUES, TRUNCATED
from mdp_envs.tabulation.limits import too_many_states
from mdp_envs.tabulation.search import Search
from mdp_envs.tabulation.table import Table
from mdp_envs.tabulation.variables import Variables

_MOST_UNROLLED = 5_000_000


def finite_table(search: Search, table: Table, max_states: int | None) -> tuple[Table, int]:
    """The least table in which every state that is entered is also left, and its time limit.

    Where the time ended the search, the variables that made the states differ are dropped if they
    changed nothing in any episode. Otherwise the time is part of the state.
    """
    states, limit, ending = search.states, search.program.time_limit, table.laws.ending
    depth, left = np.array(states.depth)[np.array(states.snapshot)], table.left
    layered = states.layered and table.is_layered(depth)
    truncates, last = table.in_any_outcome(ending == TRUNCATED), left & (depth == depth[left].max())
    timed = layered and truncates.any() and not (truncates & ~last).any()
    timed = timed and not (table.in_any_outcome(ending == CONTINUES) & last).any()
    if timed:
        limit = min(limit, int(depth[left].max()) + 1)
    if timed or search.cut:
        going = np.where((ending == TRUNCATED) & timed, CONTINUES, ending)
        endless, variables = (
            replace(table, laws=table.laws._replace(ending=going)),
            Variables(states),
        )
        ranked = variables.ranked
        for count in sorted({len(ranked), *range(1, min(len(ranked), 4))}):
            labels = variables.without(ranked[:count])
            if endless.agrees_on(labels) and (merged := endless.merged(labels)):
                return merged.minimised(None), limit
    if not search.cut:
        return table.minimised(depth if layered else None), limit
    assert limit < NEVER
    unrolled = table.unrolled(limit, max_states or _MOST_UNROLLED)
    if unrolled is None:
        raise too_many_states(search, max_states or _MOST_UNROLLED)
    if not search.outgrew_space:
        warn_user(
            f"{search.program.stack.name} has a finite model only up to its time limit, as "
            f"{ranked[0].field.label} keeps changing. So the model's episodes end after {limit:,} "
            "steps, under a discount too, and the time is part of its state."
        )
    return unrolled, limit
