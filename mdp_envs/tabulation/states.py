"""The states that have been met, and how each was first reached."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from struct import Struct
from typing import Any

import numpy as np

from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.evaluation import Columns, value_of
from mdp_envs.execution.graph.nodes import Node
from mdp_envs.execution.paths import Vertex
from mdp_envs.execution.state.snapshots import Shape, Snapshot
from mdp_envs.internal.rows import columns_of, distinct_rows, number_rows
from mdp_envs.tabulation.chain import CONTINUES
from mdp_envs.tabulation.program import Outcome, Program, root_of

_PAIR = Struct("=qq").pack


class States:
    """A state is a snapshot together with the observation that came with it.

    Attributes
    ----------
    shapes, keys : list
        The shape of each snapshot, and the bytes of its numbers.
    depth, source, choice : array
        For each snapshot: the least number of steps to it, or -1 if no episode goes on from it,
        and the point and the draw by which that was.
    snapshot, shown : array
        The numbers of each state's snapshot and observation.
    frontier : list of int
        The snapshots that have been reached since it was last emptied, at the depth ``now``.
    reached : dict
        For each path that has been taken, the first point that took it and the draw there.
    layered : bool
        Whether no snapshot is known to be reached after two different numbers of steps.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.shapes: list[Shape] = []
        self.keys: list[bytes] = []
        self.depth, self.source, self.choice = array("q"), array("q"), array("q")
        self.snapshot, self.shown = array("q"), array("q")
        self.frontier: list[int] = []
        self.now, self.layered = 0, True
        self.by_shape: dict[Shape, dict[bytes, int]] = defaultdict(dict)
        self.reached: dict[Outcome, tuple[int, int]] = {}
        self._states: dict[bytes, int] = {}

    def __getitem__(self, number: int) -> Snapshot:
        shape = self.shapes[number]
        return Snapshot(shape, shape.packing.unpack(self.keys[number]))

    def find(self, shape: Shape, numbers: Any) -> int | None:
        """The number of a snapshot, if it has been met."""
        return self.by_shape.get(shape, {}).get(shape.packing.pack(*numbers))

    def state_of(self, snapshot: int | None, observation: int) -> int | None:
        """The number of a state, if it has been met."""
        return None if snapshot is None else self._states.get(_PAIR(snapshot, observation))

    def add(self, shape: Shape, numbers: Any) -> int:
        """The number of a snapshot, which is added if it is new."""
        key, known = shape.packing.pack(*numbers), self.by_shape[shape]
        number = known.get(key)
        if number is None:
            number = known[key] = len(self.keys)
            self._grow(shape, [key])
        return number

    def inputs(self, state: int, call: int) -> tuple[Vertex, dict[Node, Any]]:
        shape = self.shapes[state]
        return self.program.inputs(shape, shape.packing.unpack(self.keys[state]), call)

    def count_roots(self, states: Any) -> int:
        distinct = states if type(states) is list else np.unique(states).tolist()
        return len(set(map(self.shapes.__getitem__, distinct)))

    def grouped_inputs(self, states: Any, calls: Any) -> Iterator[Any]:
        program = self.program
        distinct, places = np.unique(states, return_inverse=True)
        shapes = list(map(self.shapes.__getitem__, distinct.tolist()))
        numbers = {shape: k for k, shape in enumerate(dict.fromkeys(shapes))}
        kinds = np.fromiter(map(numbers.get, shapes), int, len(shapes))[places]
        groups = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
        for shape, positions in zip(numbers, groups, strict=True):
            known = {}
            if shape.inputs:
                own, inverse = np.unique(states[positions], return_inverse=True)
                keys = list(map(self.keys.__getitem__, own.tolist()))
                columns = columns_of(keys, [node.is_float for node in shape.inputs])
                known = {
                    x: column[inverse] for x, column in zip(shape.inputs, columns, strict=True)
                }
            if calls[0] >= 0:
                known |= zip(
                    program.action_inputs, program.action_table[calls[positions]].T, strict=True
                )
            yield positions, root_of(shape, int(calls[0])), known

    def discover(self, state: int, call: int, choices: list[int]) -> None:
        self.program.discover(self[state], call, choices)

    def arrive(
        self, leaf: Outcome, known: dict[Node, Any], source: int, choice: int
    ) -> tuple[int, int]:
        result = leaf.result
        if leaf not in self.reached:
            self.reached[leaf] = source, choice
        seen = observation_of(leaf, known) if result.shown else result.observation
        if result.shape is None:
            return -1, seen
        number = self.add(result.shape, [value_of(node, known) for node in result.numbers])
        if leaf.ending == CONTINUES and self.depth[number] != self.now:
            if self.depth[number] >= 0:
                self.layered = False
            else:
                self.depth[number], self.source[number], self.choice[number] = (
                    self.now,
                    source,
                    choice,
                )
                self.frontier.append(number)
        state = self._states.setdefault(_PAIR(number, seen), len(self.shown))
        if state == len(self.shown):
            self.snapshot.append(number)
            self.shown.append(seen)
        return state, seen

    def arrive_all(self, leaf: Outcome, columns: Columns, sources: Any, choices: Any) -> Any:
        result = leaf.result
        self.reached.setdefault(leaf, (int(sources[0]), int(choices[0])))
        varying = {uncast(node): node for node in leaf.outputs if node.value is None}.values()
        first, kinds = distinct_rows([columns[node] for node in varying], columns.size)
        part, n = columns.select(first), len(first)
        seen = np.full(n, 0 if result.shown else result.observation)
        if result.shown:
            seen = result.observation.many([part[node] for node in result.shown], n)
        if result.shape is None:
            return -1, seen[kinds]
        known, values = self.by_shape[result.shape], [part[x] for x in result.numbers]
        numbers, _, keys = number_rows(known, values, n, len(self.keys))
        self._grow(result.shape, keys)
        if leaf.ending == CONTINUES:
            depth, source, choice = (
                np.frombuffer(x, np.int64) for x in (self.depth, self.source, self.choice)
            )
            before = depth[numbers]
            self.layered &= bool(((before < 0) | (before == self.now)).all())
            new, places = np.unique(numbers[before < 0], return_index=True)
            cases = first[before < 0][places]
            depth[new], source[new], choice[new] = self.now, sources[cases], choices[cases]
            self.frontier += new.tolist()
        states, new, _ = number_rows(self._states, [numbers, seen], n, len(self.shown))
        self.snapshot.frombytes(numbers[new].tobytes())
        self.shown.frombytes(seen[new].tobytes())
        return states[kinds], seen[kinds]

    def _grow(self, shape: Shape, keys: list[bytes]) -> None:
        self.shapes += [shape] * len(keys)
        self.keys += keys
        unknown = array("q", [-1]) * len(keys)
        self.depth += unknown
        self.source += unknown
        self.choice += unknown


def observation_of(leaf: Outcome, known: dict[Node, Any]) -> int:
    """The number of the observation at the end of a path."""
    result = leaf.result
    if not result.shown:
        return result.observation  # type: ignore[no-any-return]
    return result.observation.one([value_of(node, known) for node in result.shown])  # type: ignore[no-any-return]


def uncast(node: Node) -> Node:
    """The node before any conversion of its type."""
    while node.operation in (ops.SAME, ops.TO_FLOAT):
        node = node.arguments[0]
    return node
