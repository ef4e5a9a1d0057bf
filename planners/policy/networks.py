"""Calling torch modules without training them. Torch is not imported at run time."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeGuard

if TYPE_CHECKING:
    from torch.nn import Module


def is_module(thing: object) -> TypeGuard["Module"]:
    """Whether ``thing`` is a torch module."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.nn.Module)


@contextmanager
def eval_mode(*networks: "Module") -> Iterator[None]:
    """Turn off gradients, dropout and batch statistics, and then restore each part's mode."""
    modes = {module: module.training for network in networks for module in network.modules()}
    try:
        for module in modes:
            module.training = False
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training
