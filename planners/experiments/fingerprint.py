"""Settings as plain JSON data that are the same in every process, and differ where they do."""

import hashlib
import inspect
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from mdp_envs.internal.rows import hashed_rows
from mdp_envs.internal.types import Floats
from mdp_envs.observations import Observations, OneHotObservations
from planners.policy.colours import Hashes, colours, hashed_observations, hashed_table
from planners.problem import Problem, ProblemLike, read_problem

_BATCH = 1024  # observations; it is part of their digest, so it must not change
_NEGLIGIBLE = 1e-13  # of the largest reward: what is left where a sum should be 0
_DEEPEST = 4  # objects within objects: a logger, say, leads on to the whole program
_DATA = (int, float, str, tuple, list, set, frozenset, dict, Enum, PurePath, np.ndarray, np.generic)


def describe(value: Any, within: tuple[Any, ...] = (), depth: int = 0) -> Any:
    """``value`` as JSON data. Unlike ``repr``, it holds no memory address."""
    if isinstance(value, type | ModuleType):
        return value.__name__
    if hasattr(type(value), "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if depth > _DEEPEST or any(value is outer for outer in within):
        return type(value).__name__
    inner = partial(describe, within=(*within, value), depth=depth)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=repr)
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, FunctionType):
        return f"{value.__name__} #{_digest([repr(inner(_ingredients(value))).encode()])}"
    if isinstance(value, CodeType):
        return inner([value.co_code.hex(), value.co_consts, value.co_names])
    if hasattr(value, "__dict__"):
        return {type(value).__name__: inner(vars(value), depth=depth + 1)}
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


def describe_env(env: ProblemLike, tabulated: bool = False) -> dict[str, Any]:
    """An environment, by digests of its tables, action masks and observations.

    Folders store these, so what was once described must keep its description. A key after
    ``one_hot`` is therefore left out where it is None or false.

    A model that was ``tabulated``, here or before, has the key ``model`` in place of ``tables``.
    Its digests ignore the order of the states and the last bits of the numbers.
    """
    problem = read_problem(env)
    mdp, P, seen = problem.mdp, problem.mdp.transitions, problem.observations
    tables = [P.data, P.indices, P.indptr, mdp.r, mdp.initial, mdp.terminal, mdp.feasible]
    one_hot = isinstance(seen, OneHotObservations)
    if tabulated or problem.tabulated:
        shown = hashed_observations(seen, mdp.n_states)
        digest = {"model": _digest([_sorted_bytes(_colours(problem, shown))])}
        observed = iter([type(seen.space).__name__.encode(), _sorted_bytes(shown)])
    else:
        digest = {"tables": _digest(map(_as_bytes, [*tables, problem.masks]))}
        observed = _observed(seen)
    further = {
        "observations": None if one_hot or seen.are_indices else _digest(observed),
        "actions": None if problem.actions.are_indices else describe(list(problem.actions)),
        "observations_normalised": problem.observations_normalised,
        "rewards_normalised": problem.rewards_normalised,
    }
    return {
        **digest,
        "time_limit": problem.time_limit,
        "one_hot": one_hot,
        **{key: value for key, value in further.items() if value},
    }


def _colours(problem: Problem, shown: Hashes) -> Hashes:
    mdp = problem.mdp
    rewards = np.where(np.abs(mdp.r) > _NEGLIGIBLE * np.abs(mdp.r).max(), mdp.r, 0)
    tables = map(hashed_table, (_coarse(rewards), problem.masks))
    own = hashed_rows(shown, _coarse(mdp.initial), *tables)
    return colours(mdp, own, _coarse(mdp.transitions.data))


def _coarse(values: Floats) -> Hashes:
    """The first 7 digits or so of each number.

    The offset is irregular, so that no short binary fraction lies where the rounding changes.
    """
    return ((values + 0.0).view(np.uint64) + np.uint64(0x79E3779)) >> np.uint64(28)


def _sorted_bytes(hashes: Hashes) -> bytes:
    return np.sort(hashes).astype("<u8").tobytes()


def _observed(seen: Observations) -> Iterator[Any]:
    """The bytes of every observation, in batches, as wide ones may not fit in memory together."""
    yield type(seen.space).__name__.encode()
    for start in range(0, len(seen), _BATCH):
        yield from _leaves(seen.batch(np.arange(start, min(start + _BATCH, len(seen)))))


def _leaves(batch: Any) -> Iterator[Any]:
    if isinstance(batch, Mapping | tuple):
        for part in batch.items() if isinstance(batch, Mapping) else batch:
            yield from _leaves(part)
    elif isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf":
        yield from (repr(batch.shape).encode(), _as_bytes(batch))
    else:
        yield repr(describe(batch)).encode()


def _as_bytes(table: Any) -> memoryview:
    return np.ascontiguousarray(table, dtype="<f8").data


def _ingredients(function: FunctionType) -> list[Any]:
    """A function's code and defaults, with the data and the helpers that it reads from outside."""
    code, home = function.__code__, function.__globals__
    names = list(dict.fromkeys(_names(code)))
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    # Another module's function is a library's, and would bring in all of that library.
    outside = [home[x] for x in names if x in home and _home(home[x], home) is home]
    read = [part for value in enclosed + outside for part in _read(value, names)]
    return [code, function.__defaults__, function.__kwdefaults__, read]


def _home(value: Any, otherwise: dict[str, Any]) -> dict[str, Any]:
    return value.__globals__ if isinstance(value, FunctionType) else otherwise


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _read(value: Any, names: list[str], depth: int = 0) -> list[Any]:
    """What code with these ``names`` may read of ``value``: ``args.rate``, not all of ``args``."""
    if isinstance(value, _DATA):
        return [value]
    if isinstance(value, FunctionType | partial):
        return [] if depth else [value]
    if depth > 2:
        return []
    found = [inspect.getattr_static(value, name, None) for name in names]
    parts = [part for each in found if each is not None for part in _read(each, names, depth + 1)]
    settings = is_dataclass(value) or isinstance(value, Namespace | SimpleNamespace)
    return [value, *parts] if isinstance(value, type) or (settings and not parts) else parts


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]
