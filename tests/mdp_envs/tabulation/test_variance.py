"""The variance of a continuous draw on an interval, and of a reward that is linear in draws."""

import math
from fractions import Fraction
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, stats

import mdp_envs
from mdp_envs.execution.draws.generators import GeneratorProxy
from mdp_envs.execution.graph.nodes import Graph
from mdp_envs.execution.laws import NORMAL, UNIFORM, Continuum, continuous_law, many_integers
from mdp_envs.execution.run import current
from mdp_envs.execution.tracing.lessons import Lessons
from mdp_envs.execution.tracing.trace import Trace

INF = math.inf


def close(expected, rel=1e-10):
    return pytest.approx(expected, rel=rel, abs=0)


def integrated(density, low, high):
    def moment(function):
        return integrate.quad(lambda x: function(x) * density(x), low, high, epsabs=0)[0]

    mass = moment(lambda x: 1)
    mean = moment(lambda x: x) / mass
    return moment(lambda x: (x - mean) ** 2) / mass


def test_uniform_laws():
    assert UNIFORM.variance(0.25, 0.75) == close(integrated(lambda x: 1, 0.25, 0.75))
    for low, high in [(0, 1), (3, 5), (7, 1000), (2**60, 2**60 + 6)]:
        assert many_integers(2**61).variance(low, high) == close(np.var(range(high - low)))


@pytest.mark.parametrize(
    ("low", "high"), [(-INF, INF), (0, INF), (-INF, -1), (-1, 2), (-3, INF), (2, 2.5), (-9, -8)]
)
def test_a_normal_law_agrees_with_integration(low, high):
    assert NORMAL.variance(low, high) == close(integrated(stats.norm.pdf, low, high), 1e-8)


@pytest.mark.parametrize("shape", [0.5, 1, 2.5, 40])
@pytest.mark.parametrize(("low", "high"), [(0, INF), (0, 0.3), (0.3, 5), (2, INF), (45, 60)])
def test_a_gamma_law_agrees_with_integration(shape, low, high):
    expected = integrated(stats.gamma(shape).pdf, low, high)
    assert continuous_law("gamma", shape).variance(low, high) == close(expected, 1e-7)


@pytest.mark.parametrize("law", [NORMAL, continuous_law("expon"), continuous_law("gamma", 0.3)])
@pytest.mark.parametrize("low", [0.01, 1.0, 30.0])
def test_a_narrow_interval_is_uniform(law, low):
    high = low + 1e-11
    assert law.variance(low, high) == close(float((Fraction(high) - Fraction(low)) ** 2 / 12))


@pytest.mark.parametrize("cut", [1e3, 1e6])
def test_far_tails(cut):
    series = cut**-2 - 6 * cut**-4 + 50 * cut**-6  # from the expansion of Mills' ratio
    assert NORMAL.variance(cut, INF) == close(series)
    assert NORMAL.variance(-INF, -cut) == close(series)
    assert continuous_law("expon").variance(cut, INF) == close(1)  # it has no memory


@pytest.mark.parametrize("shape", [1e-6, 0.01, 3, 1e6])
def test_the_pieces_of_a_gamma_law_add_up_to_its_variance(shape):
    law, edges = continuous_law("gamma", shape), [0, 1e-30, shape, shape + shape**0.5, INF]
    pieces = [piece for piece in pairwise(edges) if law.mass(*piece)]
    total = sum(law.mass(*x) * (law.variance(*x) + (law.mean(*x) - shape) ** 2) for x in pieces)
    assert total == close(shape, 1e-8)


def test_other_laws_of_scipy_are_known_only_whole():
    assert continuous_law("beta", 2, 3).variance(0, 1) == close(2 * 3 / (5**2 * 6))
    assert math.isnan(continuous_law("beta", 2, 3).variance(0, 0.5))
    assert continuous_law("t", 1.5).variance(-INF, INF) == INF
    assert not continuous_law("invweibull", 1.5).variance(0, INF) < INF


def variance_of(reward, choices=()):
    """The variance of ``reward(generator)`` on the path whose discrete draws are ``choices``."""
    trace = Trace(Graph(), Lessons(), 1000, choices)

    def body():
        node = trace.node(reward(GeneratorProxy()))
        trace.continua.mean(node)
        events = list(trace.events)
        variance = trace.continua.variance(node)
        assert trace.events == events and type(variance) is float
        return variance

    return trace.execute(body)


def test_independent_draws_add_their_variances():
    assert variance_of(lambda g: g.normal(5, 3) - g.uniform(0, 6) / 2) == close(9 + 9 / 12)
    assert variance_of(lambda g: g.integers(10**6) + 0.5) == close((10**12 - 1) / 12)
    assert variance_of(lambda g: g.integers(3) + 0.5) == 0  # a listed draw is no noise


def test_a_draw_that_is_used_twice_counts_once():
    assert variance_of(lambda g: (x := g.normal()) + 2 * x) == close(9)
    assert variance_of(lambda g: (x := g.normal()) - x) == 0


def test_the_variance_is_conditional_on_the_path():
    def cut(g):
        return x if (x := g.random()) < 0.25 else 2 * x

    assert variance_of(cut, [0]) == close(0.25**2 / 12)
    assert variance_of(cut, [1]) == close(1.5**2 / 12)
    assert variance_of(lambda g: abs(g.normal()), [0]) == close(1 - 2 / math.pi)
    assert variance_of(lambda g: g.normal(0, 1 + g.integers(3)), [2]) == close(9)


def test_a_new_law_inherits_no_moments():
    class Rising(Continuum):
        low, high, least, most = 0.0, 1.0, 0.0, 1.0

        def mass(self, low, high):
            return high**2 - low**2

    class WithMean(Rising):
        def mean(self, low, high):
            return 2 / 3 * (high**3 - low**3) / self.mass(low, high)

    assert Rising().mean(0, 1) is None
    assert math.isnan(variance_of(lambda g: current().draw_continuous(WithMean()) + g.random()))


class Noisy(gym.Env):
    """The hidden level only sets how noisy the reward is, so only that tells the levels apart."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = int(self.np_random.integers(1, 3))
        return 0, {}

    def step(self, action):
        if action == 0:
            return 0, 1 + self.level * self.np_random.normal(), False, False, {}
        draw = self.np_random.uniform(0, 6)
        return 0, draw if draw < 2 else 7.0, False, False, {}


def test_a_tabulated_model_keeps_the_variance_of_each_outcome():
    mdp = mdp_envs.from_env(Noisy())
    found = mdp._list_outcomes(np.arange(4))
    reward, variance = found.columns["reward"], found.columns["variance"]
    squares = np.bincount(found.pair, found.probability * (reward**2 + variance)).reshape(2, 2)
    assert sorted(squares[:, 0]) == pytest.approx([1 + 1, 1 + 4])
    assert squares[:, 1] == pytest.approx([8 / 3 / 6 + 49 * 2 / 3] * 2)
