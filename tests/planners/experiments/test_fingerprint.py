"""Stored descriptions of functions do not depend on where our classes are now defined."""

import pytest

import mdp_envs
from planners.experiments.fingerprint import describe


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("MDP", "mdp_envs.mdp"),
        ("Simulator", "mdp_envs.simulator"),
        ("TabularEnv", "mdp_envs.env"),
        ("TabularVectorEnv", "mdp_envs.vector"),
        ("TabulationError", "mdp_envs.tabulation.errors"),
    ],
)
def test_a_class_of_ours_is_described_in_its_released_module(name, released):
    def naming(cls):
        return describe(lambda: cls.__module__)

    as_released, elsewhere = (type(name, (), {"__module__": x}) for x in (released, "other"))
    assert naming(getattr(mdp_envs, name)) == naming(as_released) != naming(elsewhere)


def test_the_line_of_a_class_of_ours_is_the_released_one():
    def naming(cls):
        return describe(lambda: cls.__firstlineno__)

    as_released, moved = (type("TabularEnv", (), {"__firstlineno__": x}) for x in (23, 24))
    assert naming(mdp_envs.TabularEnv) == naming(as_released) != naming(moved)
