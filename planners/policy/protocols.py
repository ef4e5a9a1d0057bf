"""The types of the agents that are recognised by their methods, and not by their class."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

from mdp_envs.internal.types import Array


class SupportsArray(Protocol):
    """An array, a tensor, a data frame, or a result that converts to its table."""

    def __array__(self) -> Array: ...


class SupportsToArray(Protocol):
    """A sparse matrix."""

    def toarray(self) -> Array: ...


class Listing(Protocol):
    """A list, a tuple or a range. A ``str`` does not match, as ``in`` takes only text there."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> object: ...

    def __contains__(self, value: object, /) -> bool: ...


class Predictor(Protocol):
    """An agent whose ``predict`` takes an observation, such as a Stable-Baselines3 model."""

    @property
    def predict(self) -> Callable[..., object]: ...


TableLike: TypeAlias = SupportsArray | SupportsToArray | Listing

# An observation has whatever type its environment gives it.
ObservationFunction: TypeAlias = Callable[[Any], object]
ObservationDict: TypeAlias = Mapping[Any, object]

ScoresLike: TypeAlias = TableLike | ObservationDict | ObservationFunction
