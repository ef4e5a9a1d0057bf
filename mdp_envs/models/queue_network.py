"""Four queues that share two servers: a small description with a very large state space."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_envs.internal.arrays import read_indices
from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.scalars import read_count
from mdp_envs.internal.types import Array, Floats, Indices, Integers
from mdp_envs.mdp import MDP
from mdp_envs.mdp.simulator import Step, Successors, read_noise
from mdp_envs.models.keywords import read_numbers, read_probabilities, read_probability

# The queues that each action serves. A queue's number, from 1, is also that of its event.
_SERVED = ((1, 2), (1, 3), (4, 2), (4, 3))

# What each event does to the four lengths.
_CHANGES = np.array(
    [
        [0, 0, 0, 0],  # nothing happens
        [-1, 1, 0, 0],  # queue 1 passes a job to queue 2
        [0, -1, 0, 0],  # a job leaves queue 2
        [0, 0, -1, 1],  # queue 3 passes a job to queue 4
        [0, 0, 0, -1],  # a job leaves queue 4
        [1, 0, 0, 0],  # a job arrives at queue 1
        [0, 0, 1, 0],  # a job arrives at queue 3
    ]
)
# Each action's five events. The idle one lies between the two services, so that a change at one
# server leaves the other's range of random numbers in place. That helps common random numbers.
_EVENTS = np.array([[5, 6, first, 0, second] for first, second in _SERVED])
_BYTES_PER_STATE = 1300  # at the peak of building the table


class QueueNetworkSimulator:
    """The network of `queue_network` as a `Simulator`, which costs the same at any capacity.

    A state is the four lengths, so a batch of states has shape ``(n, 4)``. The parameters are
    those of `queue_network`.
    """

    n_actions = len(_SERVED)

    def __init__(
        self,
        capacity: int = 5,
        *,
        arrival: ArrayLike = 0.08,
        service: ArrayLike = (0.12, 0.12, 0.28, 0.28),
    ) -> None:
        self._capacity = read_count(capacity, "capacity")
        self._chances = _event_probabilities(arrival, service)  # pickles rely on this name
        totals = self._chances.cumsum(axis=1)
        # Divided by the total, so that rounding leaves no room for an event of probability 0.
        self._thresholds = (totals[:, :-1] / totals[:, -1:]).T.copy()

    @property
    def capacity(self) -> int:
        """The most jobs that a queue holds."""
        return self._capacity

    def draw_states(self, n: int, rng: np.random.Generator) -> Integers:
        """The first states of ``n`` episodes, which all start empty."""
        return np.zeros((n, 4), dtype=np.int64)

    def step(self, states: ArrayLike, actions: ArrayLike, noise: ArrayLike) -> Step:
        """The next lengths, rewards and (never set) ends, given a uniform number for each state."""
        lengths, actions = self._read(states, actions)
        passed = self._thresholds.take(actions, axis=1) <= read_noise(noise, len(lengths))
        return self._outcome(lengths, _EVENTS[actions, passed.sum(axis=0)])

    def successors(self, states: ArrayLike, actions: ArrayLike) -> Successors:
        """The probabilities, next lengths, rewards and ends of the five events of each step."""
        lengths, actions = self._read(states, actions)
        return self._chances[actions], *self._outcome(lengths[:, None], _EVENTS[actions])

    def __repr__(self) -> str:
        rates = dict(zip(_EVENTS.ravel().tolist(), self._chances.ravel().tolist(), strict=True))
        arrival, service = (rates[5], rates[6]), (rates[1], rates[2], rates[3], rates[4])
        return f"QueueNetworkSimulator({self.capacity}, arrival={arrival}, service={service})"

    def _outcome(self, lengths: Integers, events: Indices) -> Step:
        """The dynamics: an empty queue finishes no job, and a job sent to a full one is lost."""
        changed = lengths + _CHANGES.take(events, axis=0)
        idle = (changed[..., 0] | changed[..., 1] | changed[..., 2] | changed[..., 3]) < 0
        after = lengths + _CHANGES.take(np.where(idle, 0, events), axis=0)
        np.minimum(after, min(self.capacity, np.iinfo(np.int64).max), out=after)
        jobs = lengths[..., 0] + lengths[..., 1] + lengths[..., 2] + lengths[..., 3]
        return after, np.zeros(events.shape) - jobs, np.zeros(events.shape, dtype=bool)

    def _read(self, states: ArrayLike, actions: ArrayLike) -> tuple[Array, Indices]:
        lengths = np.asarray(states)
        if lengths.ndim != 2 or lengths.shape[1] != 4:
            raise ValueError(f"states has shape {lengths.shape}. Give (n, 4) queue lengths.")
        if lengths.dtype.kind not in "iu":
            raise TypeError(f"states holds {lengths.dtype.name} values. Give integer lengths.")
        if lengths.size and (lengths.min() < 0 or int(lengths.max()) > self.capacity):
            row = np.argmax(((lengths < 0) | (lengths > self.capacity)).any(axis=1))
            raise ValueError(
                f"states[{row}] is {lengths[row].tolist()}, "
                f"but a queue holds 0 to {self.capacity} jobs."
            )
        chosen = read_indices(actions, "actions", self.n_actions, len(lengths))
        return lengths.astype(np.int64, copy=False), chosen


def queue_network(
    capacity: int = 5,
    *,
    arrival: ArrayLike = 0.08,
    service: ArrayLike = (0.12, 0.12, 0.28, 0.28),
) -> MDP:
    """Four queues and two servers, with one event per step.

    Jobs arrive at queues 1 and 3, flow from 1 to 2 and from 3 to 4, and then leave. A job sent to
    a full queue is lost. One server works on queue 1 or 4, and the other on queue 2 or 3: the four
    actions serve queues (1, 2), (1, 3), (4, 2) and (4, 3). The reward is minus the jobs present,
    and the network starts empty. A state's name is its four lengths.

    It tests planning at scale. There are ``(capacity + 1) ** 4`` states, and the obvious rules
    do poorly, because a server that clears its own work first can starve the other.

    Source: Abbasi-Yadkori, Bartlett and Malek, "Linear Programming for Large-Scale Markov Decision
    Problems" (2014).

    Parameters
    ----------
    capacity : int
        The most jobs that a queue holds.
    arrival : float or two floats
        The probability that a job arrives at queue 1, and at queue 3.
    service : four floats
        The probability that each queue, while it is served, finishes a job.
    """
    network = QueueNetworkSimulator(capacity, arrival=arrival, service=service)
    grid, A = (network.capacity + 1,) * 4, network.n_actions
    S = grid[0] ** 4
    require_memory(
        S * _BYTES_PER_STATE,
        f"A model with capacity={capacity}",
        "Choose a smaller capacity, or use mdp_envs.QueueNetworkSimulator, which needs no table.",
    )
    lengths = np.indices(grid).reshape(4, S).T.copy()
    shape = (S, A, _EVENTS.shape[1])
    probabilities, targets, r = np.empty(shape), np.empty(shape, dtype=np.intp), np.empty((S, A))
    for a in range(A):
        probabilities[:, a], after, rewards, _ = network.successors(lengths, np.full(S, a))
        targets[:, a] = np.ravel_multi_index(tuple(np.moveaxis(after, -1, 0)), grid)
        r[:, a] = rewards[:, 0]  # the same whatever happens
    starts = np.arange(0, probabilities.size + 1, shape[2])
    P = sp.csr_array((probabilities.ravel(), targets.ravel(), starts), shape=(S * A, S))
    names = [f"serve {first} and {second}" for first, second in _SERVED]
    return MDP(P, r, initial=0, state_names=lengths, action_names=names)


def _read_rates(given: ArrayLike, keyword: str, each: str, length: int) -> Floats:
    return read_probabilities(read_numbers(given, keyword, each, length), keyword, each)


def _event_probabilities(arrival: ArrayLike, service: ArrayLike) -> Floats:
    """``(A, 5)``: the probabilities of each action's events."""
    pair = arrival if np.iterable(arrival) else [read_probability(arrival, "arrival")] * 2
    arriving = _read_rates(pair, "arrival", "of queues 1 and 3", 2)
    serving = _read_rates(service, "service", "queue", 4)
    probabilities = np.concatenate([[0], serving, arriving])[_EVENTS]
    busy = probabilities.sum(axis=1)
    if busy.max() > 1 + 1e-15:
        raise ValueError(
            f"With queues {_SERVED[busy.argmax()]} served, the probabilities in "
            f"arrival={arrival!r} and service={service!r} add up to {busy.max():.9g}. "
            "One event happens per step, so scale them down until they add up to 1 or less."
        )
    probabilities[_EVENTS == 0] = np.where(busy < 1 - 1e-15, 1 - busy, 0)
    return probabilities
