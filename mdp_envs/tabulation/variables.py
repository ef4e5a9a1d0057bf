"""The values that each variable takes in the states that have been found."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdp_envs.execution.state import decoding
from mdp_envs.execution.state.fields import Field
from mdp_envs.internal.rows import columns_of, hashed_rows
from mdp_envs.internal.types import Array, Floats, Integers
from mdp_envs.tabulation.states import States
from mdp_envs.tabulation.table import numbered

_FIRST = 16  # numbers of a variable that are looked at


class Variable(NamedTuple):
    """``labels`` has a hash of its value in each state, and ``count`` says how many differ."""

    position: int
    field: Field
    labels: NDArray[np.uint64]
    count: int  # type: ignore[assignment]


class Variables:
    """``ranked`` has those with the most values first."""

    def __init__(self, states: States) -> None:
        self._states, fields = states, [each[2] for each in states.program.snapshots.variables]
        labels = np.zeros((len(fields), len(states.keys)), np.uint64)
        pinned = [
            (list(own.values()), shape)
            for shape, own in states.by_shape.items()
            if not shape.inputs
        ]
        if pinned and fields:
            hashes = np.array([list(map(hash, shape.key[:-1])) for _, shape in pinned])
            labels[:, [own[0] for own, _ in pinned]] = hashes.T.astype(np.uint64)
        for shape, numbers, columns in self._traced():
            for position, (begin, end) in enumerate(
                zip([0, *shape.ends], shape.ends, strict=False)
            ):
                code = np.full(len(numbers), hash(shape.key[position]))
                own = [column.view(np.int64) for column in columns[begin:end]]
                labels[position, numbers] = hashed_rows(code, *own) if own else code
        labels = labels[:, np.array(states.snapshot)]
        found = [
            Variable(k, *pair, len(np.unique(pair[1])))
            for k, pair in enumerate(zip(fields, labels, strict=True))
        ]
        self.ranked = sorted(found, key=lambda each: -each.count)

    def without(self, dropped: Iterable[Variable]) -> Integers:
        """A label for each state, which is the same where only these variables differ."""
        positions = {each.position for each in dropped}
        kept = [each.labels for each in self.ranked if each.position not in positions]
        return numbered(np.array(self._states.shown), *kept)

    def numbers_in(self, variable: Variable) -> tuple[Floats, int]:
        """The distinct values of its first few numbers, and the most numbers that it holds."""
        position = variable.position
        parts: list[Any] = []
        widths = [1]
        for shape in self._states.by_shape:
            parts.append(list(_numbers_in(shape.key[position])))
            widths.append(len(parts[-1]))
        for shape, _, columns in self._traced():
            own = columns[[0, *shape.ends][position] : shape.ends[position]]
            parts += own[:_FIRST]
            widths.append(len(own))
        return np.unique(np.concatenate(parts).astype(float)), max(widths)

    def _traced(self) -> Iterator[tuple[Any, list[int], list[Array]]]:
        for shape, own in self._states.by_shape.items():
            if shape.inputs:
                yield (
                    shape,
                    list(own.values()),
                    columns_of(list(own), [x.is_float for x in shape.inputs]),
                )


def _numbers_in(code: Any) -> Iterator[float]:
    """The first few numbers that are pinned in a code."""
    if type(code) is int:
        yield float(min(abs(code), 2**1000))
    elif type(code) is not tuple or not code or code[0] in (decoding.constant, decoding.shared):
        return
    elif code[0] is decoding.typed:
        yield float(decoding.typed(None, code))  # type: ignore[arg-type]
    elif code[0] is decoding.array:
        yield from (
            np.frombuffer(code[-1], code[1])[:_FIRST].tolist() if code[1].kind in "iuf" else ()
        )
    elif code[0] is not decoding.traced_array:
        for part in code[:_FIRST]:
            yield from _numbers_in(part)
