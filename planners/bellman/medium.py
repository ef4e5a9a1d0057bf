"""The Bellman operator of a sparse model that SciPy may solve before Numba would have loaded."""

from dataclasses import fields
from functools import cached_property, reduce

import numpy as np

from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman.numpy_backend import SparseOperator
from planners.bellman.operator import BellmanOperator, GreedyStep
from planners.bellman.shortcuts import Shortcuts, shortcuts_of
from planners.linalg.rounding import TINY, size_of
from planners.linalg.system import System
from planners.linalg.uncompiled import UncompiledSystem

_FEW_ACTIONS = 16
_BACKUPS = 12  # they take about as long as the rest of a round, on grids of 10,000 states


class MediumOperator(SparseOperator):
    """Backups and rough solves run on SciPy. Any other solve goes to the compiled operator."""

    def improve(
        self,
        values: Floats,
        current: Indices | None = None,
        slack: float = 0.0,
        *,
        after: GreedyStep | None = None,
    ) -> GreedyStep:
        if after is None or current is not None or slack or self.reward_error is not None:
            return super().improve(values, current, slack)
        best = self.best(q := self.q(values))
        margin = 4 * self.rounding * (np.abs(best) + 3 * size_of(values)) + 4 * TINY
        return self._improve_among(~(q < (best - margin)[self.owner]), values)

    def best(self, scores: Array) -> Array:
        if not 1 < (width := self._width) <= _FEW_ACTIONS:
            return super().best(scores)
        return reduce(np.maximum, scores.reshape(-1, width).T)  # NumPy reduces short rows slowly

    def greedy(self, values: Floats) -> tuple[Floats, Indices]:
        if not self._width:
            return super().greedy(values)
        best = self.best(q := self.q(values))
        least = best - self.rounding * np.abs(best)
        return best, (q.reshape(len(best), -1) >= least[:, None]).argmax(1)

    def system(self, absorbing: Mask | None = None, *, direct: bool = False) -> System:
        return _compiled(self).system(absorbing, direct=direct)

    @cached_property
    def _width(self) -> int:
        return super()._width


@shortcuts_of.register(MediumOperator)
class _MediumShortcuts(Shortcuts):
    operator: MediumOperator

    def choose(self, values: Floats, after: GreedyStep | None = None) -> GreedyStep:
        operator = self.operator
        if not operator._width:
            return operator.improve(values)
        q = operator.q(values) if values.any() else operator.r
        policy = q.reshape(len(values), -1).argmax(1)
        advantage, unproven = q[operator.rows(policy)] - values, np.zeros(len(values), dtype=bool)
        return GreedyStep(policy, advantage, size_of(advantage), 0.0, values, unproven)

    def relax(self, values: Floats) -> Floats:
        """Plain backups, as Gauss–Seidel sweeps cannot be vectorised."""
        for _ in range(_BACKUPS):
            values = self.operator.backup(values)
        return values

    def fallback(self) -> BellmanOperator:
        return _compiled(self.operator)

    def correction_system(self) -> System:
        return UncompiledSystem(self.operator)

    @property
    def solves_cheaply(self) -> bool:
        return self.operator.P.nnz == self.operator.n_states


def _compiled(operator: MediumOperator) -> BellmanOperator:
    from planners.bellman.numba_backend.operator import CompiledOperator

    return CompiledOperator(
        **{each.name: getattr(operator, each.name) for each in fields(operator)}
    )
