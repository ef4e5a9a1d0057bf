"""Bellman operators on NumPy, LAPACK and SciPy, for small and for dense models."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from mdp_envs.internal.threads import by_blocks
from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.bellman import small
from planners.bellman.operator import BackwardPass, GreedyStep
from planners.bellman.shortcuts import Shortcuts, WarmStart, shortcuts_of
from planners.bellman.table import TableOperator
from planners.linalg.lu import DenseLU, SparseLU
from planners.linalg.rounding import EPS, size_of
from planners.linalg.system import System

_MOST_DIFFERENCES = 2**20  # a larger table is multiplied by BLAS, with no temporary of its size
_DENSE_LU_STATES = 150  # up to here LAPACK beats SuperLU's set-up cost, on the bundled models
_MOST_ALIVE = 0.2  # of the rows: copying more takes as long as a product with them all
_BATCH = 2**14  # action values that a backward pass collects before it chooses among them


class DenseOperator(TableOperator):
    """``P`` is an array."""

    P: Floats

    @cached_property
    def sparse(self) -> sp.csr_array:
        return sp.csr_array(self.P)

    @property
    def _lengths(self) -> int:
        return self.n_states

    def expect(self, values: Floats) -> Floats:
        if self.P.size <= _MOST_DIFFERENCES:
            return self.P @ values
        out, values = np.empty(len(self.r)), np.asarray(values, np.float64)
        by_blocks(lambda part: np.dot(self.P[part], values, out=out[part]), self.P.shape)
        return out

    def _take(self, rows: Indices) -> Floats:
        if len(rows) * self.n_states <= _MOST_DIFFERENCES or not self.P.flags.c_contiguous:
            return self.P[rows]
        out = np.empty((len(rows), self.n_states))
        by_blocks(lambda part: self.P.take(rows[part], 0, out[part], "clip"), out.shape)
        return out

    def _drift(self, values: Floats) -> tuple[Floats, float | Floats]:
        if self.P.size <= _MOST_DIFFERENCES and (width := self._width) > 1:
            P = self.P.reshape(len(values), width, -1)
            changes = (values - values[:, None])[:, :, None]
            return (P @ changes).ravel(), (P @ np.abs(changes)).ravel()
        if self.P.size <= _MOST_DIFFERENCES:
            terms = self.P * (values - values[self.owner, None])
            return terms.sum(axis=1), np.abs(terms).sum(axis=1)
        return super()._drift(values)

    def system(self, absorbing: Mask | None = None, *, direct: bool = False) -> System:
        return DenseLU(self.P, self.gamma, absorbing)

    def sweep(self, values: Floats) -> Floats:
        if not self.is_chain:
            return super().sweep(values)
        below, rest = self._triangles
        return lapack.dtrtrs(below, self.r + rest @ values, lower=True, unitdiag=True)[0]

    def first(self, allowed: Mask, current: Indices | None = None) -> Indices:
        if current is None and (width := self._width):
            return allowed.reshape(-1, width).argmax(1)
        return super().first(allowed, current)

    def backward_pass(self, values: Floats, policy: Array) -> BackwardPass:
        """As ``greedy`` at each step, but with the actions of many steps chosen in one call."""
        P, r, gamma, firsts = self.P, self.r, self.gamma, self.starts[:-1]
        if not self._width or 2 * len(r) > _BATCH:
            return super().backward_pass(values, policy)
        ahead, sizes, stride = values, [], _BATCH // len(r)
        for start in range(0, len(policy), stride):
            actions = policy[::-1][start : start + stride]
            qs, bests = np.empty((len(actions), len(r))), np.empty(actions.shape)
            for q, best in zip(qs, bests, strict=True):
                P.dot(values, q)
                if gamma != 1:
                    q *= gamma
                q += r
                ahead, values = values, np.maximum.reduceat(q, firsts, out=best)
            magnitudes = np.abs(bests)
            least = (bests - self.rounding * magnitudes)[:, :, None]
            actions[:] = (qs.reshape(*actions.shape, -1) >= least).argmax(2)
            sizes += np.maximum.reduce(magnitudes, 1).tolist()
        return BackwardPass(values, ahead.copy(), sizes)

    def with_transitions(self, P: sp.csr_array, **changes: Any) -> Self:
        return super().with_transitions(P.toarray(), **changes)

    @cached_property
    def _triangles(self) -> tuple[Floats, Floats]:
        return np.asfortranarray(-self.gamma * np.tril(self.P, -1)), self.gamma * np.triu(self.P)


class _FullPass(NamedTuple):
    """The advantage of every row at some values, with its error."""

    values: Floats
    advantage: Floats
    error: Floats


@shortcuts_of.register(DenseOperator)
class _DenseShortcuts(Shortcuts):
    operator: DenseOperator

    def warm_start(self) -> WarmStart:
        operator = self.operator
        if operator.P.shape[1] > _DENSE_LU_STATES or not (width := operator._width):
            return super().warm_start()
        start = small.policy_iteration(operator.P, operator.r, operator.gamma)
        provable = width > 1 and operator.reward_error is None and not operator.transition_error
        return start if provable else WarmStart(start.values, start.rounds)

    def choose(self, values: Floats, after: GreedyStep | None = None) -> GreedyStep:
        """On a large table, only the rows that the last full pass has not ruled out are summed."""
        operator = self.operator
        if operator.P.size <= _MOST_DIFFERENCES or operator.is_chain:
            return operator.improve(values)
        if after is not None and isinstance(last := after.elimination, _FullPass):
            change = values - last.values
            # The gap between two rows moves by at most the span of the change in the values.
            moved = np.ptp(change) + 8 * EPS * (size_of(change) + size_of(values))
            alive = operator.ties(last.advantage, 2 * last.error + moved * (0.5 + 2 * EPS))
            if len(values) <= np.count_nonzero(alive) < _MOST_ALIVE * len(alive) and moved < np.inf:
                return operator._improve_among(alive, values)._replace(elimination=last)
        full = _FullPass(values.copy(), *operator.advantages(values))
        return operator._greedy_for(values, full.advantage, full.error)._replace(elimination=full)


class SparseOperator(TableOperator):
    """``P`` is a CSR matrix."""

    P: sp.csr_array

    @property
    def sparse(self) -> sp.csr_array:
        return self.P

    @cached_property
    def _lengths(self) -> int | Indices:
        return np.diff(self.P.indptr)

    def _drift(self, values: Floats) -> tuple[Floats, float | Floats]:
        terms = self.P.data * (values[self.P.indices] - values[self.owner].repeat(self._lengths))
        firsts = self.P.indptr[:-1]
        return np.add.reduceat(terms, firsts), np.add.reduceat(np.abs(terms), firsts)

    def system(self, absorbing: Mask | None = None, *, direct: bool = False) -> System:
        def careful() -> System:
            return DenseLU(self._dense_chain.P, self.gamma, absorbing, careful=True)

        if self.n_states <= _DENSE_LU_STATES:
            return self._dense_chain.system(absorbing)
        return SparseLU(self.P, self.gamma, absorbing, careful)

    def sweep(self, values: Floats) -> Floats:
        return self._dense_chain.sweep(values) if self.is_chain else super().sweep(values)

    @cached_property
    def _dense_chain(self) -> DenseOperator:
        return DenseOperator(self.r, self.starts, self.gamma, P=self.P.toarray())
