"""Which attributes of an environment and its wrappers are state, and which are settings."""

import dis
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import FunctionType
from typing import Any

from mdp_envs.internal.wrappers import EffectKind, effects_of

Attributes = frozenset[tuple[str, str]]  # each by the qualified name of its class, and its own
_NEITHER = {"_np_random", "_np_random_seed", "render_mode"}
_RESCALING = EffectKind.OBSERVATION_SCALE, EffectKind.REWARD_SCALE


def assigned_by_steps(layers: list[Any]) -> Attributes:
    """The attributes that ``step`` or ``reset`` of each layer assigns, by their code."""
    kinds: list[Any] = list(map(type, layers))
    return frozenset((kind.__qualname__, name) for kind in kinds for name in _assigned(kind))


def settings_watch(layers: list[Any], state: Attributes) -> Callable[[], str | None]:
    """A function that says which number, outside ``state``, has changed since it last said so."""
    shaping = [x for x in layers[1:] if any(e.change not in _RESCALING for e in effects_of(x))]
    watched, state = [layers[0], *shaping], state | assigned_by_steps(layers)
    settings = {
        (k, name): value
        for k, layer in enumerate(watched)
        for name, value in _variables(layer).items()
        if isinstance(value, int | float) and value == value and name not in _NEITHER
        if (type(layer).__qualname__, name) not in state
    }

    def change() -> str | None:
        for (k, name), old in settings.items():
            new = getattr(watched[k], name, None)
            if isinstance(new, int | float) and new != old:
                del settings[k, name]
                return f"{type(watched[k]).__name__}.{name} has changed from {old} to {new}"
        return None

    return change


def _variables(layer: Any) -> Mapping[str, Any]:
    return ChainMap(getattr(layer, "__dict__", {}), *(dict(vars(x)) for x in type(layer).__mro__))


@lru_cache(maxsize=256)
def _assigned(kind: type) -> frozenset[str]:
    """The attributes that ``step``, ``reset`` and the methods that they name store to."""
    assigned: set[str] = set()
    methods = ["step", "reset"]
    for method in methods:  # which grows
        for function in (vars(cls).get(method) for cls in kind.__mro__):
            for each in dis.get_instructions(function) if type(function) is FunctionType else ():
                if each.opname == "STORE_ATTR":
                    assigned.add(each.argval)
                elif each.opname in ("LOAD_ATTR", "LOAD_METHOD") and each.argval not in methods:
                    methods.append(each.argval)
    return frozenset(assigned - _NEITHER)
