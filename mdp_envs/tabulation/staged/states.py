"""The states that a staged search has met, as arrays."""

from bisect import bisect
from collections.abc import Sequence
from random import Random
from typing import cast

import numpy as np

from mdp_envs.execution.graph.evaluation import Columns
from mdp_envs.execution.state.fields import Field
from mdp_envs.execution.state.snapshots import Shape, Snapshot
from mdp_envs.internal.types import Array, Integers
from mdp_envs.tabulation.chain import CONTINUES
from mdp_envs.tabulation.forecast import traced_walk
from mdp_envs.tabulation.program import RESET, Outcome, Program
from mdp_envs.tabulation.staged.index import Growing, RowIndex
from mdp_envs.tabulation.staged.laws import index_of
from mdp_envs.tabulation.staged.observed import Packing
from mdp_envs.tabulation.states import observation_of


class FoundStates:
    """A state is a snapshot with an observation. A terminal one has the snapshot -1.

    Attributes
    ----------
    snapshots : dict
        For each shape, the index of its numbers, labelled with the numbers of the snapshots.
    index : RowIndex
        Each state's snapshot, and the words of its observation.
    source, end : Growing
        The pair and the end by which each snapshot was first reached.
    layers : list of int
        How many snapshots lie within 0, 1, 2 and more steps of a start.
    """

    def __init__(self, program: Program, origin: Snapshot) -> None:
        leaf, known, *_ = traced_walk(program, origin, RESET, Random(0))
        if leaf.ending != CONTINUES:
            raise leaf.error
        example = program.observed[observation_of(leaf, known)]
        self._observed, self.packing = program.observed, Packing(program.observed.space, example)
        self.snapshots: dict[Shape, RowIndex] = {}
        self.index = RowIndex([False] * (1 + self.packing.n_words))
        self.source, self.end = Growing(np.int64), Growing(np.int32)
        self.layers: list[int] = []
        self._shapes: list[Shape] = []
        self._places: list[tuple[int, int]] = []  # of the first of each run of new snapshots
        self._new: dict[Shape, int] = {}

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, number: int) -> Snapshot:
        run = bisect(self._places, number, key=lambda each: each[0]) - 1
        shape, (first, place) = self._shapes[run], self._places[run]
        key = self.snapshots[shape].keys.values[place + number - first]
        return Snapshot(shape, shape.packing.unpack(key.tobytes()))

    @property
    def depth(self) -> int:
        """The least number of steps to the snapshots that are being found."""
        return len(self.layers)

    def depth_of(self, number: int) -> int:
        """The least number of steps to a snapshot."""
        return bisect(self.layers, number)

    def next_layer(self) -> list[tuple[Shape, int, int]]:
        """The places of the snapshots that have been found since the last call."""
        new, self._new = self._new, {}
        if new:
            self.layers.append(len(self))
        return [(shape, first, len(self.snapshots[shape])) for shape, first in new.items()]

    def find(self, snapshot: Snapshot) -> int | None:
        """The number of a snapshot, if it has been met."""
        index, key = self.snapshots.get(snapshot.shape), snapshot.shape.packing.pack(*snapshot[1])
        place = None if index is None else index.find(np.frombuffer(key, np.int64))
        return None if index is None or place is None else int(index.labels.values[place])

    def state_of(self, snapshot: int, observation: object) -> int | None:
        """The number of a state, if it has been met."""
        return self.index.find(np.append(snapshot, self.packing.words_of(observation)))

    def numbers_by_variable(self) -> dict[Field, list[Array]]:
        """A column for each traced number of each shape, in the order of discovery."""
        numbers: dict[Field, list[Array]] = {}
        for shape, index in self.snapshots.items():
            for node, column in zip(shape.inputs, index.columns(slice(None)), strict=True):
                numbers.setdefault(cast(Field, next(iter(node.origins))), []).append(column)
        return numbers

    def varying(self, variables: Sequence[Field]) -> set[Field]:
        """Those of the variables in the shapes' keys that differ between states."""
        values: list[set[object]] = [set() for _ in variables]
        for shape, index in self.snapshots.items():
            keys = index.keys.values
            for own, code, begin, end in zip(
                values, shape.key, [0, *shape.ends], shape.ends, strict=False
            ):
                own |= {
                    (code, extreme(keys[:, begin:end], axis=0).tobytes())
                    for extreme in (np.min, np.max)
                }
        return {field for field, own in zip(variables, values, strict=True) if len(own) > 1}

    def arrive(self, end: Outcome, values: Columns, pairs: Integers, points: Integers) -> Array:
        """The number of the next state in each case. New ones are added."""
        snapshots, shape = np.full(values.size, -1), end.result.shape
        if end.ending == CONTINUES:
            if shape not in self.snapshots:
                self.snapshots[shape] = index_of(shape.inputs)
            index, before = self.snapshots[shape], len(self.snapshots[shape])
            numbers = [values[node] for node in end.result.numbers]
            snapshots, new = index.label(numbers, values.size, len(self))
            if len(new):
                self._new.setdefault(shape, before)
                self._shapes.append(shape)
                self._places.append((len(self), before))
                self.source.add(len(new), pairs[new])
                self.end.add(len(new), points[new])
        words = self.packing.words(self._observed, end.result, values)
        return self.index.number([snapshots.astype(np.int64), *words.T], values.size)[0]
