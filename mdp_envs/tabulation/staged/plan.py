"""The paths of a call, with the stages that have one future made one.

Paths form a tree, so six independent branches give 64 copies of the last draw. Here each stage is
described by what it computes from its live values, whatever those are called, and stages with one
description become one `Step`. What no draw, condition or later reward reads is only passed through
to the next state. Those values are the *axis*, and are kept out of the steps.
"""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from mdp_envs.execution.graph.nodes import Node, ancestors
from mdp_envs.execution.paths import Branch, Draw, Link, Round, Stage, Terms, Vertex
from mdp_envs.tabulation.chain import FAILED
from mdp_envs.tabulation.program import Outcome
from mdp_envs.tabulation.states import uncast

Axis = tuple[Node, ...]
_SERIAL = attrgetter("serial")


@dataclass(eq=False)
class Test:
    """A branch. A value of ``node`` that is not among the keys has not been traced yet."""

    node: Node
    children: dict[Hashable, "Test | Edge"]


@dataclass(eq=False)
class Edge:
    """The way to a step: the values of its slots, and the reward that is settled on the way."""

    step: "Step"
    values: list[Node]
    terms: list[tuple[Node, float]]
    constant: float
    axis: Axis = ()  # on the first edge of a call


@dataclass(eq=False)
class Step:
    """A draw, the head of a loop or an end, in the nodes of the first stage that was like it.

    Steps with one ``block`` have axes of one type, and may lead to each other.
    """

    block: Hashable
    event: Draw | Round | Outcome
    slots: list[Node]
    axis: Axis
    tree: Test | Edge | None = None
    edges: list[Edge] = field(default_factory=list)
    tests: list[Node] = field(default_factory=list)

    def grow(self, tree: Test | Edge | None) -> None:
        """Take the branches that follow the draw."""
        self.tree, pending = tree, [tree]
        while pending:
            if isinstance(at := pending.pop(), Test):
                self.tests.append(at.node)
                pending += at.children.values()
            elif at is not None:
                self.edges.append(at)


class _Found(NamedTuple):
    """A stage as a step. ``terms`` and ``constant`` are the reward that is settled before it."""

    step: Step
    slots: list[Node]
    terms: Terms
    constant: float


class StepPlan:
    """Makes the steps of each call.

    ``passes`` says which values may be in an axis: 2 for any, 1 for those that depend on the
    action, and 0 for none.
    """

    def __init__(self, action: Collection[Node], passes: int) -> None:
        self._action, self._passes = frozenset(action), passes
        self._trees: dict[Vertex, Test | Edge | None] = {}
        self._axes: dict[object, Axis] = {}
        self._found: dict[object, dict[tuple[Axis, bool], _Found]] = {}
        self._steps: dict[Hashable, Step] = {}
        self._forms: dict[Hashable, int] = {}

    def tree(self, root: Vertex, is_step: bool) -> Test | Edge | None:
        """What a call does before its first draw. Only a step has an axis."""
        if root not in self._trees:
            self._trees[root] = self._tree(root.children.get(None), frozenset(), None, is_step)
        return self._trees[root]

    def forget(self, root: Vertex, stages: Iterable[Stage]) -> None:
        """Take note that a path through these stages has been added."""
        self._trees.pop(root, None)
        for stage in stages:
            self._axes.pop(stage, None)
            self._found.pop(stage, None)
            if type(stage.event) is Round:  # what it keeps has changed for every way into it
                self.forget_all()

    def forget_all(self) -> None:
        """Take note that any path may have been added."""
        self._trees, self._axes, self._found = {}, {}, {}

    def _tree(
        self, at: Any, settled: Terms, axis: Axis | None, is_step: bool
    ) -> Test | Edge | None:
        while type(at) is Vertex and type(at.event) is not Branch:
            at = at.children.get(None)
        if at is None:
            return None
        if type(at) is Vertex:
            keys = sorted(at.children, key=repr)
            trees = {key: self._tree(at.children[key], settled, axis, is_step) for key in keys}
            return Test(at.event.node, {key: tree for key, tree in trees.items() if tree})
        given, at = (at.values, at.stage) if type(at) is Link else ({}, at)
        own = axis if axis is not None else self._axis(at) if is_step else ()
        step, slots, terms, constant = self._step(at, own, is_step)
        values = [given.get(node, node) for node in slots]
        further = sorted(terms - settled, key=lambda term: term[0].serial)
        return Edge(step, values, further, constant, own if axis is None else ())

    def _step(self, at: Stage | Outcome, axis: Axis, is_step: bool) -> _Found:
        known = self._found.setdefault(at, {})
        if (axis, is_step) in known:
            return known[axis, is_step]
        block = tuple(node.is_float for node in axis), is_step
        description: Hashable = at
        if isinstance(at, Outcome):
            form = _Form(self._forms, _kept_by_end(at, axis), axis)
            step, terms, constant = Step(block, at, form.slots, axis), at.terms, at.constant
            if at.ending < FAILED:
                result, outputs = at.result, tuple(map(form.of, at.outputs))
                description = at.ending, result.shape, result.observation, at.variance, outputs
        elif type(at.event) is Round:  # it may lead back to itself, and is merged with no other
            step = Step(block, at.event, sorted(at.live.values(), key=_SERIAL), axis)
            known[axis, is_step] = _Found(step, step.slots, frozenset(), 0.0)
            step.grow(self._tree(at.children.get(None), frozenset(), axis, is_step))
            return _Found(step, step.slots, frozenset(), 0.0)
        else:
            form = _Form(self._forms, set(at.live.values()), (), at.event.node)
            step, terms = Step(block, at.event, form.slots, axis), at.settled or frozenset()
            step.grow(self._tree(at.children.get(None), terms, axis, is_step))
            # The smallest constant is paid before the step, so the others lose no digits.
            constant = min((edge.constant for edge in step.edges), key=abs, default=0.0)
            for edge in step.edges:
                edge.constant -= constant
            parameters = tuple(map(form.of, at.event.parameters))
            description = at.event.law, parameters, form.of_tree(step.tree)
        same = self._steps.setdefault((block, description), step)
        known[axis, is_step] = _Found(same, step.slots, terms, constant)
        return known[axis, is_step]

    def _axis(self, first: Stage | Outcome) -> Axis:
        """The values at the first draw that only the next state and its observation need.

        Any choice gives the same model. This one makes the steps independent of the axis.
        """
        if isinstance(first, Outcome) or not self._passes:
            return ()
        if first not in self._axes:
            live = set(first.live.values())
            used, carried = _uses(first) or ([], [])
            read = set(frontier(used, live.__contains__))
            read |= {x for x in live if self._passes == 1 and self._action.isdisjoint(x.inputs)}
            sources = (frontier([node], live.__contains__) for node in carried)
            passed = (node for each in sources if read.isdisjoint(each) for node in each)
            self._axes[first] = tuple(dict.fromkeys(passed))
        return self._axes[first]


class _Form:
    """Describes nodes as functions of slots, which are numbered as they are met."""

    def __init__(
        self, forms: dict[Hashable, int], live: set[Node], axis: Axis, draw: Node | None = None
    ) -> None:
        self._forms, self._live = forms, live
        self._known: dict[Node | None, Hashable] = {x: ("axis", k) for k, x in enumerate(axis)}
        self._known[draw] = "draw"
        self.slots: list[Node] = []

    def of(self, node: Node) -> Hashable:
        if node.value is not None:
            return node
        if node not in self._known:
            form: Hashable
            if node in self._live or node.operation is None:
                form = len(self.slots), node.is_float
                self.slots.append(node)
            else:
                form = node.operation, node.is_float, node.checked, *map(self.of, node.arguments)
            self._known[node] = self._forms.setdefault(form, len(self._forms))
        return self._known[node]

    def of_tree(self, tree: Test | Edge | None) -> Hashable:
        if isinstance(tree, Test):
            return self.of(tree.node), *[(k, self.of_tree(x)) for k, x in tree.children.items()]
        if tree is None:
            return None
        values = tuple(map(self.of, tree.values))
        return tree.step, values, tuple((self.of(x), w) for x, w in tree.terms), tree.constant


def frontier(nodes: Iterable[Node], is_given: Callable[[Node], bool]) -> list[Node]:
    """The given nodes and the inputs from which ``nodes`` are computed."""
    found = (x for x in ancestors(nodes, is_given) if x.operation is None or is_given(x))
    return sorted(found, key=_SERIAL)


def _kept_by_end(end: Outcome, axis: Axis) -> set[Node]:
    """The outputs that do not follow from the axis and from the other outputs."""
    outputs = {uncast(node) for node in end.outputs if node.value is None}
    given = outputs | {*axis}
    return {
        node
        for node in outputs
        if not node.arguments or not given.issuperset(frontier(node.arguments, given.__contains__))
    }


def _uses(first: Stage) -> tuple[list[Node], list[Node]] | None:
    """What the paths from a draw compute with draws, and the outputs that no draw changes.

    It is None if they hold a loop.
    """
    used: list[Node] = []
    carried: dict[Node, None] = {}
    pending: list[Any] = [first]
    while pending:
        at = pending.pop()
        if isinstance(at, Outcome):
            used += [node for node, _ in at.terms - (first.settled or frozenset())]
            used += [node for node in at.outputs if node.level]
            carried |= dict.fromkeys(node for node in at.outputs if not node.level)
        elif not isinstance(at, Vertex) or type(at.event) is Round:
            return None
        else:
            used += [at.event.node] if type(at.event) is Branch else []
            used += at.event.parameters if type(at.event) is Draw else []
            pending += at.children.values()
    return used, list(carried)
