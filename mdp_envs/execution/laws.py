"""Probability laws.

A discrete law is a function from its parameters to a `Masses`. A `Continuum` gives the mass and
the mean of an interval, and `Pieces` and `Cells` are the discrete laws of where its draw lies.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mdp_envs.execution.run import NEGLIGIBLE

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


class TooWide(Exception):
    """A law has about ``args[0]`` values, which is too many for a table."""


class Continuum:
    """The uniform law on [0, 1), and the interface of laws with too many values to list.

    Attributes
    ----------
    low, high : float
        The support.
    least, most : float
        The same, without tails of negligible mass.
    """

    low: float = 0.0
    high: float = 1.0
    least: float = 0.0
    most: float = 1.0
    integer = False

    def mass(self, low: float, high: float) -> float:
        """The probability of [low, high), times any constant."""
        return high - low if high - low > _ROUNDING * high else 0.0

    def mean(self, low: float, high: float) -> float | None:
        """The mean given [low, high), or None if that is not known."""
        return (low + high) / 2

    def inside(self, low: float, high: float, share: float) -> Any:
        """A value in [low, high), which rises with ``share`` from 0 to 1."""
        if math.isinf(low) and math.isinf(high):
            return 2 * share - 1
        if math.isinf(low) or math.isinf(high):
            low, high = (high - 1, high) if math.isinf(low) else (low, low + 1)
        return low + (high - low) * share


class Integers(Continuum):
    """The uniform law on 0 to n - 1, where those are too many to take one by one."""

    integer = True

    def __init__(self, n: int) -> None:
        self.low = self.least = 0
        self.high = self.most = n

    def mass(self, low: float, high: float) -> float:
        return high - low

    def mean(self, low: float, high: float) -> float:
        return (low + high - 1) / 2

    def inside(self, low: float, high: float, share: float) -> Any:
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


class Fitted(Continuum):
    """A continuous law of ``scipy.stats``."""

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        self.low, self.high = map(float, frozen.support())
        self.least, self.most = float(frozen.ppf(NEGLIGIBLE)), float(frozen.isf(NEGLIGIBLE))
        self._mean, self._median = float(frozen.mean()), frozen.median()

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
        if self._frozen.dist.name not in ("expon", "gamma"):
            return None
        # The density of a gamma law, times x, is its mean times the density of the next shape.
        weighted = continuous_law("gamma", self._mean + 1)
        return self._mean * weighted.mass(low, high) / self.mass(low, high)


UNIFORM, NORMAL = Continuum(), Normal()
many_integers = lru_cache(maxsize=256)(Integers)


def _family(family: Any) -> Any:
    from scipy import stats  # half a second, which most environments never need

    return getattr(stats, family) if isinstance(family, str) else family.family


@lru_cache(maxsize=1024)
def continuous_law(family: Any, *parameters: float) -> Continuum:
    """The law of a continuous family of ``scipy.stats``, which may be given by its name."""
    frozen = _family(family)(*parameters)
    if np.isnan(frozen.support()).any():
        raise ValueError(f"{parameters} are not parameters of the law {frozen.dist.name}.")
    return Fitted(frozen)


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

    law: Any
    parameters: tuple[Any, ...]

    def __call__(self) -> Masses:
        return self.law(*self.parameters)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Discrete:
    """A discrete family of ``scipy.stats``, or its name. Negligible tails are left out."""

    family: Any

    @lru_cache(maxsize=2**14)  # noqa: B019
    def __call__(self, *parameters: float) -> Masses:
        family = _family(self.family)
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

    The cuts are the ``fixed`` ones, or else parameters.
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
