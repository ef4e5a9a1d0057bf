"""Running a function on an environment that lives in a worker process.

The environment stays where it is, as it may hold an open log or anything else that cannot be sent.
"""

import pickle
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import gymnasium as gym

from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.wrappers import Layer

Result = TypeVar("Result")

_NAME = "_mdp_envs_call"


def call_in_workers(
    vectorised: Layer, function: Callable[[Layer], Result], copies: list[int]
) -> list[Result]:
    """``function(env)`` for some ``copies`` of a ``SubprocVecEnv`` or an ``AsyncVectorEnv``."""
    if getattr(vectorised, "closed", False) or getattr(vectorised, "waiting", False):
        state = "is closed" if vectorised.closed else "is in the middle of a step"
        raise ValueError(f"This {type(vectorised).__name__} {state}. Pass one that can be stepped.")
    pickled = cloudpickle.dumps(function)
    if hasattr(vectorised, "env_method"):
        vectorised.set_attr(_NAME, _WorkerCall(pickled), copies)
        replies = vectorised.env_method(_NAME, indices=copies)
    else:
        each = [_WorkerCall(pickled if k in copies else None) for k in range(vectorised.num_envs)]
        vectorised.set_attr(_NAME, each)
        replies = [reply for reply in vectorised.call(_NAME) if reply is not None]
    results = []
    for result, error, warned in map(pickle.loads, replies):
        for message, category in warned:
            warn_user(message, category)
        if error is not None:
            raise error
        results.append(result)
    return results


class _WorkerCall:
    """A function that is set as an attribute of a worker's environment, and removed when called.

    Nothing may be raised from here, as that would end the worker.
    """

    def __init__(self, function: bytes | None) -> None:
        self._function = function

    def __call__(self) -> bytes | None:
        # Neither library hands the environment to an attribute, so it is found in the caller.
        env = next(x for x in sys._getframe(1).f_locals.values() if isinstance(x, gym.Env))
        layer: Any = env
        while vars(layer).pop(_NAME, None) is None:
            layer = layer.env
        if self._function is None:
            return None
        try:
            with warnings.catch_warnings(record=True) as warned:
                result = pickle.loads(self._function)(env)
            return cloudpickle.dumps((result, None, [(str(w.message), w.category) for w in warned]))
        except Exception as error:
            kind = next((k for k in (ValueError, TypeError) if isinstance(error, k)), RuntimeError)
            text = error.args[0] if error.args and isinstance(error.args[0], str) else repr(error)
            return pickle.dumps((None, kind(text), []))
