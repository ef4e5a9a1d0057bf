"""Random stages, and their table in rational arithmetic."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from mdp_envs.internal.names import Names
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
