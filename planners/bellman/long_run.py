"""Where a chain spends its time in the long run, and what it earns there."""

from dataclasses import replace

import numpy as np

from mdp_envs.internal.types import Floats, Mask
from planners.bellman import graph, mixing
from planners.bellman.evaluation import chain_values
from planners.bellman.table import TableOperator

_NEARLY_ONE = 1 - 1e-9  # a discount under which visits go mostly where they do in the long run
_SELDOM = 1e3  # an anchor is replaced by a state that is visited this many times as often
_MOST_ANCHORS = 8


def gain_and_bias(chain: TableOperator, *, direct: bool = False) -> tuple[Floats, Floats]:
    """The gain of each state, and the bias whose long-run mean is 0 in each recurrent class."""
    found = None if direct else mixing.gain_and_bias(chain)
    return found or LongRun(chain, direct=direct).gain_and_bias()


class LongRun:
    """Any chain, periodic or with many classes, cut at one *anchor* in each recurrent class.

    Every state reaches an anchor, so the equations with the anchors absorbing have one solution.
    """

    def __init__(self, chain: TableOperator, *, direct: bool = False) -> None:
        self._chain = chain
        labels = graph.recurrent_classes(chain.sparse)
        self._recurrent = labels >= 0
        self._classes = labels[self._recurrent]
        self._anchors = self._busiest(self._discounted_visits(direct))
        for _ in range(_MOST_ANCHORS):
            self._system = chain.system(self._anchors, direct=direct)
            # Stationary probabilities are in proportion to the visits between returns to an anchor.
            visits = self._system.solve(self._anchors @ chain.sparse, transposed=True)
            visits = np.where(self._anchors, 1, np.maximum(visits, 0))[self._recurrent]
            if visits.max() < _SELDOM:
                break
            self._anchors, anchors = self._busiest(np.nan_to_num(visits)), self._anchors
        else:
            self._anchors = anchors
        self._stationary = visits / np.bincount(self._classes, visits)[self._classes]

    def gain_and_bias(self) -> tuple[Floats, Floats]:
        chain = self._chain
        gain = self.mean(chain.r)
        bias = chain_values(chain.with_rewards(chain.r - gain), self._system)
        if self._system.refinable():
            # r + P h - h has the long-run mean of r, and is so flat that its weights hardly count.
            earned = chain.advantages(bias)[0]
            gain = gain + self.mean(earned - gain)
            bias = bias + self._system.solve(earned - gain, 1e-6)
        return gain, bias - self.mean(bias)

    def mean(self, quantity: Floats) -> Floats:
        """The long-run mean of a quantity of the state, from each start."""
        means = np.bincount(self._classes, self._stationary * quantity[self._recurrent])
        if means.min() == means.max():
            return np.full(self._chain.n_states, means[0])
        settled = np.zeros(self._chain.n_states)
        settled[self._recurrent] = means[self._classes]
        entering = np.where(self._recurrent, 0, self._chain.expect(settled))
        passing = chain_values(self._chain.with_rewards(entering), self._system)
        return np.where(self._recurrent, settled, passing)

    def shares(self, initial: Floats) -> Floats:
        """The long-run share of time in each state, from a start distribution."""
        arrivals = initial
        if self._classes.max() > 0:
            visits = self._system.solve(np.where(self._recurrent, 0, initial), transposed=True)
            arrivals = initial + np.where(self._recurrent, 0, visits) @ self._chain.sparse
        masses = np.bincount(self._classes, arrivals[self._recurrent])
        shares = np.zeros(self._chain.n_states)
        shares[self._recurrent] = self._stationary * (
            np.maximum(masses[self._classes], 0) if len(masses) > 1 else 1
        )
        return shares

    def _discounted_visits(self, direct: bool) -> Floats:
        if self._classes.max() + 1 == len(self._classes):
            return np.ones(len(self._classes))
        starts = self._recurrent.astype(np.float64)
        system = replace(self._chain, gamma=_NEARLY_ONE).system(~self._recurrent, direct=direct)
        return system.solve(starts, 1e-2, transposed=True)[self._recurrent]

    def _busiest(self, visits: Floats) -> Mask:
        """The most visited state of each class. A seldom visited anchor would lose digits."""
        most = np.full(self._classes.max() + 1, -np.inf)
        np.maximum.at(most, self._classes, visits)
        busiest = visits == most[self._classes]
        firsts = np.unique(self._classes[busiest], return_index=True)[1]
        anchors = np.zeros(self._chain.n_states, dtype=bool)
        anchors[np.flatnonzero(self._recurrent)[busiest][firsts]] = True
        return anchors
