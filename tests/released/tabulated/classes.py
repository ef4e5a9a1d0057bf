"""Environments with no table, whose states the samples number otherwise than this release."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Tiger(gym.Env):
    """The tiger's side is hidden. Both sides have one value, and opposite best actions."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(3)

    def __init__(self, accuracy=0.85, prize=10.0):
        self.accuracy, self.prize = accuracy, prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side = 1 if self.np_random.random() < 0.5 else 0
        return 2, {}

    def step(self, action):
        if action == 2:
            heard = self.side if self.np_random.random() < self.accuracy else 1 - self.side
            return heard, -1.0, False, False, {}
        reward = -100.0 if action == self.side else self.prize
        self.side = 1 if self.np_random.random() < 0.5 else 0
        return 2, reward, False, False, {}


class Shop(gym.Env):
    """A stock that is seen as an array. Demand is random, and a hidden season drives it."""

    observation_space, action_space = spaces.Box(0, 4, (2,), np.float32), spaces.Discrete(3)

    def __init__(self, price=3.0):
        self.price = price

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.busy = 4 - int(self.np_random.integers(3)), 1
        return self.shown(), {}

    def step(self, action):
        stock = min(self.stock + int(action), 4)
        sold = min(stock, int(self.np_random.binomial(3, 0.7 if self.busy else 0.1)))
        self.stock = stock - sold
        if self.np_random.random() < 0.3:
            self.busy = 1 - self.busy
        closed = self.stock == 0 and self.np_random.random() < 0.1
        return self.shown(), self.price * sold - 0.9 * action - 0.4 * stock, closed, False, {}

    def shown(self):
        return np.array([self.stock, 4 - self.stock], np.float32)


class Picture(gym.Env):
    """A slippery grid with its goal in the middle, seen as a picture too wide to name a state."""

    observation_space, action_space = spaces.Box(0, 1, (81,), np.float32), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row, self.column = 4, 4 - 4 * int(self.np_random.integers(2))
        return self.shown(), {}

    def step(self, action):
        move = int(action) if self.np_random.random() < 0.7 else int(self.np_random.integers(4))
        down, right = [(1, 0), (0, 1), (-1, 0), (0, -1)][move]
        self.row = min(max(self.row + down, 0), 4)
        self.column = min(max(self.column + right, 0), 4)
        return self.shown(), -1.0, self.row == 2 and self.column == 2, False, {}

    def shown(self):
        picture = np.zeros(81, np.float32)
        picture[9 * self.row + self.column] = 1
        return picture


class Fair(gym.Env):
    """Outcomes with one next state differ in their rewards, and in how the episode ends."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stall = 0
        return 0, {}

    def step(self, action):
        prize = int(self.np_random.integers(4))
        if self.stall == 1 and action == 1:
            return prize, float(prize), prize < 2, prize >= 2, {}
        self.stall = 1
        return 1, 10.0 * prize, False, False, {}


class Drift(Tiger):
    """Its state is continuous, so it has no table."""

    def step(self, action):
        self.side += self.np_random.normal()
        return int(self.side > 0), 0.0, False, False, {}


def limited(limit=20, **keywords):
    return gym.wrappers.TimeLimit(Shop(**keywords), limit)


def either(state):
    """An incumbent for a log with names. A pickle finds it here."""
    return {"keep": 0.5, "sell": 0.5}
