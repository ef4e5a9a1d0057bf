"""One execution on proxies, which records the conditions under which it holds."""

import os
import sys
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import accumulate
from operator import attrgetter
from types import FrameType
from typing import Any, NoReturn, Protocol

import numpy as np

from mdp_envs.execution.errors import APPROXIMATE, at
from mdp_envs.execution.graph import operations as ops
from mdp_envs.execution.graph.evaluation import value_of as evaluate
from mdp_envs.execution.graph.nodes import BOOLEANS, ONLY, Graph, Kinds, Node
from mdp_envs.execution.graph.operations import Operation
from mdp_envs.execution.graph.origins import Origin
from mdp_envs.execution.laws import Continuum, Given, Law, Masses, TooWide
from mdp_envs.execution.paths import Branch, Draw, Event, Note, Site, branch_key
from mdp_envs.execution.run import Restart, Run, active
from mdp_envs.execution.tracing.continua import Continua
from mdp_envs.execution.tracing.dead import Needed, unknown
from mdp_envs.execution.tracing.lessons import Lessons, Use
from mdp_envs.execution.tracing.numbers import (
    Traced,
    holds_proxy,
    is_continuous,
    is_symbolic,
    node_of,
    plain,
    value_of,
)
from mdp_envs.execution.tracing.proxy import Numeric, Proxy
from mdp_envs.execution.tracing.text import Texts
from mdp_envs.internal.libraries import is_users
from mdp_envs.internal.types import Array

_MOST_GUESSES = 6
_MOST_DRAWS = 10_000
# Tracing a variable costs more than it saves if one trace pins it so often, or pins it at all and
# has so many conditions on each of its numbers.
_MOST_PINS, _MOST_CONDITIONS = 24, 12
_SERIAL = attrgetter("serial")
_HOME = os.path.dirname(os.path.dirname(__file__))


class Pinned(Exception):
    """The variables in ``args[0]`` should be given their real values from the start."""


class Recompiled(Exception):
    """A function that is running has been instrumented, so this trace must be made again."""


class Instrumenter(Protocol):
    """`control.functions.Functions`, which imports this package."""

    def meet(self, function: object) -> None: ...
    def take_over(self, frames: Iterable[FrameType]) -> bool: ...


class Trace(Run):
    """Records the events of one execution.

    Parameters
    ----------
    choices : sequence of int
        The values of the first discrete draws. Later ones are sampled, alike in every run.
    answers : sequence of bool
        How the first branches on dead variables go. Later ones are not taken.

    Attributes
    ----------
    taken : list of int
        The value of each discrete draw.
    guesses : list of (Node, bool, str or None)
        Each branch on a dead variable, with its answer and its line.
    facts : dict
        The nodes that have only one value on this path.
    explains : bool
        Whether to keep lines for a message, which takes time.
    """

    traces = True
    explains = False
    most_tests = 16  # a draw with more conditions on it is pinned
    functions: Instrumenter | None = None
    # The state in the middle of a call, for merging rounds. See `Snapshots.describe`.
    describe: Callable[[list[object], int], tuple[Hashable, list[Traced], list[Traced]]]

    def __init__(
        self,
        graph: Graph,
        lessons: Lessons,
        limit: int,
        choices: Sequence[int] = (),
        answers: Sequence[bool] = (),
    ) -> None:
        super().__init__(limit)
        self.graph, self.lessons, self.plain = graph, lessons, lessons.plain
        self._choices, self._answers = choices, answers
        self.events: list[Event] = []
        self.taken: list[int] = []
        self.guesses: list[tuple[Node, bool, str | None]] = []
        self.facts: dict[Node, float] = {}
        self.known: dict[Node, float] = {}
        self.loops: dict[Hashable, Any] = {}
        self.level = self.forks = self.entered = self.age = 0
        self.is_open = True
        self.continua, self.texts = Continua(self), Texts(self, lessons.texts)
        self.tested: dict[Node, int] = {}  # the conditions on each draw, in this round of a loop
        self.drawn_seeds: set[tuple[type, Node | None]] = set()
        self.inputs: list[Node] = []
        self._conditions: dict[Origin, list[int]] = {}  # how many branches, and pins

    def take_over(self) -> FrameType:
        """Instrument the functions that are running, and return the innermost frame not ours."""
        frames, frame = [], sys._getframe(1)
        while frame is not self.frame and frame.f_back:
            if not frame.f_code.co_filename.startswith(_HOME):
                frames.append(frame)
            frame = frame.f_back
        if self.functions and self.functions.take_over(frames):
            super().stop(Recompiled())
        return frames[0] if frames else frame

    def stop(self, failure: Exception) -> NoReturn:
        if self.is_inspected():
            raise AttributeError("This value is not known while the code is traced.")
        if self.failure is None:
            self.take_over()  # with instrumented code the failure may not arise
        super().stop(failure)

    def input(self, node: Node, number: float) -> Numeric:
        """The proxy of a number in the state or the action."""
        self.known[node] = number
        self.inputs.append(node)
        value = (
            min(node.kinds, key=repr)(number)
            if len(node.kinds) > 1
            else next(iter(node.kinds))(number)
        )
        if self.plain:
            self.pin(node, value, branch=True)
            return value
        return Traced(value, node, self)

    def next_input(self, kinds: Kinds, continuous: bool = False) -> Node:
        """The node of the next draw."""
        self.take_over()
        self.level += 1
        self.draws += 1
        if self.draws > _MOST_DRAWS:
            self.refuse(f"A loop{at(self.line())} has not ended after {_MOST_DRAWS:,} draws.")
        name = "draw", self.level, continuous
        return self.graph.input(name, kinds, level=self.level, continuous=continuous)

    def node(self, number: Numeric) -> Node:
        """The node of a proxy or of a plain number."""
        found = node_of(number) if type(number) is Traced else None
        return found or self.graph.constant(value_of(number))

    def proxy(self, node: Node) -> Numeric:
        """The number that a node of one type stands for."""
        value = next(iter(node.kinds))(evaluate(node, self.known))
        return value if node.value is not None else Traced(value, node, self)

    def pin(self, node: Node, value: float, branch: bool = False) -> None:
        """Have the path hold only where ``node`` has this value."""
        if sys.gettrace() and self.is_inspected():
            return
        if node.continuous:
            self.continua.used(node)
        while node not in self.facts:
            self.facts[node] = value
            if node.operation is not ops.SAME:
                break
            node = node.arguments[0]
        else:
            return
        frame = self.take_over()
        site = frame.f_code, frame.f_lasti, frame.f_lineno
        key = value.item() if isinstance(value, np.generic) else value
        self.events.append(Branch(node, branch_key(key) if node.is_float else key, site))
        if node.level:  # it depends on a draw
            self.forks += 1
            for each in sorted(node.inputs, key=_SERIAL):
                if each.level:
                    self.tested[each] = self.tested.get(each, 0) + 1
                    if self.tested[each] > self.most_tests and len(each.kinds) == 1:
                        self.pin(each, self.known[each])
        if node.origins and not self.plain:
            self._count(node, site, not branch and not node.kinds <= BOOLEANS)

    def settle(self, node: Node, by: Callable[[type], Hashable] = lambda kind: kind) -> None:
        """Pin the selections that decide the type of a node, as far as ``by(type)`` differs."""
        if len(node.kinds) == 1 or len(set(map(by, node.kinds))) == 1:
            return
        if node.operation is None:
            for origin in node.origins:
                origin.typed = True
            self.stop(Restart())
        parts = node.arguments
        if node.operation is ops.SELECT or node.operation.name == "look-up":
            self.pin(parts[0], test := evaluate(parts[0], self.known), branch=True)
            parts = parts[1:2] if test else parts[2:]
        for part in parts:
            self.settle(part, by)

    def draw(self, law: Law, *parameters: Any, part_of: Node | None = None) -> Numeric:
        nodes: tuple[Node, ...] = ()
        if not holds_proxy(parameters, 1) or not any(map(is_symbolic, parameters)):
            law = Given(law, plain(parameters))  # type: ignore[assignment]
        else:
            nodes = tuple(self._parameter(x if type(x) is Traced else plain(x)) for x in parameters)
            guard = self.graph.operation((law, "fits"), lambda: _fitting(law, self.limit))
            fits = self.graph.apply(guard, ONLY[bool], *nodes)
            self.pin(fits, evaluate(fits, self.known))
        try:
            masses: Masses = law(*[evaluate(node, self.known) for node in nodes])
        except TooWide as wide:
            self.refuse_count(wide.args[0])
        if len(masses.values) > self.limit:
            self.refuse_count(len(masses.values))
        node, value = self.next_input(ONLY[int]), self._choose(masses)
        self.events.append(Draw(node, law, nodes, part_of))
        self.taken.append(value)
        self.known[node] = value
        if len(masses.values) == 1 and not nodes:
            return value
        if self.plain:
            self.pin(node, value)
            return value
        return Traced(value, node, self)

    def draw_continuous(self, law: Continuum) -> Numeric:
        return self.continua.new(law)

    def is_drawn(self, seed: object) -> bool:
        drawn = is_continuous(seed)
        self.events.append(Note(None, drawn))
        return drawn

    def unknown(self, cause: str) -> Proxy:
        origin = self.lessons.origins.setdefault(cause, Origin(cause))
        return unknown(self.graph, frozenset({origin}))

    def discard(self, values: Iterable[object]) -> None:
        self.texts.discard(values)

    def guess(self, node: Node) -> bool:
        """Which way a branch on a dead variable goes. Both ways will be run."""
        if sys.gettrace() and self.is_inspected():
            return False
        position = len(self.guesses)
        frame = self.take_over()
        # A library may wait for ever on a branch that cannot really be taken.
        if position == _MOST_GUESSES or not (is_users(frame) or self.stage):
            self.stop(Needed(node.dead, None, self.line()))
        answer = position < len(self._answers) and self._answers[position]
        self.guesses.append((node, answer, self.line() if self.explains else None))
        return answer

    def measure(self, origins: frozenset[Origin], layout: Array, name: str) -> object:
        """The shape, size or dtype of a dead array, which from then on is part of the state."""
        if not all(origin.measured for origin in origins):
            for origin in origins:
                origin.measured = True
            self.stop(Restart())
        return getattr(layout, name)

    def need_new_arrays(self) -> None:
        """Start again with new arrays that can hold proxies, unless they can already."""
        if not (self.lessons.new_arrays or self.plain):
            self.lessons.new_arrays = True
            self.stop(Restart())

    def outlived(self, node: Node) -> None:
        """Refuse if a proxy that is used after its trace has ended is a continuous draw."""
        if node.continuous and (run := active.run) is not None:
            run.refuse(
                f"A continuous draw from an earlier call is used{at(run.line())}, so the state is "
                f"continuous. {APPROXIMATE}"
            )

    def close(self, counts: bool) -> None:
        """Check that no text had an effect. With ``counts``, pin variables not worth tracing."""
        self.texts.close()
        numbers: dict[Origin, list[Node]] = {}
        for node in self.inputs if counts and not self.plain else ():
            for origin in node.origins:
                numbers.setdefault(origin, []).append(node)
        for origin, nodes in numbers.items():
            values = [self.known[node] for node in nodes]
            use = self.lessons.uses.setdefault(origin, Use(values))
            use.traces += 1
            use.conditions += sum(self._conditions.get(origin, ())) / len(nodes)
            use.constant &= values == use.first
            use.whole &= origin in self.lessons.pins and all(node in self.facts for node in nodes)
            if use.is_useless():
                self.stop(Pinned([origin]))

    def _parameter(self, number: Numeric) -> Node:
        node = self.node(number)
        if node.continuous:
            self.continua.refuse(node, "sets the law of another draw")
        return node

    def _choose(self, masses: Masses) -> int:
        position = len(self.taken)
        if position < len(self._choices) and self._choices[position] in masses.values:
            return self._choices[position]
        share = (hash((position - len(self._choices), 0.1)) >> 20) % 2**20 / 2**20
        option = bisect(list(accumulate(masses.probabilities)), share)
        return masses.values[min(option, len(masses.values) - 1)]

    def _count(self, node: Node, site: Site, is_pin: bool) -> None:
        for origin in node.origins:
            counts = self._conditions.setdefault(origin, [0, 0])
            counts[1 if is_pin else 0] += 1
            if is_pin:
                self.lessons.pins.setdefault(origin, Counter())[site[0].co_filename, site[2]] += 1
            if counts[1] and sum(counts) > _MOST_CONDITIONS:
                numbers = sum(origin in each.origins for each in self.inputs)
                if counts[1] > _MOST_PINS or sum(counts) > _MOST_CONDITIONS * numbers:
                    self.stop(Pinned([origin]))


def _fitting(law: Law, limit: int) -> Operation:
    def fits(*parameters: float) -> bool:
        try:
            return len(law(*parameters).values) <= limit
        except (ArithmeticError, TooWide, TypeError, ValueError):
            return False

    return Operation("fits", fits)
