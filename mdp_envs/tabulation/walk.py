"""One call along the known paths, with the plan by which the real code can be made to take it."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from random import Random
from typing import Any, NamedTuple

from mdp_envs.execution.graph.evaluation import value_of
from mdp_envs.execution.graph.nodes import Node
from mdp_envs.execution.laws import Masses
from mdp_envs.execution.paths import Branch, Draw, Leaf, Link, Note, Stage, Vertex, branch_key
from mdp_envs.execution.run import Planned


class Walk(NamedTuple):
    """Where a call ends, and the values of its nodes. ``leaf`` is None if it leaves the paths."""

    leaf: Any
    known: dict[Node, Any]
    choices: list[int]
    plan: list[Planned]
    stages: list[Stage]
    laws: list[Masses]


def likely(random: Random) -> Callable[[Masses], int]:
    """Chooses by the probabilities."""
    return lambda law: random.choices(law.values, cum_weights=list(accumulate(law.probabilities)))[
        0
    ]


def walk(
    root: Vertex,
    known: dict[Node, Any],
    choices: Sequence[int],
    choose: Callable[[Masses], int],
    random: Random,
) -> Walk:
    """Follow the paths with these draws first, and then with those that ``choose`` gives."""
    taken: list[int] = []
    plan: list[Any] = []
    continua: dict[Node, list[Any]] = {}  # each one's law, interval and place in that
    at, stages, laws = root.children.get(None), [], []
    while at is not None and not isinstance(at, Leaf):
        key = None
        if type(at) is Link:
            values = {node: value_of(given, known) for node, given in at.values.items()}
            at = at.stage
            known = {node: x for node, x in known.items() if node.level < at.level} | values
        elif type(event := at.event) is Branch:
            key = value_of(event.node, known)
            key = branch_key(key) if event.node.is_float else key
        elif type(event) is Draw:
            given_now = event.law, tuple([value_of(node, known) for node in event.parameters])
            family, parameters = given_now if event.parameters else event.law  # type: ignore[misc]
            law, position = family(*parameters), len(taken)
            given = position < len(choices) and choices[position] in law.values
            taken.append(value := choices[position] if given else choose(law))
            laws.append(law)
            known[event.node] = value
            if event.part_of is None:
                plan.append(Planned(family, parameters, value))
            elif hasattr(family, "interval"):
                continua[event.part_of][1:3] = family.interval(value, *parameters)
        elif type(event) is Note and event.law is not None:
            continua[event.subject] = [
                event.law,
                event.law.low,
                event.law.high,
                random.uniform(0.1, 0.9),
            ]
            plan.append(continua[event.subject])
        elif type(event) is Note and type(event.subject) is tuple:
            for rank, node in enumerate(event.subject, start=1):
                continua[node][3] = rank / (len(event.subject) + 1)
        elif type(event) is Note:
            plan.append(Planned(None, (), event.subject))
        if type(at) is Stage:
            stages.append(at)
        at = at.children.get(key)
    for node, (law, *place) in continua.items():
        known[node] = law.inside(*place)
    plan = [x if type(x) is Planned else Planned(x[0], (), x[0].inside(*x[1:])) for x in plan]
    return Walk(at, known, taken, plan, stages, laws)
