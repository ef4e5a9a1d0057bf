"""Only `Objective` and the criteria ask which objective it is."""

import ast
from pathlib import Path
from typing import get_args

import pytest

from planners.exact.criteria import CRITERIA
from planners.objective import Kind

PLANNERS = Path(__file__).parents[1] / "planners"
OWNERS = PLANNERS / "objective.py", PLANNERS / "exact" / "criteria"
# These floors never see an objective. A discount there is a property of an operator.
NUMERICS = PLANNERS / "bellman", PLANNERS / "linalg"
NUMBERS = "gamma", "horizon", "_discount", "_n_stages"
CLASSES = {each.__name__ for each in CRITERIA}


def conditions(node):
    """The expressions whose truth ``node`` tests."""
    if isinstance(node, ast.If | ast.IfExp | ast.While | ast.Assert):
        return [node.test]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return [node.operand]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("any", "all", "bool"):
        return [getattr(each, "elt", each) for each in node.args]
    if isinstance(node, ast.comprehension):
        return node.ifs
    return node.values if isinstance(node, ast.BoolOp) else []


def questions(source):
    """The lines of ``source`` that tell one kind of objective from another."""
    tree = ast.parse(source)

    def is_number(node):  # an agent's own discount is no objective's
        named = isinstance(node, ast.Attribute) and node.attr in NUMBERS
        return named and not ast.unparse(node.value).endswith("agent")

    def names_a_kind(node):
        return any(
            getattr(part, "id", None) in CLASSES or getattr(part, "value", None) in get_args(Kind)
            for part in ast.walk(node)
        )

    def asks(node):
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            of_objective = node.attr == "kind" and "objective" in owner
            return of_objective or (node.attr == "average" and owner != "np")
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            constant = any(isinstance(side, ast.Constant) for side in sides)
            return (constant and any(map(is_number, sides))) or any(map(names_a_kind, sides))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            return names_a_kind(node.args[1])
        if isinstance(node, ast.MatchValue | ast.MatchClass):
            return names_a_kind(node)
        return any(map(is_number, conditions(node)))

    return sorted({getattr(node, "lineno", 0) for node in ast.walk(tree) if asks(node)})


def test_no_other_file_asks_which_objective_it_is():
    exempt = (*OWNERS, *NUMERICS)
    paths = [x for x in PLANNERS.rglob("*.py") if not any(map(x.is_relative_to, exempt))]
    assert len(paths) > 100
    found = {str(x.relative_to(PLANNERS)): questions(x.read_text(encoding="utf-8")) for x in paths}
    assert {path: lines for path, lines in found.items() if lines} == {}


def test_the_numerics_never_see_an_objective():
    sources = [x.read_text(encoding="utf-8") for floor in NUMERICS for x in floor.rglob("*.py")]
    assert sources and not any("planners.objective" in source for source in sources)


@pytest.mark.parametrize(
    "source",
    [
        "TABLE[self.objective.kind]",
        "own.kind == 'total'",
        "name = 'gain' if best.objective.average else 'value'",
        "timed = result.objective.horizon is not None",
        "steps = own.horizon or 1",
        "any(best.objective.horizon for best in solutions)",
        "if objective.gamma == 1: pass",
        "if criterion.operator.gamma < 1: pass",
        "isinstance(criterion, Total | Average)",
        "criterion_class(objective) is Horizon",
        "match criterion:\n  case Average(): pass",
    ],
)
def test_each_form_of_the_question_is_found(source):
    assert questions(source)


def test_reading_a_number_is_no_such_question():
    assert not questions("read(policy, objective.horizon) * objective.gamma + np.average(x)")
