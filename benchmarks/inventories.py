"""Inventory problems as plain classes, each with a NumPy solver that is factored by hand.

A class's ``by_hand`` gives the optimum from the start to within `TOL`, under its discount
``GAMMA``. Where that is None, it gives the optimal average reward.
"""

from collections import deque

import gymnasium as gym
import numpy as np
import scipy.sparse as sp
from gymnasium import spaces
from scipy import stats

TOL = 1e-6
DEMANDS = np.arange(120)  # each law here has less than 1e-40 beyond these


def optimum(backup, values, gamma=None):
    """Value iteration until the span of a change bounds the error. Without gamma: the gain."""
    reach = 1 if gamma is None else gamma / (1 - gamma)
    while True:
        backed = backup(values)
        change = backed - values
        low, high = change.min(), change.max()
        if reach * (high - low) <= 2 * TOL:
            return (low + high) / 2 if gamma is None else backed + reach * (low + high) / 2
        values = backed - low


def shelf_day(size, mean):
    """For stocks below ``size`` and a Poisson demand: the table, and the means left and short."""
    stock, masses = np.arange(size)[:, None], stats.poisson.pmf(DEMANDS, mean)
    left, P = np.maximum(stock - DEMANDS, 0), np.zeros((size, size))
    np.add.at(P, (stock, left), masses)
    return P, left @ masses, np.maximum(DEMANDS - stock, 0) @ masses


def aged_stocks(life, most):
    """Every stock by age, freshest first, and the number of what each demand leaves to be kept."""
    stocks = np.indices((most + 1,) * life).reshape(life, -1).T
    unsold = stocks.sum(axis=1)[:, None] - np.arange(life * most + 1)
    kept = np.zeros(unsold.shape, int)
    for units in stocks.T[:-1, :, None]:
        kept = kept * (most + 1) + np.clip(unsold, 0, units)
        unsold = unsold - units
    return stocks, kept


def ageing(kept, masses):
    """The sparse table from a stock to what is kept. The last demand of ``kept`` takes the tail."""
    S, D = kept.shape
    lumped = np.append(masses[: D - 1], masses[D - 1 :].sum())
    table = sp.csr_array((np.tile(lumped, S), kept.flatten(), D * np.arange(S + 1)))
    table.sum_duplicates()
    return table


def issue(stock, demand):
    """Serve a demand from the end of a list, and return the demand that is not met."""
    for age in range(len(stock) - 1, -1, -1):
        taken = min(demand, stock[age])
        stock[age], demand = stock[age] - taken, demand - taken
    return demand


class ShownDemand(gym.Env):
    """A stock of up to 150. The observation also has the last demand, which has no effect."""

    GAMMA = 0.95
    observation_space, action_space = spaces.MultiDiscrete([151, 60]), spaces.Discrete(60)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.units = 0
        return np.array([0, 0]), {}

    def step(self, order):
        held, wanted = min(150, self.units + order), self.np_random.integers(60)
        sold = min(held, wanted)
        self.units = held - sold
        return np.array([self.units, wanted]), 2 * sold - order - self.units / 10, False, False, {}

    def by_hand(self):
        gamma, units, counts = self.GAMMA, np.arange(151)[:, None], np.arange(60)
        held, left = np.minimum(units + counts, 150), np.maximum(units - counts, 0)
        earned = (2 * (units - left) - left / 10).mean(axis=1)

        def backup(values):
            return ((earned + gamma * values[left].mean(axis=1))[held] - counts).max(axis=1)

        return optimum(backup, np.zeros(151), gamma)[0]


class SharedDelivery(gym.Env):
    """Six products, each of which can be filled up. A delivery costs 20, and 3 for each product."""

    GAMMA, MEANS = 0.95, np.array([1, 1.5, 2, 2, 2.5, 3])

    def __init__(self, full=(5, 6, 8, 8, 9, 11)):
        self.full = np.array(full)
        self.observation_space = spaces.MultiDiscrete(self.full + 1)
        self.action_space = spaces.MultiBinary(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.units = self.full.copy()
        return self.units.copy(), {}

    def step(self, filled):
        net = np.where(filled, self.full, self.units) - self.np_random.poisson(self.MEANS)
        self.units = np.maximum(net, 0)
        delivery = 20 * filled.any() + 3 * filled.sum()
        cost = delivery + self.units.sum() / 2 + 8 * np.maximum(-net, 0).sum()
        return self.units.copy(), -float(cost), False, False, {}

    def by_hand(self):
        gamma = self.GAMMA
        days = [shelf_day(n + 1, mean) for n, mean in zip(self.full, self.MEANS, strict=True)]
        cost = sum(np.ix_(*(left / 2 + 8 * short for _, left, short in days)))

        def backup(values):
            for P, _, _ in days:  # each product moves its axis from the front to the back
                values = np.tensordot(values, P, (0, 1))
            best = waiting = gamma * values - cost
            for axis in range(6):  # the best of 64 sets, one product at a time
                best = np.maximum(best, best.take([-1], axis) - 3)
            return np.maximum(waiting, best - 20)

        return optimum(backup, np.zeros(cost.shape), gamma).flat[-1]


class Expiring(gym.Env):
    """The rules of Perishable-v0."""

    GAMMA = 0.99

    def __init__(self, life):
        self.life = life
        self.observation_space = spaces.MultiDiscrete([11] * life)
        self.action_space = spaces.Discrete(11)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.by_age = [0] * self.life
        return np.array(self.by_age), {}

    def step(self, order):
        short = issue(self.by_age, round(self.np_random.gamma(4)))
        *kept, wasted = self.by_age
        self.by_age = [order, *kept]
        cost = 3 * order + 5 * short + 7 * wasted + sum(kept)
        return np.array(self.by_age), -float(cost), False, False, {}

    def by_hand(self):
        gamma, masses = (
            self.GAMMA,
            -np.diff(stats.gamma.sf(DEMANDS - 0.5, 4), append=0),
        )
        stocks, kept = aged_stocks(self.life, 10)
        P, total, oldest = ageing(kept, masses), stocks.sum(axis=1), stocks[:, -1]
        left = np.maximum(DEMANDS[:, None] - DEMANDS, 0) @ masses
        short = masses @ np.maximum(DEMANDS[:, None] - DEMANDS, 0)
        cost = 5 * short[total] + 7 * left[oldest] + left[total] - left[oldest]

        def backup(values):
            return (P @ (gamma * values.reshape(11, -1).T - 3 * np.arange(11))).max(axis=1) - cost

        return optimum(backup, np.zeros(len(stocks)), gamma)[0]


class LeadTime(gym.Env):
    """The rules of LostSales-v0. ``slack`` widens the bounds on the order and on the position."""

    GAMMA = None

    def __init__(self, lead_time, penalty=4, slack=0):
        bounds = stats.poisson.ppf(penalty / (penalty + 1), [5, 5 * lead_time + 5]) + slack
        largest_order, self.most = bounds.astype(int).tolist()
        self.lead_time, self.penalty = lead_time, penalty
        self.observation_space = spaces.Box(0, self.most, (lead_time,), np.float32)
        self.action_space = spaces.Discrete(largest_order + 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shelf, self.coming, self.days = 0, deque([0] * (self.lead_time - 1)), 0
        return np.zeros(self.lead_time, np.float32), {}

    def step(self, order):
        self.coming.append(min(order, self.most - self.shelf - sum(self.coming)))
        net = self.shelf - self.np_random.poisson(5)
        cost = net if net >= 0 else -self.penalty * net
        self.shelf, self.days = max(net, 0) + self.coming.popleft(), self.days + 1
        seen = np.array([self.shelf, *self.coming], np.float32)
        return seen, -float(cost), False, self.days >= 200, {}

    def by_hand(self):
        n, A = self.most + 1, self.action_space.n
        P, left, short = shelf_day(n, 5)
        ordered = sum(np.ix_(*[np.arange(A)] * self.lead_time)).ravel()
        fits = (np.arange(n)[:, None] + ordered < n).reshape(n, -1, A)
        barred, valid = np.where(fits, 0, -np.inf), fits[..., 0]
        cost, joined = (left + self.penalty * short)[:, None], np.arange(n)[:, None] + np.arange(A)
        grid = np.zeros((n + A, valid.shape[1]))

        def backup(values):
            grid[:n][valid] = values
            later = (P @ grid[joined].reshape(n, -1)).reshape(barred.shape)
            later += barred
            return (later.max(axis=2) - cost)[valid]

        return optimum(backup, np.zeros(valid.sum()))


class Substitutes(gym.Env):
    """Two perishable products. A customer who finds none of the second takes the first, or not."""

    GAMMA = None

    def __init__(self, life, means, most):
        self.life, self.means, self.most = life, means, most
        self.observation_space = spaces.MultiDiscrete(np.repeat(most, life) + 1)
        self.action_space = spaces.MultiDiscrete(np.add(most, 1))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.first, self.second = [0] * self.life, [0] * self.life
        return np.array(self.first + self.second), {}

    def step(self, orders):
        random, held = self.np_random, sum(self.first + self.second)
        turned_away = issue(self.second, random.poisson(self.means[1]))
        issue(self.first, random.binomial(turned_away, 0.5) + random.poisson(self.means[0]))
        profit = held - sum(self.first + self.second) - (orders[0] + orders[1]) / 2
        self.first, self.second = [orders[0], *self.first[:-1]], [orders[1], *self.second[:-1]]
        return np.array(self.first + self.second), float(profit), False, False, {}

    def by_hand(self):
        (stocks1, kept1), (stocks2, kept2) = (aged_stocks(self.life, n) for n in self.most)
        own, other = (stats.poisson.pmf(DEMANDS, mean) for mean in self.means)
        total1, total2, (A1, A2) = stocks1.sum(axis=1), stocks2.sum(axis=1), np.add(self.most, 1)
        # For each total of the second product: that it sells out, with each demand for the first.
        switching, totals = stats.binom.pmf(DEMANDS, DEMANDS[:, None], 0.5), range(kept2.shape[1])
        laws = [np.convolve(own, other[n:] @ switching[: len(other) - n]) for n in totals]
        laws = np.array(laws)[:, : len(DEMANDS)]
        usual, emptied = ageing(kept1, own), [ageing(kept1, law) for law in laws]
        # From a stock of the second product: to each remainder, or to selling out.
        lasts = np.where(DEMANDS[totals] < total2[:, None], other[totals], 0)
        mix = np.zeros((len(stocks2), len(stocks2) // A2))
        np.add.at(mix, (np.arange(len(stocks2))[:, None], kept2), lasts)
        mix = np.hstack([mix, np.eye(len(totals))[total2]])
        sold1, sold2 = (np.minimum(total[:, None], DEMANDS) for total in (total1, total2))
        sales = sold1 @ (lasts.sum(axis=1)[:, None] * own + laws[total2]).T + sold2 @ other
        price = (np.arange(A1)[:, None] + np.arange(A2)).ravel() / 2

        def backup(values):
            later = values.reshape(A1, len(stocks1) // A1, A2, -1).transpose(1, 3, 0, 2)
            later = later.reshape(*later.shape[:2], -1) - price
            lasting = (usual @ later.reshape(len(later), -1)).reshape(len(stocks1), -1, A1 * A2)
            parts = np.hstack([lasting, *((P @ later[:, 0])[:, None] for P in emptied)])
            chunks = np.array_split(parts, 1 + len(parts) // 16)  # each product stays in cache
            return sales + np.vstack([(mix @ chunk).max(axis=2) for chunk in chunks])

        return optimum(backup, np.zeros(sales.shape))
