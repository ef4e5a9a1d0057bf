"""Tracing the paths that the arrays have missed, and those beside them."""

from collections.abc import Sequence
from random import Random

from mdp_envs.execution.graph.nodes import BOOLEANS
from mdp_envs.execution.paths import Branch, Draw, Stage, Vertex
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
        self._tried: set[Stage] = set()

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
                if stage not in self._tried and position < _MOST_TRIED:
                    self._tried.add(stage)
                    spread = law.values[:: -(-len(law.values) // _MOST_TRIED)]
                    for value in [law.values[-1], *spread]:
                        if _is_complete(stage.children[None]):
                            break
                        pending.append(
                            self._walk(snapshot, call, [*found.choices[:position], value])
                        )
        return first

    def _walk(self, snapshot: Snapshot, call: int, choices: Sequence[int]) -> Walk:
        found = traced_walk(self._program, snapshot, call, self._random, choices)
        self._plan.forget(root_of(snapshot.shape, call), found.stages)
        if self._program.paths > _MOST_PATHS:
            raise NotStaged(f"its step has over {_MOST_PATHS:,} paths")
        return found


def _is_complete(at: object) -> bool:
    """Whether each branch on a draw, from here to the next draws, has gone both of two ways."""
    if type(at) is not Vertex:
        return True
    if type(at.event) is Branch and at.event.node.level:
        two_way = at.event.node.kinds <= BOOLEANS
        if not two_way or len(at.children) < 2:
            return False
    return all(map(_is_complete, at.children.values()))
