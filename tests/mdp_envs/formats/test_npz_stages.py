"""Version 3 of the ``.npz`` format: stages, and names that are held as arrays."""

import numpy as np
import pytest

from mdp_envs import MDP, TabularEnv, load, save
from mdp_envs.mdp.access import stages_of, states_of
from mdp_envs.reading.problem import same_tables
from tests.support.formats import SAMPLES
from tests.support.stages import assert_close, detailed_staged_mdp, huge_staged_mdp, tabled

SAMPLE = SAMPLES / "version-3.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def sample_arrays():
    with np.load(SAMPLE) as arrays:
        return dict(arrays)


def assert_same_outcomes(found, expected):
    rows = np.arange(found.r.size)
    np.testing.assert_equal(*(tuple(mdp._list_outcomes(rows)) for mdp in (found, expected)))


def test_the_sample_is_the_model_that_was_saved():
    assert_close(load(SAMPLE), tabled(detailed_staged_mdp(4)))
    assert_same_outcomes(load(SAMPLE), detailed_staged_mdp(4))


@pytest.mark.parametrize("seed", range(8))
def test_stages_come_back_bit_for_bit(seed, path):
    save(mdp := detailed_staged_mdp(seed), path)
    loaded = load(path)
    assert stages_of(loaded) and same_tables(loaded, mdp)
    assert repr(loaded.state_names) == repr(mdp.state_names)
    assert_same_outcomes(loaded, mdp)


def test_a_huge_model_is_saved_without_its_table(path):
    save(mdp := huge_staged_mdp(), path)
    assert same_tables(load(path), mdp)


def test_csv_holds_the_table(tmp_path):
    mdp = detailed_staged_mdp(4)
    with pytest.warns(UserWarning, match="A CSV file does not keep"):
        save(mdp, tmp_path / "model.csv")
    assert_close(load(tmp_path / "model.csv"), tabled(mdp))


@pytest.mark.parametrize("exits", [None, [1]])
def test_a_table_keeps_names_that_are_arrays(exits, path):
    names = states_of(detailed_staged_mdp(0))
    mdp = MDP(np.full((7, 1, 7), 1 / 7), np.ones(7), state_names=names, exits=exits)
    save(mdp, path)
    loaded, every = load(path), np.arange(mdp.n_states)
    assert_close(loaded, mdp)
    assert np.array_equal(loaded.coordinates(every), mdp.coordinates(every))


def damaged(array, rng):
    """Copies with another shape, or with another number in one place."""
    yield from (array.ravel()[:-1], array.ravel()[:0], array[None], np.append(array, array))
    if not array.size:
        return
    numbers = {"i": (-2, -1, 0, 1, 5, 12, 2**32, 2**62), "f": (np.nan, np.inf, -0.5, 0, 1e308)}
    for number in numbers.get(array.dtype.kind, (0, 1) if array.dtype.kind in "bu" else ()):
        changed = array.astype(np.int64 if array.dtype.kind == "i" else array.dtype)
        changed.flat[rng.integers(array.size)] = number
        yield changed


@pytest.mark.parametrize("name", [x for x in sample_arrays() if not x.startswith("block_1")])
def test_a_changed_array_is_refused_or_is_a_valid_model(name, path):
    arrays = sample_arrays()
    for changed in (None, *damaged(arrays[name], np.random.default_rng(0))):
        np.savez(path, **{k: x for k, x in (arrays | {name: changed}).items() if x is not None})
        try:
            mdp = load(path)
        except ValueError as error:
            assert str(path) in str(error)
            continue
        assert_close(mdp, tabled(mdp))  # in plain Python, where a wrong index raises an error
        env = TabularEnv(mdp)
        env.reset(seed=0), env.step(0)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "block_0_targets",
            lambda x: np.full_like(x, x.max() + 1),
            "block 0, the order of the lev",
        ),
        ("block_0_ends", lambda x: np.full_like(x, -1), "the next state of some step"),
        ("block_0_probability", lambda x: x / 2, "the sum of a law's probabilities"),
        ("cell", lambda x: x.astype(np.int64) + 2**32, "cell is not valid"),
        ("feasible", lambda x: np.eye(*x.shape, dtype=bool)[[0] * len(x)], "an infeasible action"),
        ("state_name_counts", np.ones_like, "two states have the same name"),
    ],
)
def test_the_message_names_the_fault(name, change, message, path):
    arrays = sample_arrays()
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises(ValueError, match=f"damaged .*{message}"):
        load(path)
