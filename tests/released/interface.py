"""Every public name, signature, flag and id keyword, as JSON data that releases can be held to."""

import inspect

import gymnasium as gym
import typer.main

import mdp_envs
import planners
from mdp_envs.registry import ENTRIES
from planners.cli.app import app

MODULES = mdp_envs, planners, planners.features, planners.plots, planners.sb3, planners.experiments


def parameters(function):
    """``[name, kind, default]`` for each parameter. A required one has no default."""
    return [
        [each.name, each.kind.name, *([] if each.default is each.empty else [repr(each.default)])]
        for each in inspect.signature(function).parameters.values()
    ]


def has_signature(thing):
    built_in = ValueError.__init__, UserWarning.__init__
    return callable(thing) and not (inspect.isclass(thing) and thing.__init__ in built_in)


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith(("mdp_envs", "planners"))]
    names = {name for base in own for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    """Callables map to their parameters, and other names to None."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(thing) if has_signature(thing) else None
            for member in members(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member, None)
                found[f"{path}.{member}"] = parameters(value) if inspect.isfunction(value) else None
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in option.opts + option.secondary_opts:
                found[f"mdp-envs {name} {flag}"] = None
    for name, entry in ENTRIES.items():
        found[f"{name}, time limit {gym.spec(name).max_episode_steps}"] = parameters(entry.builder)
    return found
