"""What can be learnt of a table from its stages, without multiplying them out."""

from collections.abc import Iterator

import numpy as np

from mdp_envs.internal.arrays import EPS
from mdp_envs.internal.types import Array, Floats
from mdp_envs.mdp.stages.chain import Stages


class Products:
    """Stands for the ``(S * A, S)`` table in ``P @ values`` and ``weights @ P``."""

    __array_ufunc__ = None  # NumPy then leaves ``weights @ P`` to this class

    def __init__(self, stages: Stages) -> None:
        self._stages, self._ended = stages, stages.row < 0

    def __matmul__(self, values: Floats) -> Floats:
        stages = self._stages
        means = stages.expected(values)[stages.cell][stages.row]
        means[self._ended] = values[self._ended, None]
        return means.ravel()

    def __rmatmul__(self, weights: Array) -> Floats:
        stages, live = self._stages, ~self._ended
        pairs = weights.reshape(stages.n_states, stages.n_actions)
        cells = stages.cell[stages.row[live]].ravel()
        entering = np.bincount(cells, pairs[live].ravel(), int(stages.offsets[-1]))
        staying = np.where(self._ended, pairs.sum(axis=1), 0)
        return stages.arrivals(entering.astype(np.float64)) + staying

    def rounding(self) -> float:
        """A bound on the error of a product with values from 0 to 1."""
        return (self._stages.n_terms + self._stages.n_states + 2) * EPS


def same_stages(one: Stages, other: Stages) -> bool:
    """Whether both have the same transitions and rewards, factored in the same way."""
    return len(one.blocks) == len(other.blocks) and all(
        mine is theirs or np.array_equal(mine, theirs)
        for mine, theirs in zip(arrays_of(one), arrays_of(other), strict=True)
    )


def arrays_of(stages: Stages) -> Iterator[Array]:
    """Every array that the transitions and the rewards depend on."""
    yield from (stages.row, stages.cell, stages.reward)
    for block in stages.blocks:
        draws = block.draws
        yield from (block.ends, block.law, block.targets, block.levels)
        yield from (draws.cuts, draws.branch, draws.probability, draws.reward)
