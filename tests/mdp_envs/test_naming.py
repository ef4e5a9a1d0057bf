"""Names and observations that are held as arrays, against one Python object for each state."""

import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from gymnasium import spaces

from mdp_envs.internal import names, row_index
from mdp_envs.observations import ListedObservations, lookup, names_of
from mdp_envs.observations.columns import hashable

THREE, REAL = spaces.Discrete(3), spaces.Box(-9, 9, (), np.float64)
FORMS = {
    "number": (THREE, lambda a, b, c: a),
    "vector": (spaces.MultiDiscrete([3] * 3), lambda *x: np.array(x)),
    "floats": (spaces.Box(-9, 9, (2,)), lambda a, b, c: np.float32([a / 10, (b - 1) * (c / 2)])),
    "matrix": (spaces.Box(0, 9, (2, 2), int), lambda a, b, c: np.array([[a, b], [c, 0]])),
    "nested": (
        spaces.Tuple([THREE, spaces.Tuple([THREE, REAL])]),
        lambda a, b, c: (a > 0, (b, c / 3)),
    ),
    "dict": (
        spaces.Dict(a=THREE, z=spaces.MultiDiscrete([3, 3])),
        lambda a, b, c: {"z": [b, c], "a": a},
    ),
    "array for a tuple": (spaces.Tuple([THREE, REAL]), lambda a, b, c: np.array([a, b / 2])),
    "one-hot": (spaces.MultiBinary(64), lambda a, b, c: np.eye(64, dtype=np.int8)[3 * a + b]),
    "text": (spaces.Tuple([THREE, spaces.Text(3)]), lambda a, b, c: (a, "xyz"[b])),
}


@pytest.fixture(params=["dict", "arrays"], autouse=True)
def either_lookup(request, monkeypatch):
    if request.param == "arrays":
        monkeypatch.setattr(names, "_MOST_IN_A_DICT", 0)
        monkeypatch.setattr(lookup, "_MOST_IN_A_DICT", 0)


def drawn(form, seed, share_terminal=0.1):
    (space, make), rng = FORMS[form], np.random.default_rng(seed)
    values = [make(*row) for row in rng.integers(3, size=(rng.integers(1, 14), 3)).tolist()]
    terminal = rng.random(len(values)) < share_terminal
    return ListedObservations(space, values, terminal), list(map(hashable, values)), terminal


@pytest.mark.parametrize("form", FORMS)
def test_a_name_is_the_observation_with_a_count_where_states_look_alike(form):
    for seed in range(25):
        observations, keys, terminal = drawn(form, seed, 0.25)
        counts = [keys[: s + 1].count(key) for s, key in enumerate(keys)]
        expected = tuple(
            key if count == 1 else (key, "end" if ended else count)
            for key, count, ended in zip(keys, counts, terminal, strict=True)
        )
        found = pickle.loads(pickle.dumps(names_of(observations, terminal)))
        if max(Counter(expected).values()) > 1:
            assert not found.named
            continue
        assert (found.table is None) == (form == "text")
        assert repr(found.all) == repr(expected)
        assert repr(tuple(map(found.name, range(len(keys))))) == repr(expected)
        assert list(map(found.index, expected)) == list(range(len(keys)))
        assert found.with_end().index("end") == len(keys)


def test_only_an_equal_value_finds_a_name():
    listed = ListedObservations(spaces.MultiDiscrete([3, 3]), np.int8([[1, 2], [1, 2], [1, 2]]))
    found = names_of(listed, np.array([False, False, True]))
    assert [found.index(x) for x in ((True, 2.0), ((1, np.int64(2)), 2.0))] == [0, 1]
    others = (1.5, 2), (257, 2), (2**70, 2), (np.nan, 2), [1, 2], (1,), "end", None, (1, "2")
    counts = (((1, 2), count) for count in (0, 1, 3, 2.5, "start", None, [2]))
    assert not any(map(found.has, (*others, *counts)))


def test_coordinates_are_the_numbers_of_the_observation():
    space, make = FORMS["nested"]
    listed = ListedObservations(space, [make(1, 2, 3), make(0, 1, 0), make(1, 2, 3)])
    found = names_of(listed, np.zeros(3, bool))
    assert found.coordinates.tolist() == [[1, 2, 1], [0, 1, 0], [1, 2, 1]]


@pytest.mark.parametrize("form", FORMS)
def test_an_observation_means_the_one_state_that_is_played_from(form):
    for seed in range(15):
        observations, keys, terminal = drawn(form, seed, 0.5)
        going = [key for key, ended in zip(keys, terminal, strict=True) if not ended]
        assert observations.fully_observed == (len(set(going)) == len(going))
        for state, key in enumerate(keys):
            alike = [s for s, other in enumerate(keys) if other == key]
            meant = [s for s in alike if not terminal[s]] or alike[-1:]
            if len(meant) == 1:
                assert observations.states_of(observations.batch([state])).tolist() == meant
            else:
                with pytest.raises(ValueError, match="several states"):
                    observations.states_of(observations.batch([state]))


def test_rows_with_the_same_hash_are_told_apart(monkeypatch):
    hashes = row_index._hashes
    monkeypatch.setattr(row_index, "_hashes", lambda x, salt: hashes(x, salt) * np.uint64(salt - 1))
    index = row_index.RowIndex([np.array([5, 6, 5, 7])])
    assert index.first.tolist() == [0, 1, 0, 3]
    assert index.find([np.array([7, 8, 5])]).tolist() == [3, -1, 0]


def test_many_states_need_no_object_each():
    rows = np.indices((50, 50, 40)).reshape(3, -1).T
    space, terminal = spaces.Dict(a=spaces.Discrete(50), b=spaces.Box(0, 50, (2,))), rows[:, 0] < 0
    example, entries = {"b": np.float32([0, 0]), "a": 0}, {("a",): rows[:, :1], ("b",): rows[:, 1:]}
    tracemalloc.start()
    listed = ListedObservations.from_parts(space, example, entries, terminal)
    found = names_of(listed, terminal)
    assert found.index(((2.0, 3.0), 1)) == 2083
    assert listed.fully_observed and listed.same_as(pickle.loads(pickle.dumps(listed)))
    assert listed.states_of(listed.batch([7, 99_999])).tolist() == [7, 99_999]
    blocks = len(tracemalloc.take_snapshot().traces)
    tracemalloc.stop()
    assert blocks < 10_000
    assert repr(listed[2083]) == repr({"b": np.float32([2, 3]), "a": 1})
    assert not listed.same_as(listed._taken(np.r_[0, 2, 1, 3:100_000], terminal))
    with pytest.raises(ValueError, match="No state has"):
        listed.states_of({"a": [1], "b": [[0.5, 1]]})
