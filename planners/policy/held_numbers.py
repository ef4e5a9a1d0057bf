"""Reading and restoring the numbers that an agent keeps between its calls."""

from contextlib import suppress
from types import CellType, FunctionType

import numpy as np

from mdp_envs.execution.variables import Attributes
from mdp_envs.internal.libraries import is_library
from mdp_envs.internal.scanner import scan
from planners.policy.reach import held_by


class HeldNumbers:
    """The numbers that an agent holds in variables, such as an epsilon that decays."""

    def __init__(self, agent: object) -> None:
        places: list[tuple[Attributes | dict[str, object], str]] = []
        for thing in held_by(agent):
            if isinstance(thing, CellType):
                places.append((Attributes(thing), "cell_contents"))
            elif isinstance(thing, FunctionType) and not is_library(thing.__module__):
                places += [(thing.__globals__, name) for name in scan(thing.__code__).names]
            elif not is_library(type(thing).__module__) and not isinstance(thing, type):
                with suppress(AttributeError, TypeError):  # it has no attributes, or is a proxy
                    places += [(vars(thing), name) for name in vars(thing)]
        self._places = [(own, name) for own, name in places if _is_number(own.get(name, None))]

    def get(self) -> tuple[object, ...]:
        """Their present values, with None for one that is no longer a number."""
        values = (own.get(name, None) for own, name in self._places)
        return tuple(value if _is_number(value) else None for value in values)

    def put(self, values: tuple[object, ...]) -> None:
        """Give them these values."""
        for (own, name), value in zip(self._places, values, strict=True):
            if value is not None:
                own[name] = value


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)
