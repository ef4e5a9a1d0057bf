"""Reading and writing a variable in one way, wherever Python keeps it."""

from collections.abc import Callable
from functools import partial
from types import CellType
from typing import Any, TypeAlias

MISSING: Any = object()  # the value of a variable that is not set


class Attributes:
    """The attributes of a class, a module, a cell or an object with slots, as a mapping."""

    def __init__(self, owner: object) -> None:
        self.owner = owner
        self._base: Any = type if isinstance(owner, type) else object

    def get(self, name: str, default: object = None) -> Any:
        """The attribute itself, without what a class inherits or a descriptor computes."""
        if self._base is type:
            return vars(self.owner).get(name, default)
        try:
            return object.__getattribute__(self.owner, name)
        except (AttributeError, ValueError):  # an empty cell raises ValueError
            return default

    def __setitem__(self, name: str, value: object) -> None:
        self._base.__setattr__(self.owner, name, value)

    def pop(self, name: str, default: None = None) -> None:
        """Remove an attribute, if it is there."""
        if self.get(name, MISSING) is not MISSING:
            self._base.__delattr__(self.owner, name)


Store: TypeAlias = dict[str, Any] | Attributes  # variables by name


def put(holder: Any, key: object, value: object) -> None:
    """Set ``holder[key]``, or remove it if ``value`` is `MISSING`."""
    if value is MISSING:
        holder.pop(key, None)
    else:
        holder[key] = value


def getter(holder: Any, name: str) -> Callable[[], object]:
    """A function that reads one variable, where possible without running any Python code."""
    if isinstance(holder, Attributes):
        if isinstance(holder.owner, type):
            holder = vars(holder.owner)
        elif type(holder.owner) is not CellType:
            return partial(getattr, holder.owner, name, MISSING)
    return partial(holder.get, name, MISSING)
