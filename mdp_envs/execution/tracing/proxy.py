"""The base class of the proxies for numbers, arrays and dead values."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias


class Proxy:
    """What takes the place of a value while the user's code is traced."""

    __slots__ = ()
    __array_priority__ = 1000

    def _plain(self) -> Any:
        """The real value, which is pinned."""
        raise NotImplementedError

    def _apply(self, function: Callable[..., object], operands: tuple[object, ...]) -> Any:
        """``function(*operands)``. `numbers.apply` calls this on a proxy that is no `Traced`."""
        raise NotImplementedError

    def __format__(self, specification: str = "") -> str:
        return self._text(lambda value: format(value, specification))

    def __str__(self) -> str:
        return self._text(str)

    def __repr__(self) -> str:
        return self._text(repr)

    def _text(self, show: Callable[[Any], str]) -> str:
        """``show`` of the real value."""
        raise NotImplementedError

    if TYPE_CHECKING:  # each subclass gets its operators from a loop over their names

        def _operator(self, other: "Numeric") -> "Numeric": ...
        def __neg__(self) -> "Numeric": ...
        def __abs__(self) -> "Numeric": ...

        __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _operator
        __truediv__ = __rtruediv__ = __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = _operator
        __lt__ = __le__ = __gt__ = __ge__ = _operator


# A number or its proxy. In annotations `float` stands for every type in `nodes.NUMBERS`.
Numeric: TypeAlias = float | Proxy
