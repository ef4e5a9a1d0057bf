"""From a name to the cell that ``save`` writes, and back."""

from collections.abc import Hashable

from mdp_envs.formats.literals import from_literal
from mdp_envs.internal.cells import protect, unprotect


def to_cell(name: Hashable) -> str:
    """A cell that a spreadsheet leaves alone, and that is read back as this very name."""
    if not isinstance(name, str):
        return repr(name)
    cell = protect(name)
    return f"'{name}'" if cell == name and from_literal(name) != name else cell


def from_cell(cell: str) -> Hashable:
    """The name that `to_cell` made ``cell`` from."""
    return unprotect(cell) if cell.startswith("'") else from_literal(cell)
