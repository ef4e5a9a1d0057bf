"""The ``.npz`` format: a model's own arrays, bit for bit, with no pickle."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from mdp_envs.formats.literals import storable
from mdp_envs.internal.arrays import FLOAT32_SLACK
from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array
from mdp_envs.mdp import MDP
from mdp_envs.mdp.outcomes import DEFAULTS, OutcomeTable

FORMAT, VERSION = "mdp-envs", 2  # version 1, which has no outcomes, is written where it will do
_BEST_DEFLATE = 1032  # no deflated stream expands by more than this factor
_CHUNK = 2**22
# What zipfile and NumPy's header parser raise on damaged bytes.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OSError, OverflowError),
    *(RuntimeError, SyntaxError, tokenize.TokenError, TypeError, ValueError),
)


class _Refusal(ValueError):
    """A message that is complete as it is."""


def write(mdp: MDP, file: BinaryIO, notes: list[str]) -> None:
    """Write ``mdp``, and add to ``notes`` what could not be kept."""
    P, outcomes = mdp.transitions, _outcome_arrays(mdp)
    np.savez_compressed(
        file,
        format=np.array(FORMAT),
        version=np.array(VERSION if outcomes else 1),
        shape=np.array([mdp.n_states, mdp.n_actions]),
        data=P.data,
        indices=P.indices,
        indptr=P.indptr,
        reward=mdp.r if mdp._transition_rewards is None else mdp._transition_rewards,
        initial=mdp.initial,
        terminal=mdp.terminal,
        feasible=mdp.feasible,
        state_names=_packed(mdp._states, notes),
        action_names=_packed(mdp._actions, notes),
        dense=np.array(not sp.issparse(mdp._stored)),
        added_end=np.array(mdp._added_end),
        exits=np.zeros(0, int) if mdp._exits is None else np.flatnonzero(mdp._exits),
        order_discovered=np.array(mdp._order_discovered),
        **outcomes,
    )


def _outcome_arrays(mdp: MDP) -> dict[str, Any]:
    """The arrays that version 2 adds. There are none if the tables say all."""
    arrays = {"rewards_are_means": np.array(mdp._rewards_are_means)}
    if (table := mdp._outcomes) is None:
        return arrays if mdp._rewards_are_means else {}
    columns = {
        "law": table.per_outcome(table.laws),
        "next_state": table.per_outcome(table.targets),
        "weight": table.weight,
        **table.columns,
    }
    arrays["law"] = table.law.reshape(mdp.r.shape)
    return arrays | {f"outcome_{name}": column for name, column in columns.items()}


def read(path: Path, notes: list[str], **text_options: object) -> MDP:
    """The model in the file, which passes the same checks as any other."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is no .npz archive. Give a file made by mdp_envs.save.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _model(_Archive(archive, path))
        except _Refusal as refusal:
            raise ValueError(str(refusal)) from None
        except _DAMAGE as error:
            cause = "it has no index" if "not a zip file" in str(error) else str(error).rstrip(".")
            raise ValueError(
                f"{path} is truncated or damaged ({cause:.300}). Copy it or save it again."
            ) from None


class _Archive:
    """The arrays of a file. Each declared size is checked against the bytes that are there."""

    def __init__(self, archive: zipfile.ZipFile, path: Path) -> None:
        self.path, self._archive, self._size = path, archive, path.stat().st_size

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def shape(self, name: str, kinds: str) -> tuple[int, ...]:
        """The shape of an array whose type is one of NumPy's ``kinds``, without reading it."""
        with self._open(name) as member:
            return self._header(name, member, kinds)[0]

    def array(self, name: str, kinds: str, shape: tuple[int, ...] | None = None) -> Array:
        """An array, which must have ``shape`` if that is given."""
        with self._open(name) as member:
            found, fortran, dtype = self._header(name, member, kinds)
            if shape not in (None, found):
                raise ValueError(f"{name} has shape {found}, not {shape}")
            content = bytearray()
            while chunk := member.read(_CHUNK):  # to its end, where the checksum is tested
                content += chunk
        return np.frombuffer(content, dtype).reshape(found, order="F" if fortran else "C")

    def require_room(self) -> None:
        """Refuse a file whose arrays could not be held."""
        total = sum(info.file_size for info in self._archive.infolist())
        try:
            require_memory(3 * total, f"The model in {self.path}", "Load it on a larger machine.")
        except ValueError as error:
            raise _Refusal(error) from None

    def _open(self, name: str) -> IO[bytes]:
        if name not in self:
            raise ValueError(f"the array {name} is missing")
        info = self._archive.getinfo(f"{name}.npy")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is packed by an unknown method")
        if info.file_size > _BEST_DEFLATE * min(info.compress_size, self._size):
            raise ValueError(f"{name} claims {info.file_size:,} bytes, more than the file can hold")
        return self._archive.open(info)

    def _header(
        self, name: str, member: IO[bytes], kinds: str
    ) -> tuple[tuple[int, ...], bool, np.dtype]:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown header")
        shape, fortran, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in kinds:
            what = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
            raise ValueError(f"{name} holds {what}")
        held = self._archive.getinfo(f"{name}.npy").file_size - member.tell()
        if math.prod(shape) * dtype.itemsize != held:
            raise ValueError(f"{name} claims the shape {shape}, but holds {held:,} bytes")
        return shape, fortran, dtype


def _model(archive: _Archive) -> MDP:
    version = _version(archive)
    S, A = archive.array("shape", "iu", (2,)).tolist()
    entries = archive.shape("data", "f")
    expected = {
        "data": ("f", (math.prod(entries),)),
        "indices": ("iu", entries),
        "indptr": ("iu", (S * A + 1,)),
        "reward": ("f", entries if len(archive.shape("reward", "f")) == 1 else (S, A)),
        "initial": ("f", (S,)),
        "terminal": ("b", (S,)),
        "feasible": ("b", (S, A)),
    }
    for name, (kinds, shape) in expected.items():
        if (found := archive.shape(name, kinds)) != shape:
            raise ValueError(f"it claims {S:,} states and {A:,} actions, but {name} is {found}")
    archive.require_room()
    held = {name: archive.array(name, *form) for name, form in expected.items()}
    if held["indptr"][-1] != len(held["data"]):
        raise ValueError(f"indptr claims {held['indptr'][-1]:,} entries, not {entries[0]:,}")

    def table(data: Array) -> sp.csr_array:
        parts = data.astype(np.float64, copy=False), held["indices"], held["indptr"]
        matrix = sp.csr_array(parts, shape=(S * A, S))
        matrix.check_format(full_check=True)
        return matrix

    P, r = table(held["data"]), held["reward"]
    if archive.array("dense", "b", ()) and 4 * P.nnz >= S * A * S:
        P = P.toarray().reshape(S, A, S)  # as it was held, so that solving gives the same bits
    states: Any = Names("state", S, _unpacked(archive.array("state_names", "iu")))
    if archive.array("added_end", "b", ()) and S > 1 and held["terminal"][-1]:
        states = states.first(S - 1).with_end(states.name(S - 1))
    mdp = MDP(
        P,
        table(r) if r.ndim == 1 else r,
        initial=held["initial"],
        terminal=held["terminal"],
        exits=archive.array("exits", "iu") if "exits" in archive and states.has_end else None,
        feasible=held["feasible"],
        state_names=states,
        action_names=_unpacked(archive.array("action_names", "iu")),
    )
    if "order_discovered" in archive:  # release 0.1 wrote neither this array nor exits
        mdp._order_discovered = bool(archive.array("order_discovered", "b", ()))
    if version > 1:
        outcomes = _outcomes(archive, S, A) if "law" in archive else None
        mdp._keep_outcomes(outcomes, bool(archive.array("rewards_are_means", "b", ())))
        _check_means(mdp)
    return mdp


def _outcomes(archive: _Archive, S: int, A: int) -> OutcomeTable:
    shape = (math.prod(archive.shape("outcome_weight", "f")),)

    def column(name: str, dtype: type) -> Array:
        return archive.array(f"outcome_{name}", np.dtype(dtype).kind, shape).astype(dtype)

    law = archive.array("law", "i", (S, A)).ravel()
    laws, targets, weight = column("law", int), column("next_state", int), column("weight", float)
    types = {"reward": float} | {name: type(default) for name, default in DEFAULTS.items()}
    columns = {name: column(name, types[name]) for name in types if f"outcome_{name}" in archive}
    observed = columns.get("last_observed", -1)
    valid = {
        "law": (law >= -1) & (law < 2**31),
        "outcome_law": (laws >= 0) & (laws < 2**31),
        "outcome_next_state": (targets >= 0) & (targets < S),
        "outcome_weight": (weight > 0) & (weight < np.inf),
        "outcome_reward": np.isfinite(columns.get("reward", 0)),
        "outcome_variance": ~np.less(columns.get("variance", 0), 0),
        "outcome_last_observed": (observed >= -1) & (observed < S),
    }
    for name, holds in valid.items():
        if not np.all(holds):
            raise ValueError(f"{name} holds a value that is out of range")
    return replace(OutcomeTable.of(0, laws, targets, weight, **columns), law=law.astype(np.int32))


def _check_means(mdp: MDP) -> None:
    """Refuse outcomes under which ``step`` would earn something else than planners expect."""
    if (table := mdp._outcomes) is None or "reward" not in table.columns:
        return
    rewards = mdp.transition_rewards
    found = table.find_entries(rewards)
    sizes = np.maximum.reduceat(np.abs(table.columns["reward"]), table.cuts[:-1])
    errors = np.abs(table.mean_rewards()[found] - rewards.data)
    if ((found >= 0) & (errors > FLOAT32_SLACK * sizes[found])).any():
        raise ValueError("reward is not the mean of outcome_reward")


def _version(archive: _Archive) -> int:
    marked = "format" in archive and "version" in archive
    if not marked or archive.array("format", "US", ()).item() != FORMAT:
        raise _Refusal(
            f"{archive.path} holds no mdp-envs model: it has no mark of the format and its "
            "version. For your own arrays, read them with numpy.load and pass them to mdp_envs.MDP."
        )
    version = archive.array("version", "iu", ()).item()
    if version > VERSION:
        raise _Refusal(
            f"{archive.path} has format version {version}, which is newer than the version "
            f"{VERSION} that this release reads. Upgrade mdp-envs."
        )
    if version < 1:
        raise ValueError(f"there is no version {version}")
    return version


def _packed(names: Names, notes: list[str]) -> Array:
    """One row of integers per name where the model holds them so, and otherwise UTF-8 JSON."""
    if names.table and not names.has_end and (rows := names.table.integer_rows()) is not None:
        return rows
    return np.frombuffer(json.dumps(storable(names, notes)).encode(), dtype=np.uint8)


def _unpacked(packed: Array) -> Any:
    if packed.ndim == 2:
        return packed
    names = json.loads(packed.tobytes())
    if names is not None and not isinstance(names, list):
        raise ValueError("the names are no list")
    return _tuples(names)


def _tuples(value: object) -> Hashable:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
