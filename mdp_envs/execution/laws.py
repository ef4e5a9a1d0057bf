"""Probability laws.

A discrete `Law` is a function from its parameters to a `Masses`. A `Continuum` gives the mass, the
mean and the variance of an interval, and `Pieces` and `Cells` are the discrete laws of the interval
in which its draw lies. `draws.samplers` says which law each method of a generator has.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mdp_envs.internal.types import Floats

NEGLIGIBLE = 2.0**-60  # a tail of this mass is 128 times smaller than the rounding of a sum to 1
# A cumulative sum of a few hundred probabilities misses 1 by up to this. The gap is no event.
_ROUNDING = 2.0**-45
_WHOLE_TABLE = 200  # a finite law with at most so many values keeps even its negligible ones
_WIDEST = 2**22  # no table is made of more values


class Masses(NamedTuple):
    """The integers that have a positive probability, and those probabilities.

    ``cut`` says that a tail of negligible mass has been left out.
    """

    values: list[int]
    probabilities: list[float]
    cut: bool = False


Law: TypeAlias = Callable[..., Masses]


class TooWide(Exception):
    """A law has about ``args[0]`` values, which is too many for a table."""


class Continuum:
    """A law with too many values to list. A subclass gives the support and at least `mass`.

    Attributes
    ----------
    low, high : float
        The support.
    least, most : float
        The same, without tails of negligible mass.
    """

    low: float
    high: float
    least: float
    most: float
    integer = False

    def mass(self, low: float, high: float) -> float:
        """The probability of [low, high), times any constant."""
        raise NotImplementedError

    def mean(self, low: float, high: float) -> float | None:
        """The mean given [low, high), or None if that is not known."""
        return None

    def variance(self, low: float, high: float) -> float:
        """The variance given [low, high). It may be infinite, and is NaN if it is not known."""
        return math.nan

    def inside(self, low: float, high: float, share: float) -> float:
        """A value in [low, high), which rises with ``share`` from 0 to 1."""
        if math.isinf(low) and math.isinf(high):
            return 2 * share - 1
        if math.isinf(low) or math.isinf(high):
            low, high = (high - 1, high) if math.isinf(low) else (low, low + 1)
        return low + (high - low) * share


class UnitUniform(Continuum):
    """The uniform law on [0, 1)."""

    low, high, least, most = 0.0, 1.0, 0.0, 1.0

    def mass(self, low: float, high: float) -> float:
        return high - low if high - low > _ROUNDING * high else 0.0

    def mean(self, low: float, high: float) -> float:
        return (low + high) / 2

    def variance(self, low: float, high: float) -> float:
        return (high - low) ** 2 / 12


class ManyIntegers(Continuum):
    """The uniform law on 0 to n - 1, where those are too many to take one by one."""

    integer = True

    def __init__(self, n: int) -> None:
        self.low = self.least = 0
        self.high = self.most = n

    def mass(self, low: float, high: float) -> float:
        return high - low

    def mean(self, low: float, high: float) -> float:
        return (low + high - 1) / 2

    def variance(self, low: float, high: float) -> float:
        count = float(high - low)
        return (count - 1) * (count + 1) / 12

    def inside(self, low: float, high: float, share: float) -> float:
        return int(low) + int((high - low) * share)


class Normal(Continuum):
    """The standard normal law."""

    low, high, least, most = -math.inf, math.inf, -8.9, 8.9

    def mass(self, low: float, high: float) -> float:
        if high < -low:  # the difference is taken in the nearer tail, where it does not cancel
            low, high = -high, -low
        return (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) / 2

    def mean(self, low: float, high: float) -> float:
        densities = math.exp(-low * low / 2) - math.exp(-high * high / 2)
        return densities / math.sqrt(2 * math.pi) / self.mass(low, high)

    def variance(self, low: float, high: float) -> float:
        return 1.0 if (low, high) == (self.low, self.high) else _cut_normal_variance(low, high)


class ScipyLaw(Continuum):
    """A continuous law of ``scipy.stats``."""

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        self.low, self.high = map(float, frozen.support())
        self.least, self.most = float(frozen.ppf(NEGLIGIBLE)), float(frozen.isf(NEGLIGIBLE))
        self._mean, self._median = float(frozen.mean()), frozen.median()
        self._is_gamma = frozen.dist.name in ("expon", "gamma")  # whose shape is its mean

    def mass(self, low: float, high: float) -> float:
        if low > self._median:
            return float(self._frozen.sf(low) - self._frozen.sf(high))
        return float(self._frozen.cdf(high) - self._frozen.cdf(low))

    def mean(self, low: float, high: float) -> float | None:
        whole = (low, high) == (self.low, self.high)
        if not math.isfinite(self._mean):
            return None
        if whole:
            return self._mean
        if not self._is_gamma:
            return None
        # The density of a gamma law, times x, is its mean times the density of the next shape.
        weighted = continuous_law("gamma", self._mean + 1)
        return self._mean * weighted.mass(low, high) / self.mass(low, high)

    def variance(self, low: float, high: float) -> float:
        if (low, high) == (self.low, self.high):
            return self._variance
        return _cut_gamma_variance(self._mean, low, high) if self._is_gamma else math.nan

    @cached_property
    def _variance(self) -> float:
        with np.errstate(all="ignore"):
            variance = float(self._frozen.var())
        # Some of SciPy's formulas turn negative for shapes at which the moment does not exist.
        return variance if variance >= 0 else math.nan


UNIFORM, NORMAL = UnitUniform(), Normal()
many_integers = lru_cache(maxsize=256)(ManyIntegers)


# The closed forms of a truncated variance subtract nearly equal moments on a narrow or a far
# interval. So these two integrate instead, in offsets from the interval's point of highest density.
@lru_cache(maxsize=4096)
def _cut_normal_variance(low: float, high: float) -> float:
    peak = min(max(0.0, low), high)
    offsets, weights = _quadrature(low - peak, high - peak, 1 / max(1.0, abs(peak)))
    return _weighted_variance(offsets, weights * np.exp(-offsets * (peak + offsets / 2)))


@lru_cache(maxsize=4096)
def _cut_gamma_variance(shape: float, low: float, high: float) -> float:
    """Integrate over u = log(x / peak), whose density is smooth even where that of x has a pole."""
    peak = min(max(shape, low), high)
    high = min(high, peak + 100 + 20 * math.sqrt(shape))  # the density has fallen by over e**80

    def log_ratio(x: float) -> float:
        if x > peak / 2:
            return math.log1p((x - peak) / peak)
        return math.log(x / peak) if x > 0 else -math.inf

    scale = 1 / max(1.0, math.sqrt(peak), abs(shape - peak))
    u, weights = _quadrature(log_ratio(low), log_ratio(high), scale)
    offsets = peak * np.expm1(u)
    return _weighted_variance(offsets, weights * np.exp(shape * u - offsets))


def _quadrature(low: float, high: float, scale: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre points and weights on [low, high], for a density that peaks at 0.

    The 64 panels on each side of 0 have the width ``scale``, and those beyond double in width.
    """
    distances = scale * np.concatenate([np.arange(64.0), 2.0 ** np.arange(6, 64)])
    edges = np.unique(np.clip(np.concatenate([-distances, distances]), low, high))
    points, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


def _weighted_variance(values: Floats, weights: Floats) -> float:
    if not weights.any():  # the interval is a single point
        return 0.0
    shares = weights / weights.sum()
    return float(shares @ (values - shares @ values) ** 2)


def _scipy_family(family: Any) -> Any:
    """The family of ``scipy.stats`` that has this name, or that this key holds."""
    from scipy import stats  # half a second, which most environments never need

    return getattr(stats, family) if isinstance(family, str) else family.family


@lru_cache(maxsize=1024)
def continuous_law(family: Hashable, *parameters: float) -> Continuum:
    """The law of a continuous family of ``scipy.stats``, which may be given by its name."""
    frozen = _scipy_family(family)(*parameters)
    if np.isnan(frozen.support()).any():
        raise ValueError(f"{parameters} are not parameters of the law {frozen.dist.name}.")
    return ScipyLaw(frozen)


@lru_cache(maxsize=4096)
def below(n: int) -> Masses:
    """The uniform law on 0 to n - 1."""
    return Masses(list(range(n)), [1 / n] * n)


@lru_cache(maxsize=2**14)
def weighted(*weights: float) -> Masses:
    """The law of an index, with a probability in proportion to its weight."""
    if not (all(0 <= weight < math.inf for weight in weights) and any(weights)):
        raise ValueError(f"{weights!r:.100} are not probabilities.")
    return _positive(range(len(weights)), weights)


class Given(NamedTuple):
    """A discrete law with all its parameters."""

    law: Law
    parameters: tuple[object, ...]

    def __call__(self) -> Masses:
        return self.law(*self.parameters)


@dataclass(frozen=True)
class Discrete:
    """A discrete family of ``scipy.stats``, or its name. Negligible tails are left out."""

    family: Hashable

    @lru_cache(maxsize=2**14)  # noqa: B019
    def __call__(self, *parameters: float) -> Masses:
        family = _scipy_family(self.family)
        low, high = map(float, family.support(*parameters))
        if math.isnan(low):
            raise ValueError(f"{parameters} are not parameters of the law {family.name}.")
        wide = high - low > _WHOLE_TABLE
        if wide:
            middle, reach = float(family.median(*parameters)), 2.0 ** np.arange(3, 23)
            lower = family.cdf(middle - reach, *parameters) <= NEGLIGIBLE
            upper = family.sf(middle + reach, *parameters) <= NEGLIGIBLE
            if not (lower.any() and upper.any()):
                raise TooWide(_WIDEST)
            low = max(low, middle - reach[lower.argmax()])
            high = min(high, middle + reach[upper.argmax()])
        values = np.arange(int(low), int(high) + 1)
        if wide:
            tails = np.minimum(family.cdf(values, *parameters), family.sf(values - 1, *parameters))
            values = values[tails > NEGLIGIBLE]
        return _positive(values.tolist(), family.pmf(values, *parameters).tolist(), wide)


@dataclass(frozen=True)
class Pieces:
    """The number of ascending cuts that are at most a draw, which lies in [low, high).

    The cuts are ``fixed``, or are passed as parameters if that is empty.
    """

    law: Continuum
    fixed: tuple[float, ...] = ()

    def __hash__(self) -> int:
        return hash((self.law, self.fixed[:8], len(self.fixed)))

    @lru_cache(maxsize=2**14)  # noqa: B019
    def __call__(self, low: float, high: float, *cuts: float) -> Masses:
        edges = [low, *(min(max(cut, low), high) for cut in self.fixed or cuts), high]
        masses = [self.law.mass(a, b) if a < b else 0.0 for a, b in pairwise(edges)]
        if not any(masses):  # the interval is too narrow to be divided
            masses = [float(a < b) for a, b in pairwise(edges)]
        return _positive(range(len(masses)), masses)

    def interval(self, value: int, low: float, high: float, *cuts: float) -> tuple[float, float]:
        """Where the draw lies, given this outcome."""
        cuts = self.fixed or cuts
        return max(cuts[value - 1], low) if value else low, min((*cuts[value : value + 1], high))


@dataclass(frozen=True)
class Cells:
    """``floor(scale * draw + shift)`` for a draw that lies in [low, high)."""

    law: Continuum

    @lru_cache(maxsize=2**12)  # noqa: B019
    def __call__(self, low: float, high: float, scale: float, shift: float) -> Masses:
        ends = max(low, min(self.law.least, high)), min(high, max(self.law.most, low))
        first, last = sorted(scale * end + shift for end in ends)
        if not last - first <= _WIDEST:
            raise TooWide(int(min(last - first, 1e300)))
        values = range(math.floor(first), math.floor(last) + 1)
        intervals = [self.interval(value, low, high, scale, shift) for value in values]
        masses = [self.law.mass(a, b) if a < b else 0.0 for a, b in intervals]
        if not any(masses):
            masses = [float(a < b) for a, b in intervals]
        return _positive(values, masses, ends != (low, high))

    def interval(
        self, value: int, low: float, high: float, scale: float, shift: float
    ) -> tuple[float, float]:
        """Where the draw lies, given this outcome."""
        first, last = sorted(((value - shift) / scale, (value + 1 - shift) / scale))
        return max(first, low), min(last, high)


def _positive(values: Iterable[int], weights: Iterable[float], cut: bool = False) -> Masses:
    kept = [(value, float(w)) for value, w in zip(values, weights, strict=True) if w > 0]
    total = math.fsum(weight for _, weight in kept)
    return Masses([value for value, _ in kept], [weight / total for _, weight in kept], cut)
