"""Random programs in mixed types have the table that plain enumeration gives them."""

from collections import defaultdict

import numpy as np
import pytest

import planners
from mdp_envs import tabulate
from tests.support.programs import enumerated, written

STEPS = 4


def check(seed):
    module = {"__name__": "written"}
    exec(written(seed), module)
    first, table = enumerated(module["Written"]())
    found = tabulate(module["Written"]()).unwrapped
    mdp, key = found.mdp, found.observations.key

    def shown_law(state, action):
        law, reward = defaultdict(float), 0
        for (target, paid, ended), mass in table[state][action].items():
            law[target[0], ended] += mass
            reward += mass * paid
        return {**law, "reward": reward}

    def found_law(state, action):
        law, row = defaultdict(float), mdp.transitions[[2 * state + action]]
        for target, mass in zip(row.indices, row.data, strict=True):
            law[key(target), mdp.terminal[target]] += mass
        return {**law, "reward": mdp.r[state, action]}

    # States that look alike may differ in their types. Each must be one of the other side's.
    ours, theirs = defaultdict(list), defaultdict(list)
    for state in np.flatnonzero(~mdp.terminal):
        ours[key(state)].append([found_law(state, action) for action in range(2)])
    for state in table:
        laws = [pytest.approx(shown_law(state, a), rel=1e-10, abs=1e-13) for a in range(2)]
        theirs[state[0]].append(laws)
    assert ours.keys() == theirs.keys()
    for shown, laws in ours.items():
        assert all(each in theirs[shown] for each in laws)
        assert all(each in laws for each in theirs[shown])

    values = dict.fromkeys(table, 0.0)
    for _ in range(STEPS):
        values = {
            state: max(
                sum(p * (r + (0 if ended else values[to])) for (to, r, ended), p in law.items())
                for law in laws
            )
            for state, laws in table.items()
        }
    assert planners.solve(mdp, horizon=STEPS).start_value == pytest.approx(values[first], 1e-9)
    return mdp


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::DeprecationWarning", "ignore::SyntaxWarning"
)
@pytest.mark.parametrize("seed", range(60))
def test_a_random_program_has_the_table_of_plain_enumeration(seed):
    check(seed)
