"""Proving that a wrapper's function has no memory and no noise, by running it on read-only views.

The function runs with a view in place of everything that it can reach: its object, closure,
defaults and globals. A view refuses every write, every read of an attribute that changes as
episodes go on, and every call into compiled code that is not known to be pure, which includes all
random generators and clocks. If no input of a finite domain meets a refusal, then each call leaves
the world as it found it and reads nothing that varies, so each input always gives the same result.
That holds however rare a draw or however late a counter would have shown in the results.

A refusal proves nothing: the caller then tabulates the wrapper, which is slower and also exact.
"""

import builtins
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from functools import cache, cached_property, partial
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NoReturn

import numpy as np

from mdp_envs.internal.scanner import scan
from mdp_envs.mdp import MDP
from mdp_envs.observations import Observations
from mdp_envs.observations.actions import Actions

_IMMUTABLE = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...)}
_CONSTANT = (np.number, np.bool_, np.character, np.dtype, MDP, Observations, Actions)
_PURE_MODULES = (
    *("builtins", "math", "cmath", "operator", "_operator", "itertools", "_functools", "_bisect"),
    *("copy", "collections", "numbers", "fractions", "numpy", "gymnasium.spaces.utils"),
)
_IMPURE_MODULES = ("numpy.random", "numpy.matlib", "numpy.lib.npyio", "numpy.lib._npyio_impl")
_IMPURE_NAMES = {
    *("open", "input", "eval", "exec", "globals", "locals", "vars", "id", "type", "breakpoint"),
    *("fromfile", "loadtxt", "genfromtxt", "load", "memmap", "datetime64"),
}
# These attributes would bypass a view. ``ufunc.at`` writes even to a read-only array.
_ESCAPES = {"__class__", "__dict__", "at", "setflags"}
_MUTATORS = (
    *("__setitem__", "__delitem__", "__iadd__", "__imul__", "__ior__", "__iand__", "__isub__"),
    *("__ixor__", "append", "appendleft", "extend", "extendleft", "insert", "pop", "popleft"),
    *("popitem", "remove", "clear", "sort", "reverse", "rotate", "update", "setdefault", "add"),
    *("discard", "difference_update", "intersection_update", "symmetric_difference_update"),
)
_NOT_FORWARDED = {
    *("__new__", "__init__", "__del__", "__class__", "__getattr__", "__getattribute__"),
    *("__init_subclass__", "__class_getitem__", "__subclasshook__", "__set_name__"),
}
_LRU_CACHE = type(cache(abs))
_ABSENT = object()

Varies = Callable[[str], bool]  # whether the attribute of this name changes as episodes go on


class NotPure(BaseException):
    """A function could not be proved pure. The user's ``except Exception`` does not catch this."""


class Views:
    """Read-only views of objects, with one view per object so that ``is`` keeps its meaning.

    Parameters
    ----------
    varies_in : function
        From an object to the test for its varying attributes, or to None if it has none.
    owners : iterable
        Objects whose varying attributes may also be reachable under other names.

    Attributes
    ----------
    supplied : dict
        Values to show for varying attributes, by the ``id`` of the owner and the name.
    """

    def __init__(
        self, varies_in: Callable[[object], Varies | None], owners: Iterable[object]
    ) -> None:
        self.supplied: dict[tuple[int, str], object] = {}
        self._varies_in = varies_in
        self._refusal: str | None = None
        self._views: dict[int, tuple[Any, Any]] = {}  # each keeps its original, and so its id
        self._targets: dict[int, Any] = {}
        self._owners = list(owners)

    @cached_property
    def _varying(self) -> dict[int, str]:
        """The name of each mutable value of an owner's varying attributes, by its ``id``."""
        return {
            id(value): name
            for owner in self._owners
            if (varies := self._varies_in(owner))
            for name, value in vars(owner).items()
            if varies(name) and not _is_constant(value)
        }

    def pure(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """``function`` on views. A call raises `NotPure` unless it is proved pure on its input."""
        viewed = self.view(function)

        def call(*arguments: object) -> object:
            try:
                result = viewed(*arguments)
            except Exception as error:
                raise NotPure(f"it raises {error!r:.200} on read-only data") from error
            if self._refusal:  # caught by a bare except
                raise NotPure(self._refusal)
            return result

        return call

    def view(self, value: Any) -> Any:
        """The view of ``value``. Making a view is never refused: using it may be."""
        kind = type(value)
        if kind in _IMMUTABLE or id(value) in self._targets:
            return value
        if id(value) in self._views:
            return self._views[id(value)][1]
        if _is_constant(value) or _is_pure_callable(value):
            return value
        if id(value) in self._varying:
            return self._proxy(value, partial(self._refuse_reading, self._varying[id(value)]))
        if kind in (tuple, frozenset) or (issubclass(kind, tuple) and _is_plain(kind)):
            make: Any = frozenset if kind is frozenset else partial(tuple.__new__, kind)
            return make(map(self.view, value))
        if kind is np.ndarray and not value.dtype.hasobject:
            array = self._keep(value, value.view())
            array.flags.writeable = False
            return array
        if kind in (list, set, deque, dict, OrderedDict, defaultdict, Counter):
            return self._container(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self.view(value.__func__), self.view(value.__self__))
        if kind is partial:
            return partial(
                self.view(value.func), *self.view(value.args), **self.view(value.keywords)
            )
        if kind is _LRU_CACHE:
            remembered = cache(lambda *a, **k: self.view(self.view(value.__wrapped__)(*a, **k)))
            return self._keep(value, remembered)
        if kind is BuiltinFunctionType and type(value.__self__) in (dict, list, tuple, np.ndarray):
            return getattr(self.view(value.__self__), value.__name__)
        return self._proxy(value, partial(self._attribute, value))

    def _refusing(self, reason: str) -> Callable[..., NoReturn]:
        return lambda *_, **__: self._refuse(reason)

    def _refuse(self, reason: str) -> NoReturn:
        self._refusal = reason
        raise NotPure(reason)

    def _refuse_reading(self, name: str, *_: object) -> NoReturn:
        self._refuse(f"it reads {name}, which changes as episodes go on")

    def _keep(self, value: Any, view: Any) -> Any:
        self._views[id(value)], self._targets[id(view)] = (value, view), value
        return view

    @cached_property
    def _containers(self) -> dict[type, type]:
        refuse = self._refusing("it changes a container that outlives the call")
        return {
            base: type(base.__name__, (base,), {n: refuse for n in _MUTATORS if hasattr(base, n)})
            for base in (list, set, deque, dict)
        }

    def _container(self, value: Any) -> Any:
        base: Any = dict if isinstance(value, dict) else type(value)
        kind = self._containers[base]
        if hasattr(value, "__missing__"):
            refuse = self._refusing("it asks a defaultdict or Counter for a new key")
            kind = type("dict", (kind,), {"__missing__": refuse})
        view = self._keep(value, kind())
        items = [self.view(item) for item in value]
        if base is dict:
            items = list(zip(items, map(self.view, value.values()), strict=True))
        base.__init__(view, items, *([value.maxlen] if base is deque else []))
        return view

    def _function(self, function: FunctionType) -> Any:
        if reason := next(_side_effects(function.__code__), None):
            return self._keep(function, self._refusing(f"{function.__name__} {reason}"))
        cells = tuple(CellType() for _ in function.__closure__ or ())
        names = _Globals(partial(self._global, function.__globals__))
        names["__builtins__"] = {"__import__": lambda *a, **k: self.view(__import__(*a, **k))}
        names["__name__"] = function.__globals__.get("__name__")
        view = self._keep(function, FunctionType(function.__code__, names, closure=cells))
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            if original != CellType():  # a cell is empty until its variable is assigned
                cell.cell_contents = self.view(original.cell_contents)
        view.__defaults__ = self.view(function.__defaults__)
        view.__kwdefaults__ = {k: self.view(v) for k, v in (function.__kwdefaults__ or {}).items()}
        vars(view).update(self.view(vars(function)))
        return view

    def _global(self, names: dict[str, object], name: str) -> object:
        value = names[name] if name in names else vars(builtins)[name]
        return self._super if value is super else self.view(value)

    def _super(self, *arguments: Any) -> Any:
        if not arguments:
            frame = sys._getframe(1)
            arguments = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        owner, target = (self._targets[id(argument)] for argument in arguments)
        order = type(target).__mro__
        later = order[order.index(owner) + 1 :]
        return _Proxy(super, lambda name: self._bound(_find(later, name), target, name))

    def _proxy(self, target: Any, attribute: Callable[[str], Any]) -> Any:
        kind = type(target)
        special: dict[str, object] = {
            name: lambda _, *a, name_=name, **k: attribute(name_)(*a, **k)
            for base in kind.__mro__[:-1]
            for name, method in vars(base).items()
            if name.startswith("__") and name not in _NOT_FORWARDED and callable(method)
        }
        for name in ("__setattr__", "__delattr__", "__reduce_ex__"):
            special[name] = self._refusing(f"it changes or copies {kind.__name__}")
        if issubclass(kind, type):
            special["__instancecheck__"] = lambda _, other: isinstance(other, target)
        return self._keep(target, type(kind.__name__, (_Proxy,), special)(kind, attribute))

    def _attribute(self, target: Any, name: str) -> Any:
        """``getattr(target, name)``, with methods and properties run on views."""
        if (id(target), name) in self.supplied:
            return self.supplied[id(target), name]
        is_class = isinstance(target, type)
        found = _find(target.__mro__ if is_class else type(target).__mro__, name)
        own = {} if is_class else getattr(target, "__dict__", {})
        if type(_find(type(target).__mro__, "__getattribute__")) is FunctionType:
            self._refuse(f"{type(target).__name__} has its own __getattribute__")
        computed = hasattr(type(found), "__get__") and type(found) is not MemberDescriptorType
        if type(found) is property and not is_class:  # set on the view's class, to be found quickly
            setattr(type(self.view(target)), name, property(self.view(found.fget)))
            return self._bound(found, target, name)
        if type(found) is FunctionType and name not in own:
            return vars(self.view(target)).setdefault(name, self._bound(found, target, name))
        if isinstance(found, property) or (computed and name not in own):
            return self._bound(found, target, name)
        varies = self._varies_in(target)
        if varies and varies(name):
            self._refuse_reading(name)
        if name in own or found is not _ABSENT or isinstance(target, ModuleType):
            value = vars(self.view(target))[name] = self.view(getattr(target, name))
            return value
        if not is_class and (fallback := _find(type(target).__mro__, "__getattr__")) is not _ABSENT:
            return self._bound(fallback, target, name)(name)
        raise AttributeError(name)

    def _bound(self, found: Any, target: Any, name: str) -> Any:
        """The attribute that the descriptor ``found`` gives for ``target``."""
        view, is_class = self.view(target), isinstance(target, type)
        if isinstance(found, staticmethod):
            return self.view(found.__func__)
        if isinstance(found, classmethod):
            return MethodType(
                self.view(found.__func__), self.view(target if is_class else type(target))
            )
        if type(found) in (FunctionType, _LRU_CACHE):
            return self.view(found) if is_class else MethodType(self.view(found), view)
        if type(found) is property and not is_class:
            return self.view(found.fget)(view)
        if type(found) is cached_property and not (is_class or self.supplied):
            value = vars(view)[name] = self.view(self.view(found.func)(view))
            return value
        owner = getattr(target, "__name__", type(target).__name__)
        self._refuse(f"it uses {owner}.{name}, which may draw random numbers or keep state")


class _Proxy:
    """Passes for an instance of ``kind``, and gets its attributes from a function."""

    def __init__(self, kind: type, attribute: Callable[[str], Any]) -> None:
        vars(self).update(_Proxy__kind=kind, _Proxy__attribute=attribute)

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # what isinstance and singledispatch ask for
        return self.__kind

    def __getattr__(self, name: str) -> Any:
        return self.__attribute(name)


class _Globals(dict[str, object]):
    """A function's global names, each found when it is first used."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self._find = find

    def __missing__(self, name: str) -> object:
        self[name] = value = self._find(name)
        return value


def _find(classes: Iterable[type], name: str) -> Any:
    return next((vars(cls)[name] for cls in classes if name in vars(cls)), _ABSENT)


def _side_effects(code: CodeType) -> Iterator[str]:
    """What ``code``, or a function defined in it, writes that a view would not notice."""
    scanned = scan(code)
    for name in (*scanned.attributes_written, *scanned.globals_written, *scanned.nonlocals_written):
        yield f"assigns to {name}"
    yield from (f"uses {name}" for name in scanned.attributes_read if name in _ESCAPES)


def _is_constant(value: Any) -> bool:
    kind = type(value)
    if kind is tuple:
        return all(map(_is_constant, value))
    if isinstance(value, type):
        return issubclass(value, BaseException) or (
            issubclass(value, Enum | tuple) and _is_plain(value)
        )
    plain_member = issubclass(kind, Enum) and _is_plain(kind)
    return kind in _IMMUTABLE or issubclass(kind, _CONSTANT) or plain_member


def _is_plain(cls: type) -> bool:
    """Whether an enum or a named tuple has no methods of its author's."""
    methods = FunctionType, property, classmethod, staticmethod
    return not any(
        isinstance(value, methods) and not name.startswith("_")
        for base in cls.__mro__
        if base.__module__ not in ("builtins", "enum")
        for name, value in vars(base).items()
    )


def _is_pure_callable(value: object) -> bool:
    """Whether ``value`` is a library's function or class that depends on its arguments alone."""
    if isinstance(value, np.ufunc):
        return "(vectorized)" not in value.__name__  # np.frompyfunc holds a Python function
    owner = value.__self__ if type(value) is BuiltinFunctionType else None
    functions = type, FunctionType, BuiltinFunctionType, type(np.sum)
    if not isinstance(value, functions) or not isinstance(owner, ModuleType | None):
        return False
    module = f"{getattr(value, '__module__', None)}."
    if module.startswith(_IMPURE_MODULES) or getattr(value, "__name__", "") in _IMPURE_NAMES:
        return False
    return module.startswith(tuple(f"{name}." for name in _PURE_MODULES))
