"""A model that holds stages in the place of a table."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Floats, Mask
from mdp_envs.mdp.model import MDP
from mdp_envs.mdp.stages.chain import Stages
from mdp_envs.mdp.stages.table import multiplied

_BYTES_PER_TRANSITION = 60  # while the table is made


class StagedMDP(MDP):
    """An `MDP` whose table is made only on demand.

    ``feasible`` has the C rows of ``stages.cell``, or is None if every action is.
    """

    def __init__(
        self, stages: Stages, initial: Floats, feasible: Mask | None, states: Names, actions: Names
    ) -> None:
        self._stages, self._initial, self._feasible_rows = stages, initial, feasible
        self._states, self._actions, self._added_end = states, actions, states.has_end
        self._terminal = stages.row < 0

    @cached_property
    def _r(self) -> Floats:  # type: ignore[override]
        rewards, row = self._stages.mean_rewards, self._stages.row
        if len(row) == len(rewards) and np.array_equal(row, np.arange(len(row))):
            return rewards
        rewards = rewards[row]
        rewards[self._terminal] = 0
        return rewards

    @cached_property
    def _feasible(self) -> Mask:  # type: ignore[override]
        if self._feasible_rows is None:
            return np.broadcast_to(True, (self.n_states, self.n_actions))
        return self._feasible_rows[self._stages.row] | self._terminal[:, None]

    @cached_property
    def _table(self) -> tuple[sp.csr_array, Floats]:
        count = self._stages.n_transitions
        what = f"The table of this model, with about {count:.2g} transitions,"
        require_memory(_BYTES_PER_TRANSITION * count, what, "The planners do not need it.")
        return multiplied(self._stages, np.arange(self.n_states * self.n_actions))

    @property
    def _stored(self) -> sp.csr_array:  # type: ignore[override]
        return self._table[0]

    @property
    def _transition_rewards(self) -> Floats:  # type: ignore[override]
        return self._table[1]
