"""The names of states and actions in an ``.npz`` file."""

import json
from collections.abc import Hashable, Iterable
from typing import cast

import numpy as np

from mdp_envs.formats.archive import Archive, narrowed
from mdp_envs.formats.literals import storable
from mdp_envs.internal.name_table import Form, NameTable
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array, Mask


def packed_names(names: Names, notes: list[str]) -> dict[str, Array]:
    """The arrays for some names. To ``notes`` it adds what could not be kept."""
    kind, table = names.kind, names.table
    rows = None if table is None else table.integer_rows()
    if table is None or (rows is not None and names.has_end):
        return {f"{kind}_names": _as_json(storable(names, notes))}
    if rows is not None:
        return {f"{kind}_names": narrowed(rows)}
    arrays = {f"{kind}_name_{k}": narrowed(column) for k, column in enumerate(table.columns)}
    if table.counts is not None:
        arrays[f"{kind}_name_counts"] = narrowed(table.counts)
    if names.has_end:
        arrays[f"{kind}_name_end"] = _as_json(storable(Names(kind, 1, [names.end]), notes))
    return arrays | {f"{kind}_name_form": _as_json(table.form)}


def state_names(archive: Archive, terminal: Mask) -> Names:
    """The names of the states, among which an added end is marked as such."""
    S = len(terminal)
    added = archive.flag("added_end") and S > 1 and terminal[-1]
    if added and "state_name_end" in archive:
        (end,) = _listed(archive.array("state_name_end", "u")) or ()
        return read_names(archive, "state", S - 1).with_end(end)
    names = read_names(archive, "state", S)
    return names.first(S - 1).with_end(names.name(S - 1)) if added else names


def read_names(archive: Archive, kind: str, size: int) -> Names:
    """The names of ``size`` states or actions."""
    if f"{kind}_name_form" not in archive:
        packed = archive.array(f"{kind}_names", "iu")
        return Names(kind, size, packed if packed.ndim == 2 else _listed(packed))
    form = _tuples(json.loads(archive.array(f"{kind}_name_form", "u").tobytes()))
    positions = _positions(form)
    if not positions or sorted(positions) != list(range(len(positions))):
        raise ValueError(f"{kind}_name_form is not valid")
    columns = [archive.array(f"{kind}_name_{k}", "biuf", (size,)) for k in range(len(positions))]
    counted = f"{kind}_name_counts" in archive
    counts = archive.array(f"{kind}_name_counts", "i", (size,)) if counted else None
    table = NameTable(cast("Form", form), columns, counts)
    if not table.are_distinct():
        raise ValueError(f"two {kind}s have the same name")
    return Names(kind, size, table)


def _as_json(value: object) -> Array:
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def _listed(packed: Array) -> Iterable[Hashable] | None:
    names = json.loads(packed.tobytes())
    if names is not None and not isinstance(names, list):
        raise ValueError("the names are no list")
    return None if names is None else tuple(map(_tuples, names))


def _tuples(value: object) -> Hashable:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _positions(form: object) -> list[int]:
    """The column of each number in a form, or -1 for what is no position."""
    if isinstance(form, tuple):
        return [position for part in form for position in _positions(part)]
    return [form if type(form) is int else -1]
