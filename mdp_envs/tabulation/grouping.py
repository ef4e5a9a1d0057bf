"""Grouping many cases by the way that a branch goes, or by the law of a draw.

The search for a table and the search for stages both do this.
"""

from collections.abc import Hashable

import numpy as np

from mdp_envs.execution.graph.evaluation import Columns, value_of
from mdp_envs.execution.graph.nodes import Node
from mdp_envs.execution.paths import Draw, branch_key
from mdp_envs.internal.rows import distinct_rows
from mdp_envs.internal.types import Floats, Indices, Integers


def laws_in(draw: Draw, columns: Columns) -> tuple[Indices, Integers, Integers, Floats, bool]:
    """The number of the law of a draw in each case.

    Then the size of each law, their values and probabilities, and whether a tail was cut.
    """
    varying = [node for node in draw.parameters if node.value is None]
    first, kinds = distinct_rows([columns[node] for node in varying], columns.size)
    cases = columns.select(first).cases(varying)
    laws = [draw.law(*[value_of(x, known) for x in draw.parameters]) for known in cases]
    values, masses = (np.concatenate([law[part] for law in laws]) for part in (0, 1))
    sizes = np.array([len(law.values) for law in laws])
    return kinds, sizes, values, masses, any(law.cut for law in laws)


def parted(node: Node, columns: Columns) -> list[tuple[Hashable, Indices | None]]:
    """Each value of ``node`` as a key, with the cases that have it, or None for all."""
    column = columns[node]
    if not node.is_float and (most := int(column.max())) - (least := int(column.min())) < 2:
        if least == most:
            return [(least, None)]
        return [(least, np.flatnonzero(column == least)), (most, np.flatnonzero(column == most))]
    first, kinds = distinct_rows([column], columns.size)
    keys = column[first].tolist()
    keys = list(map(branch_key, keys)) if node.is_float else keys
    if len(keys) == 1:
        return [(keys[0], None)]
    parts = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
    return list(zip(keys, parts, strict=True))
