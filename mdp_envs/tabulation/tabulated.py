"""The classes that pickles of release 0.2 name. Its tabulated environments held the outcomes."""

from typing import Any

import numpy as np

from mdp_envs.env import TabularEnv
from mdp_envs.internal.types import Floats, Integers, Mask
from mdp_envs.mdp import MDP
from mdp_envs.mdp.outcomes import OutcomeTable
from mdp_envs.observations import Observations


class Variants:
    """The outcomes of each stored transition of a model, as they were pickled."""

    starts: Integers  # where each transition's outcomes begin, and their number at the end
    thresholds: Floats  # the cumulative probability of each outcome, given its transition
    rewards: Floats
    truncated: Mask
    seen: Integers  # a position in ``observations``
    observations: Observations

    def outcomes(self, mdp: MDP, observations: Observations) -> OutcomeTable:
        """These outcomes, as the model of an environment with ``observations`` keeps them."""
        P, counts = mdp.transitions, np.diff(self.starts)
        rows = np.repeat(np.arange(P.shape[0]), np.diff(P.indptr)).repeat(counts)
        targets, firsts = P.indices.repeat(counts), self.starts[:-1][counts > 0]
        shares = np.diff(self.thresholds, prepend=0)
        shares[firsts] = self.thresholds[firsts]
        weight = np.maximum(shares * P.data.repeat(counts), np.finfo(float).smallest_subnormal)
        observed = np.full(len(targets), -1)
        if mdp._added_end and (ends := targets == mdp.n_states - 1).any():
            observed[ends] = observations.states_of(self.observations.batch(self.seen[ends]))
        columns = {"reward": self.rewards, "truncated": self.truncated, "last_observed": observed}
        return OutcomeTable.of(P.shape[0], rows, targets, weight, **columns)


class TabulatedEnv(TabularEnv):
    """A `TabularEnv` that draws a second number wherever a transition had several outcomes."""

    _draws_again: bytes  # for each stored transition

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if variants := vars(self).pop("_variants", None):
            self._mdp._keep_outcomes(variants.outcomes(self._mdp, self._observations))
            self._draws_again = (np.diff(variants.starts) > 1).tobytes()

    def _within(self, row: int, entry: int, uniform: float) -> float:
        return self.np_random.random() if self._draws_again[entry] else 0.0
