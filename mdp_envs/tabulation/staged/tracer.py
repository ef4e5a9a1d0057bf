"""Tracing the paths that the arrays have missed, and those beside them."""

import math
from collections.abc import Iterator, Sequence
from random import Random

from mdp_envs.execution.graph.evaluation import value_of
from mdp_envs.execution.graph.nodes import BOOLEANS, Node
from mdp_envs.execution.paths import Branch, Draw, Stage, Vertex, branch_key
from mdp_envs.execution.state.snapshots import Snapshot
from mdp_envs.tabulation.forecast import traced_walk
from mdp_envs.tabulation.method import NotStaged
from mdp_envs.tabulation.program import Program, root_of
from mdp_envs.tabulation.staged.plan import StepPlan
from mdp_envs.tabulation.walk import Walk

_MOST_PATHS = 20_000
_MOST_TRIED = 64  # values of one draw, and draws of one call


class Tracer:
    """Adds paths to a program, and keeps its plan up to date."""

    def __init__(self, program: Program, plan: StepPlan) -> None:
        self._program, self._plan, self._random = program, plan, Random(0)
        self._tried: set[tuple[Stage, int]] = set()

    def trace(self, snapshot: Snapshot, call: int, choices: Sequence[int]) -> Walk:
        """A call that begins with these draws.

        Each new draw on its way is also tried with its other values. That finds most paths at the
        cost of single cases, where the arrays would have to begin their batch again for each.
        """
        first = self._walk(snapshot, call, choices)
        pending = [first]
        while pending:
            found = pending.pop()
            draws = [stage for stage in found.stages if type(stage.event) is Draw]
            for position, (stage, law) in enumerate(zip(draws, found.laws, strict=True)):
                if (stage, call) not in self._tried and position < _MOST_TRIED:
                    self._tried.add((stage, call))
                    pending += self._others(snapshot, call, found, position, stage, law.values)
        return first

    def _others(
        self,
        snapshot: Snapshot,
        call: int,
        found: Walk,
        position: int,
        stage: Stage,
        values: list[int],
    ) -> Iterator[Walk]:
        """The walks in which one draw has another value, and takes another way to the next."""

        def successor(walk: Walk) -> object:
            return [*walk.stages, walk.leaf][walk.stages.index(stage) + 1]

        own, met = found.choices[position], {successor(found)}
        spread = values[:: -(-len(values) // _MOST_TRIED)]
        for value in dict.fromkeys([values[-1], *spread]):
            if len(met) >= _count_ways(stage.children[None], found.known):
                return
            if value != own:
                walk = self._walk(snapshot, call, [*found.choices[:position], value])
                if successor(walk) not in met:
                    met.add(successor(walk))
                    yield walk

    def _walk(self, snapshot: Snapshot, call: int, choices: Sequence[int]) -> Walk:
        found = traced_walk(self._program, snapshot, call, self._random, choices)
        self._plan.forget(root_of(snapshot.shape, call), found.stages)
        if self._program.paths > _MOST_PATHS:
            raise NotStaged(f"its step has over {_MOST_PATHS:,} paths")
        return found


def _count_ways(at: object, known: dict[Node, float]) -> float:
    """How many ways lead to the next draws, or infinity if a branch on a draw may have more.

    Any other branch is followed as the ``known`` state and action take it.
    """
    if type(at) is not Vertex:
        return math.inf if at is None else 1
    if type(at.event) is Branch and not (node := at.event.node).level:
        value = value_of(node, known)
        return _count_ways(at.children.get(branch_key(value) if node.is_float else value), known)
    if type(at.event) is Branch and (len(at.children) < 2 or not node.kinds <= BOOLEANS):
        return math.inf
    return sum(_count_ways(child, known) for child in at.children.values())
