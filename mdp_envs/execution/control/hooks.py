"""What instrumented code does at a call, a subscript or a test."""

import logging
import operator
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from mdp_envs.execution.control.instrumentation import Hooks, instrumented
from mdp_envs.execution.control.loops import Entering, Heading, Recurring
from mdp_envs.execution.run import active
from mdp_envs.execution.tracing import array_functions, built_ins, containers
from mdp_envs.execution.tracing.arrays import TracedArray, with_real_arrays
from mdp_envs.execution.tracing.dead import Dead
from mdp_envs.execution.tracing.numbers import Traced, apply, cast, holds_proxy
from mdp_envs.execution.tracing.proxy import Numeric
from mdp_envs.execution.tracing.selections import choose
from mdp_envs.execution.tracing.trace import Instrumenter, Trace
from mdp_envs.internal.libraries import is_traced

_PROXIES = frozenset({Traced, TracedArray, Dead})
_NESTED = _PROXIES | {tuple, list}
# These only hold, copy or compare what they are given, so they may be given proxies.
_CARRIERS = {
    *("builtins", "collections", "_collections", "copy", "dataclasses", "types", "itertools"),
    *("functools", "_functools", "operator", "_operator", "bisect", "_bisect", "heapq", "_heapq"),
    *("queue", "typing", "mdp_envs"),
}
_LEVELS = {"debug", "info", "warning", "warn", "error", "exception", "critical", "log"}

# By id, each callee that has been met and what is called in its place.
_known: dict[int, tuple[object, object]] = {}


def traced(callee: Any) -> Any:
    """What a trace calls in place of ``callee``. Often it is ``callee``, instrumented."""
    kind = type(callee)
    if kind is MethodType:
        found = _known.get(id(callee.__func__))
        if found is not None and found[1] is found[0]:
            return callee
        if _is_traced(function := callee.__func__):
            traced(function)
            return callee
        if isinstance(callee.__self__, logging.Logger) and callee.__name__ in _LEVELS:
            return partial(_log, callee)
        return callee if _is_carrier(function) else partial(_foreign, callee)
    found = _known.get(id(callee))
    if found is not None:
        return found[1]
    if kind is BuiltinFunctionType and not isinstance(callee.__self__, type(np) | None):
        if type(callee.__self__) is np.ndarray and callee.__name__ in ("searchsorted", "dot"):
            return partial(array_functions.call, getattr(np, callee.__name__), callee.__self__)
        return containers.method_of(callee.__self__, callee.__name__) or callee
    run: Trace | None = active.run  # type: ignore[assignment]
    if run is None or not run.traces or kind in _PROXIES or not callable(callee):
        return callee
    replacement = _replacement(callee, run.functions)  # type: ignore[arg-type]
    lasts = kind is FunctionType and "<locals>" not in callee.__qualname__
    if lasts or kind is BuiltinFunctionType or isinstance(callee, type) or _is_numpys(callee):
        _known[id(callee)] = callee, replacement
    return replacement


def _replacement(callee: Any, functions: Instrumenter) -> object:
    kind = type(callee)
    if kind in (BuiltinFunctionType, type) and callee in built_ins.REPLACEMENTS:
        return built_ins.REPLACEMENTS[callee]
    if _is_traced(callee):
        functions.meet(callee)
        return callee
    if kind.__module__.startswith("mdp_envs."):  # the replacement for a generator's class
        return callee
    module = str(getattr(callee, "__module__", None))
    if _is_numpys(callee):
        return partial(array_functions.call, callee)
    if callee is warnings.warn or (module == "logging" and callee.__name__ in _LEVELS):
        return partial(_log, callee)
    if kind is partial:
        return partial(traced(callee.func), *callee.args, **callee.keywords)
    if is_traced(module):
        functions.meet(callee if isinstance(callee, type) else kind)
        return callee
    return callee if _is_carrier(callee) else partial(_foreign, callee)


def _is_traced(function: object) -> bool:
    return type(function) is FunctionType and is_traced(function.__globals__.get("__name__", ""))


def _is_carrier(callee: object) -> bool:
    home = getattr(callee, "__globals__", {}).get("__name__") or getattr(callee, "__module__", None)
    return home is None or str(home).partition(".")[0] in _CARRIERS


def _is_numpys(callee: object) -> bool:
    if type(callee) is FunctionType and not callee.__globals__.get("__name__", "").startswith(
        "numpy"
    ):
        return False  # such as the replacement for a function of `np.random`
    module = getattr(callee, "__module__", None)
    return isinstance(callee, np.ufunc) or str(module).partition(".")[0] == "numpy"


def _foreign(callee: Callable[..., object], /, *given: object, **named: object) -> object:
    if holds_proxy(given) or holds_proxy(named):
        return with_real_arrays(callee, given, named)
    return callee(*given, **named)


def _log(callee: Callable[..., object], /, *given: object, **named: object) -> None:
    if active.run is None:
        callee(*given, **named)
    else:
        active.run.discard(given)


def copy_of(code: CodeType) -> CodeType:
    """The instrumented copy of ``code``."""
    return _copy_of(code, code.co_filename)  # equal code may stand in two files


@lru_cache(maxsize=4096)
def _copy_of(code: CodeType, filename: str) -> CodeType:
    try:
        return instrumented(code, _HOOKS, built_ins.ORIGINALS.__setitem__)
    except (RuntimeError, TypeError, ValueError):  # the bytecode of a newer Python
        return built_ins.ORIGINALS.setdefault(code, code)  # uninstrumented code pins its proxies


def forget() -> None:
    """Let go of the callees that have been met."""
    _known.clear()


def _get_item(_: object, pair: tuple[Any, Any]) -> object:
    container, key = pair
    if type(container) is containers.Row or (type(key) in _NESTED and holds_proxy(key)):
        return containers.get_item(container, key)
    return container[key]


def _get_row(_: object, pair: tuple[object, object]) -> object:
    return containers.row_of(*pair) if type(pair[1]) is Traced else _get_item(_, pair)


def _set_item(_: object, triple: tuple[Any, Any, Any]) -> None:
    value, container, key = triple
    if (type(key) in _NESTED and holds_proxy(key)) or (
        type(value) in _NESTED and holds_proxy(value)
    ):
        containers.set_item(container, key, value)
    else:
        container[key] = value


def _contains(_: object, pair: tuple[Any, Any]) -> Numeric:
    return pair[0] in pair[1] if type(pair[0]) is str else containers.contains(pair[1], pair[0])


def _is_same(_: object, pair: tuple[object, object]) -> Numeric:
    one, other = pair
    return built_ins.is_same(one, other) if {type(one), type(other)} & _PROXIES else one is other


def _negated(test: Callable[[object, tuple[object, object]], Numeric]) -> Callable[..., Numeric]:
    def negation(_: object, pair: tuple[object, object]) -> Numeric:
        found = test(_, pair)
        return apply(operator.xor, found, True) if type(found) is Traced else not found

    return negation


def _select(_: object, triple: tuple[object, object, object]) -> object:
    """``new if test else old``."""
    test, new, old = triple
    if type(test) in (Traced, Dead) and new is True and old is False:
        return cast(test, bool)
    if type(test) is Traced:
        return choose(test, new, old)
    return new if test else old


def _match(_: object, subject: object) -> object:
    return subject._plain() if type(subject) is Dead else subject


def _hook(function: object) -> object:
    return type("Hook", (), {"__add__": function})()


_HOOKS = Hooks(
    callee=_hook(staticmethod(traced)),
    get_item=_hook(_get_item),
    get_row=_hook(_get_row),
    set_item=_hook(_set_item),
    contains=_hook(_contains),
    lacks=_hook(_negated(_contains)),
    is_same=_hook(_is_same),
    differs=_hook(_negated(_is_same)),
    match=_hook(_match),
    select=_hook(_select),
    enter=Entering,
    head=Heading,
    recur=Recurring,
)
