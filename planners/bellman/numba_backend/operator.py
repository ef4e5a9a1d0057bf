"""The Bellman operator of a large sparse model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from mdp_envs.internal.jit import Csr, given, given_csr
from mdp_envs.internal.threads import in_parallel
from mdp_envs.internal.types import Floats, Indices, Mask
from planners.bellman.numba_backend import backups, band_sweep, certain, improvement, rows
from planners.bellman.numpy_backend import SparseOperator
from planners.bellman.operator import GreedyStep
from planners.linalg.adaptive import AdaptiveSystem
from planners.linalg.corrections import CorrectionSystem
from planners.linalg.rounding import TINY, size_of
from planners.linalg.system import System

_FEWEST_SKIPPED = 16  # entries per state; with fewer, testing a row costs as much as summing it
_FEWEST_ACTIONS = 5
_WIDEST_BAND = 12  # in a wider random band, eliminating every action costs more than it saves
_MOST_RENUMBERED = 24  # actions; with more, copying their rows costs more than the chains gain
_SAMPLED_MOVES = 1000
_SCATTERED = 0.1  # most moves jumping this share of the states means that the order is arbitrary


class CompiledOperator(SparseOperator):
    """``P`` is a CSR matrix, and every pass over it is a kernel."""

    def expect(self, values: Floats) -> Floats:
        out = np.empty(len(self.r))
        in_parallel(backups.expect, len(out), self.P.nnz, self._csr, given(values), out)
        return out

    def backup(self, values: Floats) -> Floats:
        return self.greedy(values)[0]

    def greedy(self, values: Floats) -> tuple[Floats, Indices]:
        out, policy = np.empty(self.n_states), np.empty(self.n_states, dtype=np.intp)
        self._each_state(backups.greedy, *self._model, self.rounding, given(values), out, policy)
        return out, policy

    def sweep(self, values: Floats) -> Floats:
        values, policy = values.copy(), np.empty(self.n_states, dtype=np.intp)
        backups.greedy(0, self.n_states, *self._model, 0.0, given(values), values, policy)
        return values

    def relax(self, values: Floats) -> Floats:
        values = values.copy()
        for backward in (True, False):
            if self._certain and self.gamma < 1:
                certain.relax(self._csr[1], *self._model[1:], backward, values)
            else:
                backups.relax(*self._model, backward, values)
        return values

    def eliminate(self, values: Floats, backward: bool) -> Floats | None:
        down, up = self._bandwidths
        if down + up > _WIDEST_BAND:
            return None
        sign, onward, behind = (1, down, up) if backward else (-1, up, down)
        n, work = self.n_states, np.empty(down + up + 1)
        band, exits, out = np.empty((n, onward)), np.empty(n), np.empty(n)
        band_sweep.eliminate(*self._model, given(values), sign, behind, band, exits, work, out)
        return out

    @property
    def solves_cheaply(self) -> bool:
        return not self._scattered

    def choose(self, values: Floats, after: GreedyStep | None = None) -> GreedyStep:
        return self._choose(values, 0.0, after, skipping=True)

    def improve(
        self,
        values: Floats,
        current: Indices | None = None,
        slack: float = 0.0,
        *,
        after: GreedyStep | None = None,
    ) -> GreedyStep:
        n = self.n_states
        if self.is_chain or self.reward_error is not None:
            leaders, clear, known = np.zeros(n, np.intp), np.zeros(n, bool), None
        else:
            if after is None or after.values is not values or after.clear is None or slack:
                after = self._choose(values, slack, after, skipping=after is not None)
            assert after.clear is not None
            leaders, clear, known = after.policy, after.clear, after.elimination
        policy = np.zeros(n, np.intp) if current is None else current.astype(np.intp)
        reward_error = given(np.empty(0) if self.reward_error is None else self.reward_error)
        model = *self._model, reward_error, self.transition_error, slack
        choice, advantage = (given(values), given(leaders), given(clear)), np.empty(n)
        parts = self._each_state(improvement.prove, *model, *choice, policy, advantage)
        residual, noise = map(max, zip(*parts, strict=True))
        return GreedyStep(policy, advantage, residual, noise, values, None, known)

    def propagate(self, term: Floats, shift: float, total: Floats) -> tuple[Floats, float, float]:
        out = np.empty(self.n_states)
        arguments = self._csr, self.gamma, given(term), shift, total, out
        lows, highs = zip(*self._each_state(backups.propagate, *arguments), strict=True)
        return out, min(lows), max(highs)

    def system(self, absorbing: Mask | None = None, *, direct: bool = False) -> System:
        return AdaptiveSystem(self, absorbing, direct)

    def correction_system(self) -> System:
        return CorrectionSystem(self)

    def renumbered(self) -> tuple[Self, Indices | None]:
        if len(self.r) > _MOST_RENUMBERED * self.n_states or not self._scattered:
            return self, None
        order = rows.breadth_first(self._csr, given(self.starts))
        widths = np.diff(self.starts)[order]
        starts = np.concatenate([[0], np.cumsum(widths)])
        moved = (self.starts[order] - starts[:-1]).repeat(widths) + np.arange(len(self.r))
        operator = self.select(moved, starts)
        rank = np.empty(self.n_states, dtype=self.P.indices.dtype)
        rank[order] = np.arange(self.n_states)
        parts = operator.P.data, rank.take(operator.P.indices), operator.P.indptr
        return replace(operator, P=sp.csr_array(parts, shape=self.P.shape)), order

    def _choose(
        self, values: Floats, slack: float, after: GreedyStep | None, skipping: bool
    ) -> GreedyStep:
        n, (P, *model) = self.n_states, self._model
        known = None if after is None else after.elimination
        fresh = known is None
        if known is None:
            skipping &= (
                not self._certain
                and self.P.nnz >= _FEWEST_SKIPPED * n
                and len(self.r) >= _FEWEST_ACTIONS * n
            )
            known = improvement.Elimination(np.empty(len(self.r) * skipping))
        known.move_to(values, self.gamma)
        policy = np.zeros(n, np.intp) if after is None else after.policy.copy()
        advantage, clear = np.empty(n), np.empty(n, bool)
        margins = 4 * self.rounding, 12 * self.rounding * known.scale + 4 * TINY + slack
        arguments = *model, *margins, given(values), policy, advantage, clear
        ceilings = known.ceilings, known.rise
        if self._certain:
            self._each_state(certain.choose, P[1], *arguments)
        elif not fresh and len(known.ceilings) and known.rules_out_most(self.starts):
            self._each_state(improvement.choose_skipping, P, *arguments, *ceilings, self._widest)
        else:
            if fresh and not values.any():  # P v is 0, so empty rows give the same result
                P = P[0], P[1], given(np.zeros(len(P[2]), P[2].dtype))
            self._each_state(improvement.choose, P, *arguments, *ceilings)
        return GreedyStep(policy, advantage, size_of(advantage), 0.0, values, clear, known)

    @cached_property
    def _scattered(self) -> bool:
        """Whether many transitions span a large share of the indices, to many different states."""
        if self._certain:  # certain moves are followed equally fast in any order
            return False
        entries = np.linspace(0, self.P.nnz - 1, _SAMPLED_MOVES).astype(self.P.indptr.dtype)
        sampled_rows = np.searchsorted(self.P.indptr, entries, side="right") - 1
        sources = np.searchsorted(self.starts, sampled_rows, side="right") - 1
        targets = self.P.indices[entries]
        far = np.abs(targets - sources) > _SCATTERED * self.n_states
        return len(np.unique(targets[far])) > 0.25 * min(_SAMPLED_MOVES, self.n_states)

    def _drift(self, values: Floats) -> tuple[Floats, Any]:
        drifts, spreads = np.empty(len(self.r)), np.empty(len(self.r))
        self._each_state(
            backups.drift, self._csr, given(self.starts), given(values), drifts, spreads
        )
        return drifts, spreads

    def _take(self, chosen: Indices) -> sp.csr_array:
        starts = np.empty(len(chosen) + 1, dtype=self.P.indptr.dtype)
        rows.row_starts(self._csr[2], given(chosen), starts)
        data, columns = np.empty(starts[-1]), np.empty(starts[-1], dtype=starts.dtype)
        arguments = self._csr, given(chosen), given(starts), data, columns
        in_parallel(rows.copy_rows, len(chosen), len(data), *arguments)
        return sp.csr_array((data, columns, starts), shape=(len(chosen), self.n_states))

    def _each_state(self, function: Any, *arguments: Any) -> list[Any]:
        return in_parallel(function, self.n_states, self.P.nnz, *arguments)

    @cached_property
    def _certain(self) -> bool:
        """Whether each row has one entry. Its exact probability is then 1."""
        return len(self.r) == self.P.nnz

    @cached_property
    def _lengths(self) -> Any:
        return 1 if self._certain else np.diff(self.P.indptr)

    @cached_property
    def _bandwidths(self) -> tuple[int, int]:
        return band_sweep.bandwidths(self._csr, given(self.starts), _WIDEST_BAND)

    @cached_property
    def _widest(self) -> int:
        """The most rows that any state has."""
        return int(np.diff(self.starts).max())

    @cached_property
    def _csr(self) -> Csr:
        return given_csr(self.P)

    @cached_property
    def _model(self) -> tuple[Csr, Floats, Indices, float]:
        return self._csr, given(self.r), given(self.starts), self.gamma
