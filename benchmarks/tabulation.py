"""From a class to its optimum, beside a hand-written NumPy solver of the same problem.

    python benchmarks/tabulation.py [NAME ...]

The library's time covers `tabulate` and `solve`, after a first call has loaded everything. The
solver's covers building its arrays and value iteration to 1e-8. The two optima must agree.
"""

import sys
import time
from collections import deque
from importlib import import_module

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

import mdp_envs
import planners

GAMMA = 0.95


def iterated(backup, values):
    while True:
        values, before = backup(values), values
        if np.abs(values - before).max() < 1e-8 * (1 - GAMMA):
            return values


class Rental(gym.Env):
    """Example 4.2 of Sutton and Barto: two lots of up to 20 cars, and four Poisson draws a day."""

    RATES = (3, 3), (4, 2)
    observation_space, action_space = spaces.MultiDiscrete([21, 21]), spaces.Discrete(11, start=-5)

    def reset(self, *, seed=None, options=None):
        self.lots = np.array([10, 10])
        return self.lots.copy(), {}

    def step(self, move):
        move = np.clip(move, -self.lots[1], self.lots[0])
        self.lots = np.minimum(self.lots + np.array([-move, move]), 20)
        earned = -2.0 * abs(move)
        for k, (out, back) in enumerate(self.RATES):
            hired = min(self.np_random.poisson(out), self.lots[k])
            self.lots[k] = min(self.lots[k] - hired + self.np_random.poisson(back), 20)
            earned += 10 * hired
        return self.lots.copy(), earned, False, False, {}


def rental_by_hand():
    cars, counts, days = np.arange(21), np.arange(40), []
    for out, back in Rental.RATES:
        hired, P = np.minimum(cars[:, None], counts), np.zeros((21, 21))
        after = np.minimum((cars[:, None] - hired)[:, :, None] + counts, 20)
        masses = np.outer(stats.poisson.pmf(counts, out), stats.poisson.pmf(counts, back))
        np.add.at(P, (cars[:, None, None], after), masses)
        days.append((P, 10 * hired @ stats.poisson.pmf(counts, out)))
    (P, r), (Q, s) = days
    first, second, move = np.ix_(cars, cars, np.arange(-5, 6))
    move = np.clip(move, -second, first)
    moved = np.minimum(first - move, 20), np.minimum(second + move, 20)

    def backup(values):
        return ((r[:, None] + s + GAMMA * P @ values @ Q.T)[moved] - 2 * abs(move)).max(axis=2)

    return iterated(backup, np.zeros((21, 21)))[10, 10]


class Pipeline(gym.Env):
    """Lost sales: an order of up to 7 comes after three more days, onto a shelf for 24."""

    observation_space, action_space = spaces.MultiDiscrete([25, 8, 8, 8]), spaces.Discrete(8)

    def reset(self, *, seed=None, options=None):
        self.shelf, self.coming = 0, deque([0, 0, 0])
        return np.array([self.shelf, *self.coming]), {}

    def step(self, order):
        wanted = self.np_random.poisson(5)
        cost = max(self.shelf - wanted, 0) + 4 * max(wanted - self.shelf, 0)
        self.shelf = min(max(self.shelf - wanted, 0) + self.coming.popleft(), 24)
        self.coming.append(order)
        return np.array([self.shelf, *self.coming]), -cost, False, False, {}


def pipeline_by_hand():
    shelf, wanted, next_in = np.ix_(np.arange(25), np.arange(50), np.arange(8))
    masses, left = stats.poisson.pmf(wanted, 5), np.maximum(shelf - wanted, 0)
    cost = (masses * (left + 4 * np.maximum(wanted - shelf, 0))).sum(axis=1)
    P = np.zeros((25, 8, 25))
    np.add.at(P, (shelf, next_in, np.minimum(left + next_in, 24)), masses)

    def backup(values):
        return GAMMA * np.tensordot(P, values, 1).max(axis=-1) - cost[:, :, None, None]

    return iterated(backup, np.zeros((25, 8, 8, 8)))[0, 0, 0, 0]


class Season(gym.Env):
    """A stock of up to 100 over 2,000 days, of which the last ends the episode."""

    observation_space, action_space = spaces.Discrete(101), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.stock = self.day = 0
        return 0, {}

    def step(self, restock):
        held = min(self.stock + 8 * restock, 100)
        self.stock, self.day = max(held - self.np_random.integers(4), 0), self.day + 1
        earned = 3 * (held - self.stock) - 6 * restock - 0.05 * self.stock
        return self.stock, earned, self.day == 2000, False, {}


def season_by_hand():
    stock, restock, wanted = np.ix_(np.arange(101), np.arange(2), np.arange(4))
    held = np.minimum(stock + 8 * restock, 100)
    left, values = np.maximum(held - wanted, 0), np.zeros(101)
    for _ in range(2000):
        earned = 3 * (held - left) - 6 * restock - 0.05 * left
        values = (earned + GAMMA * values[left]).mean(axis=2).max(axis=1)
    return values[0]


class Grid(gym.Env):
    """A slippery grid of 100 by 100 cells, which pays for being in its second row."""

    MOVES = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
    observation_space, action_space = spaces.Box(0, 99, (2,), np.int64), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        self.cell = np.array([20, 0])
        return self.cell.copy(), {}

    def step(self, action):
        if self.np_random.random() < 0.2:
            action = self.np_random.integers(4)
        self.cell = np.clip(self.cell + self.MOVES[action], 0, 99)
        return self.cell.copy(), float(self.cell[0] == 1), False, False, {}


def grid_by_hand():
    cells = np.indices((100, 100))[..., None] + Grid.MOVES.T[:, None, None]
    rows, columns = np.clip(cells, 0, 99)

    def backup(values):
        moved = (rows == 1) + GAMMA * values[rows, columns]
        return 0.8 * moved.max(axis=2) + 0.2 * moved.mean(axis=2)

    return iterated(backup, np.zeros((100, 100)))[20, 0]


def minigrid(name):
    import_module("minigrid")
    return gym.make(f"MiniGrid-{name}-v0")


# For each name: the environment, and its solver by hand if it has one.
CASES = {
    "car rental": (Rental, rental_by_hand),
    "lost sales": (Pipeline, pipeline_by_hand),
    "2,000 days": (Season, season_by_hand),
    "grid": (Grid, grid_by_hand),
    "MiniGrid Empty-8x8": (lambda: minigrid("Empty-8x8"), None),
    "MiniGrid DoorKey-5x5": (lambda: minigrid("DoorKey-5x5"), None),
    "Taxi, fickle": (lambda: gym.make("Taxi-v4", fickle_passenger=True), None),
}


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def solved(env):
    return planners.solve(mdp_envs.tabulate(env), gamma=GAMMA)


def main(names: list[str]) -> None:
    solved(Grid())
    print("| Environment | States | Seconds | By hand | Ratio |\n|---|--:|--:|--:|--:|")
    for name in names or CASES:
        make, by_hand = CASES[name]
        best, seconds = timed(solved, make())
        beside = "| |"
        if by_hand:
            value, own = timed(by_hand)
            if abs(value - best.start_value) > 1e-6:
                raise SystemExit(f"{name}: the optimum is {best.start_value}, or {value} by hand.")
            beside = f"{own:.3f} | {seconds / own:.0f} |"
        print(f"| {name} | {best.mdp.n_states:,} | {seconds:.1f} | {beside}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
