"""Where a chain goes from a start distribution, and how often."""

import numpy as np

from mdp_envs.internal.types import Floats, Mask
from planners.bellman.operator import BellmanOperator


def reached(chain: BellmanOperator, initial: Floats) -> Mask:
    """The states whose rewards count from this start."""
    return chain.reached(initial > 0) if chain.gamma else initial > 0


def expected_visits(
    chain: BellmanOperator, initial: Floats, ends: Mask, direct: bool = False
) -> Floats:
    """The expected discounted visits to each state before the chain enters ``ends``."""
    absorbing = ends | ~reached(chain, initial)
    system = chain.system(absorbing, direct=direct)
    visits = np.maximum(system.solve(initial, transposed=True), 0)
    if not system.exact and visits.any():
        # Over a long episode an iterative solve errs mostly in scale. All that starts must exit.
        exits = (1 - chain.gamma) + chain.gamma * chain.expect(absorbing.astype(np.float64))
        visits *= initial[~absorbing].sum() / (visits @ exits)
    return visits
