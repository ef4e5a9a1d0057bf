"""The arrays that the library has returned, whose rows and columns are in their model's order.

A user's array may have a layout of its own, and gets a warning where that would matter. These
need none.
"""

from weakref import WeakValueDictionary

from mdp_envs import MDP, __version__
from mdp_envs.internal.types import Array
from mdp_envs.mdp.access import order_is_discovered

_ARRAYS: WeakValueDictionary[int, Array] = WeakValueDictionary()  # by id, while they are in use


def in_model_order(array: Array, mdp: MDP, release: str | None = __version__) -> Array:
    """Return ``array``, which ``release`` has computed for ``mdp``, and remember that it did.

    Another release's search may have numbered the states otherwise, so its arrays stay in doubt.
    """
    if release == __version__ or not order_is_discovered(mdp):
        _ARRAYS[id(array)] = array
    return array


def is_in_model_order(array: object) -> bool:
    """Whether ``array`` is one that was remembered, or a view of one."""
    return id(array) in _ARRAYS or id(getattr(array, "base", None)) in _ARRAYS
