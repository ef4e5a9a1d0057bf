"""Rolling a policy out from a batch of states, on common random numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, log, prod

import numpy as np

from mdp_envs.internal.pickles import formerly
from mdp_envs.internal.scalars import read_n_jobs, read_real, read_seed
from mdp_envs.internal.types import Floats, Indices
from planners.approximate.pickles import RenamedAttributes
from planners.approximate.policies import Actor, StatePolicy
from planners.approximate.simulator import CheckedSimulator, States, batches
from planners.exact.criteria.scopes import read_discount
from planners.objective import Objective

Lanes = Indices

_MOST_ROWS = 2**13  # in one batch: enough to hide NumPy's overhead, and few enough to stay in cache
_MOST_NUMBERS = 2**21


@formerly("planners.approximate._rollouts.Luck")
@dataclass(frozen=True)
class CommonRandomNumbers:
    """``n_lanes`` sequences of uniform numbers. Rollouts in the same lane get the same numbers.

    The numbers depend on the seed, the lane and the step, and not on the worker, the policy or the
    other lanes. Ng and Jordan, "PEGASUS: a policy search method for large MDPs and POMDPs", 2000.
    """

    seed: tuple[int, ...]
    n_lanes: int

    def stream(self, channel: int, shape: tuple[int, ...] = ()) -> Callable[[int, Lanes], Floats]:
        """A function from a step and n lanes to their ``(n, *shape)`` numbers on this channel."""
        bits = np.random.PCG64([*self.seed, channel])
        rng, position = np.random.Generator(bits), 0

        def read(step: int, lanes: Lanes) -> Floats:
            nonlocal position
            low, high = int(lanes.min()), int(lanes.max()) + 1
            start = (step * self.n_lanes + low) * prod(shape)
            bits.advance((start - position) % 2**128)  # a float takes one draw
            block = rng.random((high - low, *shape))
            position = start + block.size
            return block.take(lanes - low, axis=0)

        return read


@dataclass(frozen=True)
class Rollouts(RenamedAttributes):
    """How rollouts are run. ``length`` is the most steps in one."""

    simulator: CheckedSimulator
    gamma: float
    length: int
    n_jobs: int
    seed: int

    def returns(
        self, policy: StatePolicy, starts: States, common: CommonRandomNumbers, lanes: Lanes
    ) -> Floats:
        """The discounted return of a rollout from each start, in its lane."""
        if self.n_jobs == 1:
            return self._share(policy, starts, common, lanes)
        from joblib import Parallel, delayed, effective_n_jobs

        n_shares = max(min(effective_n_jobs(self.n_jobs), len(starts)), 1)
        shares = zip(np.array_split(starts, n_shares), np.array_split(lanes, n_shares), strict=True)
        jobs = (delayed(self._share)(policy, some, common, theirs) for some, theirs in shares)
        # Large arrays reach workers as memory maps, and mode "c" lets functions write to them.
        return np.concatenate(Parallel(n_jobs=self.n_jobs, mmap_mode="c")(jobs))

    def batches(self, n: int) -> list[slice]:
        """The batches in which ``n`` rollouts are run."""
        width = self.simulator.state_size + prod(self.simulator.noise_shape)
        return batches(n, min(_MOST_ROWS, _MOST_NUMBERS // width))

    def _share(
        self, policy: StatePolicy, starts: States, common: CommonRandomNumbers, lanes: Lanes
    ) -> Floats:
        act, returns = policy._actor(), np.zeros(len(starts))
        for batch in self.batches(len(starts)):
            returns[batch] = self._run(act, starts[batch], common, lanes[batch])
        return returns

    def _run(self, act: Actor, states: States, common: CommonRandomNumbers, lanes: Lanes) -> Floats:
        noise, choices = common.stream(1, self.simulator.noise_shape), common.stream(2)
        returns = np.zeros(len(states))
        rows = np.flatnonzero(self.simulator.live(states))
        states, lanes = states[rows], lanes[rows]
        for t in range(self.length):
            if not rows.size:
                break
            actions = act(states, partial(choices, t, lanes))
            states, rewards, ended = self.simulator.step(states, actions, noise(t, lanes))
            returns[rows] += self.gamma**t * rewards
            if ended.any():
                states, lanes, rows = states[~ended], lanes[~ended], rows[~ended]
        return returns


def read_rollouts(
    simulator: CheckedSimulator,
    gamma: float | None,
    objective: Objective | None,
    tail: float,
    n_jobs: int,
    seed: int | np.random.Generator | None,
) -> Rollouts:
    """The settings that both approximate planners share, checked."""
    discount = read_discount(gamma, "approximate planning", objective)._discount
    way_out = "Give a number between 0 and 1, such as 1e-4."
    if not 0 < read_real(tail, "tail", way_out) < 1:
        raise ValueError(f"tail is {tail}. {way_out}")
    length = ceil(log(tail) / log(discount)) if discount else 1  # so that gamma**length <= tail
    entropy = int(read_seed(seed).integers(2**63))
    return Rollouts(simulator, discount, length, read_n_jobs(n_jobs), entropy)
