"""Models that take the compiled path, held against the Bellman equation and against QuantEcon."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.sparse as sp
from quantecon.markov import DiscreteDP

import planners
from benchmarks import families
from mdp_envs import MDP
from planners.bellman.backends import operator_of
from planners.linalg import ordering

FAMILIES = {
    "garnet": lambda: families.garnet(800, 5, 4),
    "jumps": lambda: families.garnet(2000, 3, 1),
    "river": lambda: families.river(700),
    "machine": lambda: families.machine(3000),
    "tandem": lambda: families.tandem(35),
    "network": lambda: families.network(6),
    "maze": lambda: families.maze(30),
    "band": lambda: families.band(900, 3, 12),
    "stockroom": lambda: families.stockroom(650, 30),
    "shuffled-tandem": lambda: families.shuffled(families.tandem(35)),
    "shuffled-queue": lambda: families.shuffled(families.queue(3000)),
}


def residual(mdp, values, gamma):
    q = mdp.r + gamma * (mdp.transitions @ values).reshape(mdp.r.shape)
    return np.abs(q.max(axis=1) - values).max()


@pytest.mark.parametrize("compiled", "01")
@pytest.mark.parametrize("name", FAMILIES)
def test_solve_agrees_with_quantecon(monkeypatch, name, compiled):
    monkeypatch.setenv("MDP_ENVS_COMPILE", compiled)
    P, r = FAMILIES[name]()
    pairs = np.divmod(np.arange(r.size), r.shape[1])
    peer = DiscreteDP(r.ravel(), sp.csr_matrix(P), 0.99, *pairs)
    truth = peer.solve("modified_policy_iteration", epsilon=1e-8, max_iter=10**5).v
    for tol in (1e-2, 1e-7):
        found = planners.solve(MDP(P, r), gamma=0.99, tol=tol)
        for values in (truth, peer.evaluate_policy(found.policy)):
            assert np.abs(found.values - values).max() <= found.error_bound + 1e-8
        assert found.error_bound <= tol


@pytest.mark.parametrize("name", FAMILIES)
def test_gain_is_the_limit_of_discounted_values(name):
    mdp, gamma = MDP(*FAMILIES[name]()), 1 - 1e-9
    found, patient = planners.solve(mdp, average=True), planners.solve(mdp, gamma=gamma)
    assert found.error_bound <= 1e-9 * np.abs(mdp.r).max()
    allowance = (1 - gamma) * (2 * np.abs(found.bias).max() + patient.error_bound) + 1e-9
    assert np.abs((1 - gamma) * patient.values - found.values).max() <= allowance


def test_a_queue_of_a_million_states():
    env = gym.make("Queue-v0", capacity=10**6)
    found, short = (
        planners.solve(each, gamma=0.99) for each in (env, gym.make("Queue-v0", capacity=400))
    )
    assert found.error_bound <= 1e-9 * np.abs(found.values).max()
    assert residual(env.unwrapped.mdp, found.values, 0.99) <= 0.011 * found.error_bound + 1e-7
    # So far from the wall, its place no longer matters.
    assert found.start_value == pytest.approx(short.start_value, abs=2 * found.error_bound + 1e-9)


@pytest.mark.parametrize("holes", [0, 0.02, 0.1])
def test_total_reward_on_a_lake_full_of_ties(holes):
    mdp = MDP(*families.lake(40, holes))
    found = planners.solve(mdp, gamma=1)
    earned = planners.evaluate(mdp, found.policy, gamma=1)
    assert found.error_bound <= 1e-9
    assert residual(mdp, found.values, 1) <= 1e-12
    assert np.abs(earned.values - found.values).max() <= found.error_bound + earned.error_bound
    assert holes or np.allclose(found.values[:-1], 1, rtol=0, atol=1e-12)


def test_the_shortest_way_to_the_end_may_take_astronomically_long():
    """A leap is the fewest moves, but nearly always goes backwards. A step takes two tries."""
    S = 3000
    here = np.arange(S)
    leap = [(np.minimum(here + 5, S - 1), 0.05), (np.maximum(here - 5, here % 5), 0.95)]
    P = families.assemble(S, [leap, [(np.minimum(here + 1, S - 1), 0.5), (here, 0.5)]])
    found = planners.solve(MDP(P, -np.ones(S), terminal=[S - 1]), gamma=1)
    assert np.abs(found.values + 2 * (S - 1 - here)).max() <= found.error_bound <= 1e-9


def test_long_certain_paths_among_random_jumps_need_no_complete_factorisation(monkeypatch):
    monkeypatch.delattr(ordering, "minimum_degree")
    S, rng = 20_000, np.random.default_rng(0)
    here = np.arange(S)
    sliding = (here % 2 == 0) & (here % 400 > 0)
    moves = [(np.where(sliding, here - 2, jumps), 0.5) for jumps in rng.integers(S, size=(2, S))]
    chain = operator_of(MDP(families.assemble(S, [moves]), rng.random(S)), 0.999)
    values = chain.system().solve(chain.r)
    assert np.abs(chain.r + 0.999 * (chain.P @ values) - values).max() <= 1e-8
