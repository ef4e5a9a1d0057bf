"""The rules of docs/architecture.md that the import contracts cannot state."""

import ast
import doctest
import pkgutil
from collections import Counter
from importlib import import_module, metadata
from pathlib import Path

import pytest

import mdp_envs
import planners

ROOT = Path(__file__).parents[1]
MODULES = [
    module.name
    for package in (mdp_envs, planners)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not module.name.endswith("__main__")
]


def nodes(package):
    for path in sorted((ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 0)}", node


def test_planners_import_nothing_private_of_mdp_envs():
    imported = [
        (place, f"{getattr(node, 'module', None) or ''}.{alias.name}".lstrip("."))
        for place, node in nodes("planners")
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    ours = [(place, name) for place, name in imported if name.startswith("mdp_envs")]
    assert ours
    assert [each for each in ours if "._" in each[1] and not each[1].endswith("__")] == []


def test_planners_read_no_private_attribute_of_a_model():
    model = mdp_envs.MDP([[[1]]], [0])
    private = {name for name in dir(model) if name.startswith("_") and not name.endswith("__")}
    assert private
    assert [
        place
        for place, node in nodes("planners")
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value).endswith("mdp")
    ] == []


@pytest.mark.parametrize("package", ["mdp_envs", "planners"])
def test_warnings_find_the_users_line_in_one_way(package):
    counting = [
        place
        for place, node in nodes(package)
        if isinstance(node, ast.keyword) and node.arg == "stacklevel"
    ]
    assert [place for place in counting if "internal" not in place] == []


def test_no_function_hides_the_module_that_defines_it():
    modules = {name: import_module(name) for name in MODULES}
    for name, module in modules.items():
        parent, _, last = name.rpartition(".")
        assert getattr(import_module(parent), last) is module


def test_the_examples_in_docstrings_run():
    results = [doctest.testmod(import_module(name)) for name in MODULES]
    assert sum(each.attempted for each in results) > 0
    assert sum(each.failed for each in results) == 0


def test_both_packages_have_the_version_of_the_distribution():
    assert f"\nversion: {mdp_envs.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert mdp_envs.__version__ == planners.__version__ == metadata.version("mdp-envs")


def test_no_module_has_a_leading_underscore_and_no_two_classes_share_a_name():
    paths = [*ROOT.glob("mdp_envs/**/*.py"), *ROOT.glob("planners/**/*.py")]
    parts = {part for path in paths for part in path.relative_to(ROOT).parts}
    assert {part for part in parts if part.startswith("_")} == {"__init__.py", "__main__.py"}
    classes = Counter(
        node.name
        for path in paths
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert len(classes) > 100 and classes.most_common(1)[0][1] == 1


def test_every_warning_is_an_mdp_warning_and_keeps_its_released_class():
    with pytest.warns(mdp_envs.MDPWarning, match="needs a render mode") as caught:
        mdp_envs.TabularEnv(mdp_envs.MDP([[[1]]], [0])).render()
    assert isinstance(caught[0].message, UserWarning)
    with pytest.warns(mdp_envs.MDPWarning, match="ill-conditioned") as caught:
        planners.solve(mdp_envs.MDP([[[0, 1]], [[1, 0]]], [1, -1]), gamma=1 - 2**-52)
    assert isinstance(caught[0].message, RuntimeWarning)
