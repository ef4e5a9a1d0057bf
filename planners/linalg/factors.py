"""An LU factorisation of a chain's equations that may drop small entries.

It eliminates one state after another. Each pivot is summed from what leaves its state, with no
subtraction, so a factorisation that drops nothing is accurate in every entry.
"""

from functools import cached_property

import numpy as np

from mdp_envs.internal.jit import Csr, given, given_csr, inline, int64, kernel, uint64
from mdp_envs.internal.types import Array, Floats, Indices
from planners.linalg.system import FULL_ACCURACY, SMALLEST_PIVOT, SparseChain, System

# This share of a dropped probability is treated as staying, and the rest as an exit. Staying keeps
# the slow, nearly constant part of a solution right, and the exit keeps the pivots from vanishing.
_KEPT = 0.97
# The budget is checked, and Ctrl-C is heard, between calls of the kernel.
_FIRST_STATES, _STATES_A_CALL, _STEPS_A_CALL = 2**11, 2**19, 2**22


class Factors(System):
    """``L`` and ``U`` for the states in ``order``, which lists all that are not absorbing.

    A new entry is dropped if it is less than ``drop`` of its row. The work is given up as soon as
    the factors hold more than ``most_fill`` entries for each of the chain's so far, or have taken
    ten times as many steps. ``complete`` says that it was not, and ``exact`` that nothing was
    dropped.
    """

    def __init__(self, chain: SparseChain, order: Indices, drop: float, most_fill: float) -> None:
        super().__init__(chain.n_states)
        n, index = len(order), chain.P.indices.dtype
        self._order = order.astype(index)
        rank = np.full(chain.n_states, n, dtype=index)
        rank[self._order] = np.arange(n, dtype=index)
        room = chain.P.nnz if n < _STATES_A_CALL else chain.P.nnz // 2
        lower, upper = (_empty_rows(n, room + 1, index) for _ in range(2))
        self._scales = np.empty(n)
        exits, largest = np.empty(n), np.empty(n)
        work = np.zeros(n + 1), *np.empty((2, n), dtype=f"u{index.itemsize}")
        model = given_csr(chain.P), chain.gamma, given(self._order), given(rank), drop
        done, steps, own, self.entries, self.exact = 0, 0, 0, 0, True
        while done < n:
            goal = min(n, done + min(done + _FIRST_STATES, _STATES_A_CALL))
            allowed = most_fill * max(own, chain.P.nnz * min(1, (goal + n / 32) / n))
            most = int(min(_STEPS_A_CALL, 10 * allowed - steps + 1))
            done, taken, dropped = _factorise(
                done, goal, most, *model, lower, upper, self._scales, exits, largest, *work
            )
            steps, self.exact = steps + taken, self.exact and not dropped
            self.entries = int(lower[2][done]) + int(upper[2][done])
            spent = max(self.entries, steps / 10)
            if spent > allowed and drop:  # the rows so far may be the chain's longest
                own = int(np.diff(chain.P.indptr)[order[:goal]].sum())
                allowed = max(allowed, most_fill * own)
            if spent > allowed:
                break
            if done < goal and taken < most:
                lower, upper = _grown(lower, done), _grown(upper, done)
        self.complete, self.steps = done == n, steps
        self._lower, self._upper = (tuple(map(given, part)) for part in (lower, upper))

    def solve(
        self, b: Floats, accuracy: float = FULL_ACCURACY, *, transposed: bool = False
    ) -> Floats:
        return self.solve_into(np.zeros(self.n_states), b, transposed)

    @cached_property
    def shares(self) -> Floats:
        """Roughly, the share of its time that the chain spends in each state."""
        visits = np.ones(self.n_states)
        for _ in range(3):
            visits = self.solve(visits, transposed=True)
            visits /= visits.sum()
        return visits

    def solve_into(self, out: Floats, b: Floats, transposed: bool) -> Floats:
        """Write the solution into ``out``, whose absorbing states are left as they are."""
        substitute = _substitute_transposed if transposed else _substitute
        substitute(self._lower, self._upper, given(self._scales), given(self._order), given(b), out)
        return out


def _empty_rows(n: int, room: int, index: np.dtype) -> Csr:
    unsigned = f"u{index.itemsize}"
    return np.empty(room), np.empty(room, dtype=unsigned), np.zeros(n + 1, dtype=unsigned)


def _grown(rows: Csr, done: int) -> Csr:
    """With room for the rows to come at the rate so far, and for one that is full."""
    n, used = len(rows[2]) - 1, int(rows[2][done])
    if used + n <= len(rows[0]):
        return rows
    room = n + min(int(1.2 * used * n / max(done, 1)), 4 * used)
    data, columns = (np.empty(room, dtype=part.dtype) for part in rows[:2])
    data[:used], columns[:used] = rows[0][:used], rows[1][:used]
    return data, columns, rows[2]


@inline
def _push(heap: Array, size: int, item: int) -> None:
    while size and heap[uint64((size - 1) >> 1)] > item:
        heap[uint64(size)] = heap[uint64((size - 1) >> 1)]
        size = (size - 1) >> 1
    heap[uint64(size)] = item


@inline
def _pop(heap: Array, size: int) -> int:
    """The least item. ``size`` is the number of items that remain."""
    least, item, place = heap[0], heap[uint64(size)], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and heap[uint64(child + 1)] < heap[uint64(child)]
        if heap[uint64(child)] >= item:
            break
        heap[uint64(place)] = heap[uint64(child)]
        place = child
    heap[uint64(place)] = item
    return least


@kernel
def _factorise(
    first: int,
    last: int,
    most_steps: int,
    P: Csr,
    gamma: float,
    order: Array,
    rank: Array,
    drop: float,
    lower: Csr,
    upper: Csr,
    scales: Array,
    exits: Array,
    largest: Array,
    weights: Array,
    earlier: Array,
    later: Array,
) -> tuple[int, int, bool]:
    """Eliminate ranks ``first`` to ``last``, or fewer if the room or the steps run out.

    Returns the rank that it stopped at, the steps that it took, and whether it dropped anything.

    Row i of ``upper`` and ``exits[i]`` are the probabilities of where its state goes next among the
    states not yet eliminated. ``weights`` holds the row being built, and is all 0 between rows.
    """
    data, columns, bounds = P
    l_data, l_columns, l_bounds = lower
    u_data, u_columns, u_bounds = upper
    steps, dropped = 0, False
    for i in range(uint64(first), uint64(last)):
        if steps >= most_steps:
            return int64(i), steps, dropped
        s = order[i]
        n_earlier = n_later = 0
        exit_probability, total = 1 - gamma, 1 - gamma
        for entry in range(bounds[s], bounds[s + uint64(1)]):
            j, weight = rank[columns[entry]], gamma * data[entry]
            if j == i or weight == 0:
                continue
            total += weight
            if j == len(order):
                exit_probability += weight
                continue
            weights[j] = weight
            if j < i:
                _push(earlier, n_earlier, j)
                n_earlier += 1
            else:
                later[uint64(n_later)] = j
                n_later += 1

        least, lost, l_end, full = drop * total, 0.0, uint64(l_bounds[i]), False
        while n_earlier:
            n_earlier -= 1
            k = _pop(earlier, n_earlier)
            weight, weights[k] = weights[k], 0.0
            full |= l_end == len(l_data)
            if full:
                continue
            l_data[l_end], l_columns[l_end] = weight, order[k]
            l_end += uint64(1)
            exit_probability += weight * exits[k]
            u_first, u_last = u_bounds[k], u_bounds[k + uint64(1)]
            if u_last - u_first > 8 and weight * largest[k] < least:
                lost += weight * (1 - exits[k])
                continue
            steps += int64(u_last - u_first)
            for entry in range(u_first, u_last):
                j, passed = rank[u_columns[entry]], weight * u_data[entry]
                if j == i or passed == 0:
                    continue
                if weights[j] == 0:
                    if passed < least:
                        lost += passed
                        continue
                    if j < i:
                        _push(earlier, n_earlier, j)
                        n_earlier += 1
                    else:
                        later[uint64(n_later)] = j
                        n_later += 1
                weights[j] += passed

        u_end = uint64(u_bounds[i])
        if full or u_end + n_later > len(u_data):
            weights[:] = 0
            return int64(i), steps, dropped
        dropped |= lost > 0
        pivot = exit_probability = exit_probability + (1 - _KEPT) * lost
        for place in range(n_later):
            pivot += weights[later[place]]
            # The next state's value is the last that a substitution has, so it is added last.
            if place and later[place] > later[place - 1]:
                later[place - 1], later[place] = later[place], later[place - 1]
        scale = scales[i] = 1 / max(pivot, SMALLEST_PIVOT)
        exits[i], largest[i] = exit_probability * scale, 0.0
        for place in range(n_later):
            j = later[place]
            u_data[u_end], u_columns[u_end] = weights[j] * scale, order[j]
            largest[i] = max(largest[i], u_data[u_end])
            weights[j] = 0
            u_end += uint64(1)
        for entry in range(uint64(l_bounds[i]), l_end):
            l_data[entry] *= scale
        l_bounds[i + uint64(1)], u_bounds[i + uint64(1)] = l_end, u_end
    return last, steps, dropped


@kernel
def _substitute(lower: Csr, upper: Csr, scales: Array, order: Array, b: Array, x: Array) -> None:
    data, columns, bounds = lower
    for i in range(uint64(len(order))):
        total = b[order[i]] * scales[i]
        for entry in range(bounds[i], bounds[i + uint64(1)]):
            total += data[entry] * x[columns[entry]]
        x[order[i]] = total
    data, columns, bounds = upper
    for step in range(len(order)):
        i = uint64(len(order) - 1 - step)
        total = x[order[i]]
        for entry in range(bounds[i], bounds[i + uint64(1)]):
            total += data[entry] * x[columns[entry]]
        x[order[i]] = total


@kernel
def _substitute_transposed(
    lower: Csr, upper: Csr, scales: Array, order: Array, b: Array, x: Array
) -> None:
    for s in order:
        x[s] = b[s]
    data, columns, bounds = upper
    for i in range(len(order)):
        for entry in range(bounds[i], bounds[i + 1]):
            x[columns[entry]] += data[entry] * x[order[i]]
    data, columns, bounds = lower
    for i in range(len(order) - 1, -1, -1):
        for entry in range(bounds[i], bounds[i + 1]):
            x[columns[entry]] += data[entry] * x[order[i]]
        x[order[i]] *= scales[i]
