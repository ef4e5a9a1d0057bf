"""The exact model of a finite Gymnasium environment, found by running its own code."""

from collections.abc import Iterable

import gymnasium as gym

from mdp_envs.execution.errors import TabulationError
from mdp_envs.internal.scalars import a_kind, read_count, read_flag
from mdp_envs.internal.types import Env

__all__ = ["TabulationError", "tabulate"]


def tabulate(
    env: Env | str,
    *,
    ignore: Iterable[str] = (),
    max_states: int | None = None,
    max_outcomes: int | None = None,
    progress: bool = False,
) -> Env:
    """The exact model of an environment, as a `TabularEnv` with the same spaces and law.

    ``reset`` and ``step`` are traced, and followed through every random draw from every state that
    they can reach. A large model is kept as stages, and makes its table only on demand. The result
    is confirmed by real episodes. ``env``, its wrappers and the global generators are left as they
    were.

    Parameters
    ----------
    env : environment or id
        With any wrappers, any observation space, and ``Discrete``, ``MultiDiscrete`` or
        ``MultiBinary`` actions.
    ignore : list of str
        Attributes that only keep a log, such as ``"history"`` or ``"stats.total"``. Most
        of those are proven dead without this, and an error names those that are not. Ignoring an
        attribute that changes an outcome is an error.
    max_states : int, optional
        The most states to search. By default a search is refused once it is forecast to need more
        memory than the machine has, or more than 15 minutes.
    max_outcomes : int, optional
        The most outcomes of the draws of one ``reset`` or ``step``. By default one draw may have
        100,000, and in a table all of them together about two million.
    progress : bool
        Show the states found and the forecast, on standard error.

    Returns
    -------
    gymnasium.Env
        A `TabularEnv`, inside a ``TimeLimit`` if the original has a time limit. Its ``unwrapped``
        has ``mdp``, ``observations`` and ``fully_observed``. Where observations are ``Discrete``
        and tell the state, they are the states' indices.

    Raises
    ------
    TabulationError
        A ``ValueError`` that names the cause, if the state is continuous or too large, or if some
        randomness cannot be enumerated.
    """
    from mdp_envs.tabulation.procedure import tabulated  # most programs never need it

    names = [ignore] if isinstance(ignore, str) else list(ignore)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"ignore is {ignore!r}. Give a list of the names of attributes.")
    options = (
        names,
        None if max_states is None else read_count(max_states, "max_states"),
        None if max_outcomes is None else read_count(max_outcomes, "max_outcomes"),
        read_flag(progress, "progress"),
    )
    if isinstance(env, str):
        with gym.make(env) as made:
            return tabulated(made, *options)
    if not isinstance(env, gym.Env):
        way_out = "Give a gymnasium.Env or a registered id."
        if isinstance(env, type):
            way_out = f"Call it first: tabulate({env.__name__}())."
        elif hasattr(env, "num_envs"):
            way_out = "Give one of its environments."
        raise TypeError(f"env is {'a class' if isinstance(env, type) else a_kind(env)}. {way_out}")
    return tabulated(env, *options)
