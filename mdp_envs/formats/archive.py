"""Reading the arrays of an ``.npz`` file that may be damaged, and writing large ones quickly."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from mdp_envs.internal.memory import require_memory
from mdp_envs.internal.types import Array

_BEST_DEFLATE = 1032  # no deflated stream expands by more than this factor
_CHUNK = 2**22
_LEAST_LARGE = 2**22  # bytes; NumPy's own level of compression takes a second for a few times that


class Refusal(ValueError):
    """A message that is complete as it is."""


class Archive:
    """The arrays of a file. Each declared size is checked against the bytes that are there."""

    def __init__(self, archive: zipfile.ZipFile, path: Path) -> None:
        self.path, self._archive, self._size = path, archive, path.stat().st_size
        self._members = set(archive.namelist())

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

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

    def flag(self, name: str) -> bool:
        """A scalar that is true or false."""
        return bool(self.array(name, "b", ()))

    def require_room(self, more: int = 0) -> None:
        """Refuse a file whose arrays could not be held, beside ``more`` bytes."""
        total = 3 * sum(info.file_size for info in self._archive.infolist()) + more
        try:
            require_memory(total, f"The model in {self.path}", "Load it on a larger machine.")
        except ValueError as error:
            raise Refusal(error) from None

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


def write_arrays(file: BinaryIO, arrays: Mapping[str, Array]) -> None:
    """What ``numpy.savez_compressed`` does, with the quickest compression for large arrays."""
    level = 1 if sum(array.nbytes for array in arrays.values()) >= _LEAST_LARGE else None
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=level) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, (1, 0), allow_pickle=False)


def narrowed(array: Array) -> Array:
    """Integers in the smallest signed type that holds them. Other arrays stay as they are."""
    if array.dtype.kind != "i" or not array.size:
        return array
    return array.astype(np.min_scalar_type(min(int(array.min()), -1 - int(array.max()), -1)))
