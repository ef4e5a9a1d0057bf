import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from mdp_envs.env.streams import Streams
from mdp_envs.mdp.sampling import RowSampler


def test_draws_match_a_search_in_each_row_of_any_length():
    rng = np.random.default_rng(0)
    lengths = np.r_[1:40, 70_000, np.full(30_000, 3)]  # the last two span several chunks
    chances = [rng.dirichlet(np.ones(length)) for length in lengths]
    columns = np.concatenate([np.arange(length) for length in lengths])
    table = sp.csr_array((np.concatenate(chances), columns, np.r_[0, lengths.cumsum()]))
    rows = np.r_[np.repeat(np.arange(40), 50), rng.integers(len(lengths), size=2000)]
    uniform = rng.random(len(rows))
    expected = [np.searchsorted(chances[k].cumsum(), u) for k, u in zip(rows, uniform, strict=True)]
    assert_array_equal(table.indices[RowSampler(table).draw(rows, uniform)], expected)


def test_streams_are_their_generators_however_unevenly_they_are_read():
    rng, streams = np.random.default_rng(0), Streams(4)
    streams.seed(np.arange(4), [10, 11, 12, 13])
    generators = [np.random.default_rng(seed) for seed in (10, 11, 12, 13)]
    for t in range(3000):
        if t == 700:
            streams.seed(np.array([1, 2]), [0, 99, None, 0])
            generators[1] = np.random.default_rng(99)
        chosen = np.flatnonzero(rng.random(4) < [1, 0.9, 0.3, t > 1500])
        assert streams.draw(chosen).tolist() == [generators[k].random() for k in chosen]
