"""The one-pass check gives the model or the error of the general checks. ``copy=False`` borrows."""

import numba  # noqa: F401  (the kernel runs only once Numba is loaded)
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks import families
from mdp_envs import MDP
from mdp_envs.internal import threads
from mdp_envs.mdp import arguments, screening


@pytest.fixture(autouse=True)
def screen_small_tables(monkeypatch):
    monkeypatch.setattr(screening, "_FEWEST_COMPILED", 1)
    monkeypatch.setattr(screening, "BLOCK", 64)
    monkeypatch.setattr(threads, "BLOCK", 64)
    monkeypatch.setattr(threads, "_ENTRIES_PER_THREAD", 500)


def outcome(P, r, **keywords):
    try:
        mdp = MDP(P, r, **keywords)
    except ValueError as error:
        return str(error)
    table = mdp.transitions
    return [each.tobytes() for each in (table.data, table.indices, table.indptr, mdp.r)]


def spoil(P, rng):
    """Change one number of one array, in a way that may or may not be an error."""
    array = (P.data, P.indices, P.indptr)[rng.integers(3)]
    place = rng.choice([0, len(array) - 1, rng.integers(len(array)), rng.integers(len(array))])
    if array.dtype.kind == "f":
        array[place] *= rng.choice([0, -1, np.nan, np.inf, 2, 1 + 1e-9, 1 + 1e-16])
    else:
        choices = [-1, 10**6, P.shape[1], array[place - 1], array[place] + 1, array[place] - 1]
        array[place] = rng.choice(choices)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_kernel_changes_no_model_and_no_error(monkeypatch, index):
    rng, (clean, r) = np.random.default_rng(0), families.garnet(300, 2, 3)
    assert screening.screen_sparse(clean, True).stochastic
    refused = 0
    for trial in range(150):
        P = clean.copy()
        P.indices, P.indptr = P.indices.astype(index), P.indptr.astype(index)
        spoil(P, rng)
        screened = outcome(P, r, copy=bool(trial % 2))
        with monkeypatch.context() as patch:
            patch.setattr(arguments, "screen_sparse", lambda *_: None)
            assert screened == outcome(P, r)
        refused += isinstance(screened, str)
    assert 50 < refused < 140


@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize("entry", [np.nan, np.inf, -0.1, 0.0, 1e308])
def test_a_bad_entry_is_found_in_any_block_of_an_array(entry, copy):
    for s in (0, 17, 39):
        P = np.full((40, 2, 40), 1 / 40)
        P[s, 1, :2] = entry, (0.15 if entry == -0.1 else entry)
        with pytest.raises(ValueError, match=rf"P\[{s}, 1"):
            MDP(P, np.zeros(40), copy=copy)


@pytest.mark.parametrize("form", ["dense", "kernel", "scipy"])
def test_arrays_are_borrowed_only_on_request_and_stay_writeable(monkeypatch, form):
    P, r = families.garnet(8, 2, 6)
    P = P.toarray().reshape(8, 2, 8) if form == "dense" else P
    if form == "scipy":
        monkeypatch.setattr(screening, "_FEWEST_COMPILED", np.inf)
    entries = P if form == "dense" else P.data
    for copy in (True, False):
        mdp = MDP(P, r, copy=copy)
        kept = mdp.P if form == "dense" else mdp.transitions.data
        assert np.shares_memory(kept, entries) == np.shares_memory(mdp.r, r) == (not copy)
        assert (entries.flags.writeable, r.flags.writeable) == (True, True)
        assert (kept.flags.writeable, mdp.r.flags.writeable) == (False, False)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "keywords", [{"terminal": [3]}, {"exits": [3]}, {"feasible": np.eye(8, 2) == 0}, {}]
)
@pytest.mark.parametrize("scale", [1, 1 + 1e-8])
def test_a_borrowed_array_is_never_changed(sparse, keywords, scale):
    table, r = families.garnet(8, 2, 6)
    r[3], dense = 0, scale * table.toarray()
    P = sp.csr_array(dense) if sparse else dense.reshape(8, 2, 8).copy()
    given = r.copy()
    assert outcome(P, given, copy=False, **keywords) == outcome(P, r, **keywords)
    assert np.array_equal(P.toarray() if sparse else P.reshape(16, 8), dense)
    assert np.array_equal(given, r)
