"""Random stages, and their table in rational arithmetic."""

from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mdp_envs import MDP
from mdp_envs.internal.name_table import END, NameTable
from mdp_envs.internal.names import Names
from mdp_envs.mdp.access import stages_of
from mdp_envs.mdp.stages import Block, Draws, StagedMDP, Stages


def random_draws(rng, n_laws):
    lengths = rng.integers(1, 7, n_laws)
    branches = [np.append(0, rng.random(n - 1) < 0.7).cumsum() for n in lengths]
    masses = [rng.dirichlet(np.full(n, 0.5)) + 1e-12 for n in lengths]
    return Draws(
        np.append(0, lengths.cumsum()),
        np.concatenate(branches).astype(np.int32),
        np.concatenate([each / each.sum() for each in masses]),
        rng.normal(size=lengths.sum()).round(1),
    )


def random_block(rng, n_states):
    """Its points come in a random order, and lead only to rows that were made before them."""
    E, N, width = rng.integers(1, 6), rng.integers(0, 9), rng.choice([1, 1, 3, 5])
    draws, made = random_draws(rng, 4), rng.permutation(N)
    law, counts = rng.integers(4, size=N), np.diff(draws.branch_cuts)
    rows = np.concatenate([np.arange(E), E + np.argsort(made)])
    targets = [rows[rng.integers(E + made[p], size=counts[law[p]])] for p in range(N)]
    ends = rng.integers(n_states, size=(E, width))
    return Block.ordered(ends, draws, law, np.concatenate([[], *targets]))[0]


def random_stages(seed, n_states=7, n_actions=3, n_terminal=0):
    """Some states share a row. The last ``n_terminal`` are terminal."""
    rng = np.random.default_rng(seed)
    blocks = tuple(random_block(rng, n_states) for _ in range(rng.integers(1, 4)))
    live = n_states - n_terminal
    C = rng.integers(max(live - 2, 1), live + 1)
    row = np.concatenate([np.arange(C), rng.integers(C, size=live - C), np.full(n_terminal, -1)])
    cell = rng.integers(sum(x.n_rows * x.width for x in blocks), size=(C, n_actions))
    reward = rng.normal(size=cell.shape).round(1)
    return Stages(row.astype(np.int32), cell.astype(np.int32), reward, blocks)


def random_staged_mdp(seed, n_states=7, n_actions=3, n_terminal=0):
    stages = random_stages(seed, n_states, n_actions, n_terminal)
    initial = (stages.row >= 0) / (n_states - n_terminal)
    names = Names("state", n_states, None), Names("action", n_actions, None)
    return StagedMDP(stages, initial, None, *names)


def rational_outcomes(stages, state, action):
    """The probability of each pair of a next state and a reward, by following every draw."""
    if stages.row[state] < 0:
        return {(state, Fraction(0)): Fraction(1)}
    cell = int(stages.cell[stages.row[state], action])
    for block in stages.blocks:
        if cell < block.n_rows * block.width:
            break
        cell -= block.n_rows * block.width
    draws, E, found = block.draws, len(block.ends), defaultdict(Fraction)
    counts = [draws.branch[draws.cuts[law + 1] - 1] + 1 for law in block.law]
    pending = [
        (cell // block.width, Fraction(1), Fraction(stages.reward[stages.row[state], action]))
    ]
    while pending:
        row, mass, reward = pending.pop()
        if row < E:
            found[int(block.ends[row, cell % block.width]), reward] += mass
            continue
        own = range(*draws.cuts[block.law[row - E] :][:2])
        total = sum(Fraction(draws.probability[k]) for k in own)
        for k in own:
            target = block.targets[sum(counts[: row - E]) + draws.branch[k]]
            share = Fraction(draws.probability[k]) / total
            pending.append((target, mass * share, reward + Fraction(draws.reward[k])))
    return dict(found)


def rational_table(stages):
    """``P`` and ``r`` as arrays of fractions."""
    S, A = stages.n_states, stages.n_actions
    P, r = np.full((S, A, S), Fraction(0)), np.full((S, A), Fraction(0))
    for state, action in np.ndindex(S, A):
        for (target, reward), mass in rational_outcomes(stages, state, action).items():
            P[state, action, target] += mass
            r[state, action] += mass * reward
    return P, r


def detailed_staged_mdp(seed):
    """A model of 7 states and 3 actions, with infeasible actions, names and every detail."""
    rng, plain = np.random.default_rng(seed), random_stages(seed, n_terminal=2)
    blocks = []
    for block in plain.blocks:
        E = len(block.ends)
        details = {
            "variance": rng.integers(3, size=(E, 1)) / 2,
            "truncated": rng.random(block.ends.shape) < 0.5,
            "last_observed": rng.integers(-1, 7, size=block.ends.shape),
        }
        blocks.append(
            replace(block, details={k: details[k] for k in details if rng.random() < 0.7})
        )
    feasible = rng.random(plain.cell.shape) < 0.7
    feasible[~feasible.any(axis=1), 1] = True
    played = np.where(feasible, np.arange(3), feasible.argmax(axis=1)[:, None])
    cell, reward = (np.take_along_axis(x, played, axis=1) for x in (plain.cell, plain.reward))
    columns = np.array([0, 0, 1, 1, 2, 2, 3]), np.array([0.5, 0.5, 0.5, 1.5, 1.5, 1.5, 2])
    states = Names("state", 7, NameTable((0, (1,)), columns, np.array([1, 2, 1, 1, 1, END, 1])))
    stages, initial = Stages(plain.row, cell, reward, tuple(blocks)), (plain.row >= 0) / 5
    return StagedMDP(stages, initial, feasible, states, Names("action", 3, ["a", "b", "c"]))


def tabled(mdp):
    """An ordinary model with the transitions and mean rewards that rational arithmetic gives."""
    P, r = (table.astype(float) for table in rational_table(stages_of(mdp)))
    names = {"state_names": mdp.state_names, "action_names": mdp.action_names}
    return MDP(P, r, initial=mdp.initial, terminal=mdp.terminal, feasible=mdp.feasible, **names)


def huge_staged_mdp(n_states=200_000, n_actions=40):
    """Any action may lead to any state, and all share one row. The table would take terabytes."""
    outcomes = np.arange(n_states, dtype=np.int32)
    draws = Draws(
        np.array([0, n_states]), outcomes, np.full(n_states, 1 / n_states), outcomes % 3.0
    )
    block = Block.ordered(outcomes[:, None], draws, np.zeros(1), outcomes)[0]
    cell, reward = np.full((1, n_actions), n_states, np.int32), np.arange(float(n_actions))[None]
    stages = Stages(np.zeros(n_states, np.int32), cell, reward, (block,))
    names = Names("state", n_states, None), Names("action", n_actions, None)
    return StagedMDP(stages, np.full(n_states, 1 / n_states), reward != 0.5, *names)


def assert_close(found, expected):
    """The models are the same but for rounding, and have the same possible transitions."""
    np.testing.assert_allclose(found.P, expected.P, rtol=1e-12)
    np.testing.assert_allclose(found.r, expected.r, atol=1e-12)
    for name in ("initial", "terminal", "feasible"):
        assert np.array_equal(getattr(found, name), getattr(expected, name)), name
    assert (found.state_names, found.action_names) == (expected.state_names, expected.action_names)
