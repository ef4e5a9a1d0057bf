"""The rounding in a table that was multiplied out. Bounds refer to the stages, not to it."""

from dataclasses import replace

import numpy as np

from mdp_envs.mdp.stages import Block, Stages
from mdp_envs.mdp.stages.network import Network
from planners.bellman.table import TableOperator
from planners.linalg.rounding import EPS, TINY, relative_error


def with_errors_of(stages: Stages, table: TableOperator) -> TableOperator:
    """The operator of the stages' ``table``, with the errors of its probabilities and rewards."""
    pairs = zip(stages.blocks, Network(stages).support.blocks, strict=True)
    additions = max(_most_additions(*pair) for pair in pairs)
    table = replace(table, transition_error=relative_error(stages.n_terms) + EPS * additions)
    if stages.mean_rewards is stages.reward:
        return table
    # A step that draws no reward has no error, so that a free loop is still known to be one.
    drawn = np.empty(stages.cell.size)
    for block, places, rows, _ in stages.located(stages.cell.ravel()):
        sizes = np.abs(block.draws.reward)
        drawn[places] = block.totals(sizes)[rows] if sizes.any() else 0
    drawn = drawn.reshape(stages.cell.shape)
    error = relative_error(stages.n_terms) * drawn + EPS * np.abs(stages.mean_rewards) + TINY
    error = np.where(drawn > 0, error, 0)[stages.row]
    error[stages.row < 0] = 0
    return table.with_rewards(table.r, error.ravel())


def _most_additions(block: Block, support: Block) -> float:
    """How often one path's probability can be added to another's, on its way into the table."""
    paths = support.totals(np.ones(len(block.draws.branch))).max()
    merging_rows = np.bincount(block.targets, minlength=1).max() + 1
    merging_ends = min(np.bincount(block.ends.ravel() + 1, minlength=2)[1:].max(), len(block.ends))
    return float(min(paths, len(block.levels) * merging_rows + merging_ends))
