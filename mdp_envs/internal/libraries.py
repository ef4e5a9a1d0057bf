"""Telling library code from the user's. Each function draws the line for one purpose.

Libraries are known by the names of their modules, so that none is imported.
"""

import linecache
import site
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import FrameType

_OURS = ("mdp_envs", "planners")
_SB3 = ("stable_baselines3", "sb3_contrib")
_KNOWN = sys.stdlib_module_names | {
    *("numpy", "scipy", "pandas", "torch", "jax", "numba", "matplotlib", "pygame", "PIL", "cv2"),
    *("pytest", "_pytest", "hypothesis", "IPython", "rich", "tqdm", "tensorboard", "wandb"),
    *("gymnasium", *_SB3, *_OURS),
}
_STANDARD = (linecache.__file__.removesuffix("linecache.py"), sys.base_prefix, sys.base_exec_prefix)
_ENVIRONMENTS = ("gymnasium.envs.", "gymnasium.wrappers.")
_TRACED = ("gymnasium.", "stable_baselines3.common.monitor", "sb3_contrib.common.wrappers")
_PASSING_CALLS_ON = {*_OURS, *_SB3, "gymnasium", "contextlib", "functools", "joblib"}


def package_of(module: str | None) -> str:
    """The top-level package of the module with this name."""
    return (module or "").partition(".")[0]


def is_library(module: object) -> bool:
    """Whether the module with this name is Python's, ours or a known library's.

    Such code keeps no state of a problem or an agent, so it is not searched for any. Every other
    module counts as the user's, even an installed one: it may define an environment.
    """
    if not isinstance(module, str):
        return False
    top = module.partition(".")[0]
    if top not in _KNOWN:
        return False
    # A user's own file may have the name of a standard module that nothing else imports.
    path = getattr(sys.modules.get(top), "__file__", None)
    return path is None or top not in sys.stdlib_module_names or path.startswith(_STANDARD)


def is_users_module(module: str) -> bool:
    """Whether a module is the user's, or has Gymnasium's environments or wrappers."""
    return not is_library(module) or module.startswith(_ENVIRONMENTS)


def is_users(frame: FrameType) -> bool:
    """`is_users_module` for the code that ``frame`` runs, written out because tracing is hot."""
    module = frame.f_globals.get("__name__", "")
    return not is_library(module) or module.startswith(_ENVIRONMENTS)


def is_traced(module: str) -> bool:
    """Whether a module may be instrumented: the user's, or one between an agent and a problem."""
    return not is_library(module) or module.startswith(_TRACED)


def passes_calls_on(module: str) -> bool:
    """Whether a warning should skip the frames of a module, to name the line that called it."""
    return package_of(module) in _PASSING_CALLS_ON


def is_sb3(module: str | None) -> bool:
    """Whether a module is part of Stable-Baselines3 or its contrib package."""
    return package_of(module) in _SB3


def is_ours_or_gymnasiums(module: str) -> bool:
    """Whether a module is part of ``mdp_envs`` or of Gymnasium."""
    return module.startswith(("gymnasium.", "mdp_envs."))


def is_installed(module: str | None) -> bool:
    """Whether a module is Python's, ours or any installed package's, so its name identifies it."""
    if package_of(module) in sys.stdlib_module_names or package_of(module) in _OURS:
        return True
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and path is not None and is_installed_file(Path(path))


def is_installed_file(path: Path) -> bool:
    """Whether a file is Python's, ours or any installed package's."""
    return any(map(path.is_relative_to, _installed_folders()))


@cache
def _installed_folders() -> set[Path]:
    ours = [Path(__file__).parents[2] / package for package in _OURS]
    python = map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))
    return {*ours, *map(Path, [*python, site.getusersitepackages(), *site.getsitepackages()])}
