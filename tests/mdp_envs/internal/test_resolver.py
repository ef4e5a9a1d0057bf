"""The one look-up of states and actions."""

import pytest

from mdp_envs.internal.resolver import Spelling, fitting, resolve


def test_the_first_spelling_that_has_a_value_decides():
    names, indices = Spelling([2, 0, "end"]), Spelling(range(3))
    assert [resolve(x, [names, indices]) for x in (0, 1, 2, "end", 3, [])] == [
        1,
        1,
        0,
        2,
        None,
        None,
    ]
    assert resolve(0, [indices, names]) == 0


def test_a_column_keeps_to_one_spelling():
    names, indices = Spelling([2, 0, "end"]), Spelling(range(3))
    assert list(fitting([0, 2], [names, indices])) == [names, indices]
    assert list(fitting([0, 1], [names, indices])) == [indices]
    assert list(fitting([1, "end"], [names, indices])) == []


def test_states_that_look_alike_share_a_key():
    observations = Spelling(iter("abab"))
    assert observations.indices("bac").tolist() == [1, 0, -1]
    assert observations.meanings("bc") == [[1, 3], []]


def test_a_spelling_may_refuse_or_convert_a_value():
    integers = Spelling(range(2), accepts=lambda value: isinstance(value, int))
    text = Spelling(range(2), key_of=int)
    assert 1 in integers and 1.0 not in integers
    assert text.index("1") == 1 and "one" not in text
    assert text.indices(["1", "one"]).tolist() == [1, -1]


def test_keys_are_listed_only_when_needed_and_their_errors_are_not_hidden():
    broken = Spelling(map(int, ["0", "x"]))
    assert resolve(0, [Spelling([0]), broken]) == 0
    with pytest.raises(ValueError, match="invalid literal"):
        resolve(0, [broken])
