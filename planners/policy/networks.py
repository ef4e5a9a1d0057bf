"""Calling torch modules without training them. Torch is never imported here."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def is_module(thing: object) -> bool:
    """Whether ``thing`` is a torch module."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(thing, torch.nn.Module)


@contextmanager
def eval_mode(*networks: Any) -> Iterator[None]:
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
