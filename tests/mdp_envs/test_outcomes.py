"""A model's outcomes, held against the tables and the code that they came from."""

import pickle
from collections import Counter, defaultdict
from copy import deepcopy
from fractions import Fraction
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import mdp_envs
from mdp_envs import MDP, TabularEnv, TabularVectorEnv, from_env, load, save, tabulate, to_toy_text
from mdp_envs.mdp.outcomes import OutcomeTable
from mdp_envs.tabulation import limits, model
from tests.released.tabulated.classes import Fair
from tests.support.formats import CLIFF, SAMPLES, assert_same

# Probabilities are in sixteenths, so all sums are exact. State 2 is terminal.
TABLE = [
    [
        [(4, 0, -1.0, False), (2, 1, 3.0, False), (6, 0, -9.0, False), (4, 0, -1.0, False)],
        [(8, 1, 2.0, False), (8, 1, 2.0, False)],
    ],
    [[(1, 2, 5.0, True), (3, 2, -3.0, True), (12, 0, 0.0, False)], []],
    [[(16, 2, 0.0, True)], [(16, 2, 0.0, True)]],
]
TABLE = [[[(p / 16, *rest) for p, *rest in listed] for listed in row] for row in TABLE]
PLAYED = [[listed or row[0] for listed in row] for row in TABLE]


def law_of(outcomes):
    """The probability of each (next state, reward, terminated)."""
    law = defaultdict(Fraction)
    for p, *outcome in outcomes:
        law[tuple(outcome)] += Fraction(p)
    return {outcome: float(p) for outcome, p in law.items() if p}


def assert_has_outcomes(mdp, table):
    """``successors``, ``step`` and ``to_toy_text`` all give the outcomes of ``table``."""
    written, noise = to_toy_text(mdp), (np.arange(192) + 0.5) / 192
    for s, a in np.ndindex(mdp.r.shape):
        law = law_of(table[s][a])
        listed = list(zip(*(x[0].tolist() for x in mdp.successors([s], [a])), strict=True))
        steps = zip(*(x.tolist() for x in mdp.step([s] * 192, [a] * 192, noise)), strict=True)
        assert len(listed) == len(law)
        for found in (listed, written[s][a], [(1 / 192, *step) for step in steps]):
            assert law_of(found) == pytest.approx(law)
        assert mdp.r[s, a] == pytest.approx(sum(p * r for (_, r, _), p in law.items()))


def mapped(table, function):
    return [[[function(*outcome) for outcome in listed] for listed in row] for row in table]


def small():
    return from_env(TABLE, initial=0)


def noisy():
    """What samples/version-2.npz holds: every column of the outcomes."""
    outcomes = OutcomeTable.of(
        3,
        np.array([0, 0, 0, 0, 1, 1]),
        np.array([0, 1, 0, 0, 2, 2]),
        np.array([0.125, 0.5, 0.25, 0.125, 0.25, 0.75]),
        reward=np.array([1.0, 0, -2, 1, 4, 8]),
        variance=np.array([0.5, 0, 0, 0.5, np.nan, 2]),
        truncated=np.array([False, False, False, False, True, False]),
        last_observed=np.array([-1, -1, -1, -1, 0, -1]),
    )
    mdp = MDP(*outcomes.merged(3), initial=0, terminal=[2])
    mdp._keep_outcomes(outcomes)
    return mdp


NOISY = {
    "probability": [0.25, 0.25, 0.5, 0.25, 0.75, 1],
    "reward": [1, -2, 0, 4, 8, 0],
    "variance": [0.5, 0, 0, np.nan, 2, 0],
    "truncated": [False, False, False, True, False, False],
    "last_observed": [-1, -1, -1, 0, -1, -1],
}


def columns_of(mdp):
    listed = mdp._list_outcomes(np.arange(mdp.r.size), distinct=True)
    return {"probability": listed.probability, **listed.columns}


def saved(mdp, path):
    save(mdp, path)
    return load(path)


def from_function(table):
    return mdp_envs.from_function(
        lambda s, a: table[s][a], actions=lambda s: [a for a in (0, 1) if table[s][a]], start=0
    )


def test_the_slippery_cliff_has_the_outcomes_of_its_table():
    env = gym.make(CLIFF, is_slippery=True)
    mdp, table = from_env(env), dict(env.unwrapped.P)
    table[47] = [[(1, 47, 0, True)]] * 4
    assert_has_outcomes(mdp, table)
    assert mdp.transition_rewards[36 * 4, 36] == -50.5
    single, many = TabularEnv(mdp), TabularVectorEnv(mdp, 200)
    single.reset(seed=0), many.reset(seed=0)
    assert {single.step(2)[1] for _ in range(200)} == set(many.step([2] * 200)[1]) == {-1, -100}


ROUTES = {
    "table": lambda folder: small(),
    "function": lambda folder: from_function(TABLE),
    "pickle": lambda folder: pickle.loads(pickle.dumps(small())),
    "replace": lambda folder: small().replace(initial=1, P=small().P),
    "toy text": lambda folder: from_env(to_toy_text(small()), initial=0),
    "npz": lambda folder: saved(small(), folder / "model.npz"),
    "csv": lambda folder: saved(small(), folder / "model.csv"),
    "tabulate": lambda folder: tabulate(TabularEnv(small())).unwrapped.mdp,
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_keeps_the_outcomes(route, tmp_path):
    assert_has_outcomes(ROUTES[route](tmp_path), PLAYED)


def test_a_model_whose_outcomes_agree_keeps_none(tmp_path):
    mdp = from_env(gym.make("FrozenLake-v1"))
    assert mdp._outcomes is None
    save(mdp, tmp_path / "lake.npz")
    with np.load(tmp_path / "lake.npz") as arrays:
        assert arrays["version"] == 1


def test_a_picture_lists_each_next_state_once():
    env = TabularEnv(small(), "ansi")
    env.reset(seed=0)
    assert "87.5% to 0, 12.5% to 1" in env.render()


def test_successors_pad_short_rows_and_take_an_empty_batch():
    probabilities, targets, rewards, _ = small().successors([0, 0], [1, 0])
    assert probabilities.tolist() == [[1, 0, 0], [0.5, 0.375, 0.125]]
    assert targets.tolist() == [[1, 1, 1], [0, 0, 1]]
    assert rewards.tolist() == [[2, 2, 2], [-1, -9, 3]]
    none = np.zeros(0, int)
    assert small().successors(none, none)[0].shape == (0, 1)
    assert small().step(none, none, np.zeros(0))[1].shape == (0,)


def test_outcomes_change_no_next_state_of_a_seed():
    mdp, rng = small(), np.random.default_rng(0)
    arguments = rng.integers(3, size=500), rng.integers(2, size=500), rng.random(500)
    merged = mdp.replace(r=mdp.transition_rewards)
    assert merged._outcomes is None
    assert np.array_equal(mdp.step(*arguments)[0], merged.step(*arguments)[0])


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_files_keep_every_bit_of_tables_whose_sums_round(suffix, tmp_path):
    rng = np.random.default_rng(0)

    def outcomes(n=20):
        columns = rng.dirichlet(np.ones(n)), rng.integers(3, size=n), rng.integers(3, size=n) / 7
        return [(*outcome, False) for outcome in zip(*columns, strict=True)]

    mdp = from_env([[outcomes(), outcomes()] for _ in range(3)], initial=0)
    back = saved(mdp, tmp_path / f"model{suffix}")
    assert_same(back, mdp)
    assert np.array_equal(back.P, mdp.P)
    assert np.array_equal(back.transition_rewards.data, mdp.transition_rewards.data)
    changed = mdp.replace(P=rng.dirichlet(np.ones(3), (3, 2)))
    if suffix == ".npz":
        assert_same(saved(changed, tmp_path / "changed.npz"), changed)
    else:
        with pytest.warns(mdp_envs.MDPWarning, match="the last digit"):
            assert saved(changed, tmp_path / "changed.csv").r == pytest.approx(changed.r, 1e-14)


def test_replace_keeps_each_outcomes_share_of_its_transition():
    P = small().P.copy()
    P[0, 0] = 7 / 16, 9 / 16, 0
    table = deepcopy(PLAYED)
    table[0][0] = [(4 / 16, 0, -1, False), (3 / 16, 0, -9, False), (9 / 16, 1, 3, False)]
    assert_has_outcomes(small().replace(P=P), table)


def test_replace_overwrites_the_outcomes_of_the_rows_that_it_overwrites():
    table = deepcopy(PLAYED)
    table[0][0] = table[0][1]
    assert_has_outcomes(small().replace(feasible=[[0, 1], [1, 0], [1, 1]]), table)
    table = mapped(PLAYED, lambda p, t, r, ended: (p, t, r, t > 0))
    table[1] = [[(1, 1, 0, True)]] * 2
    with pytest.warns(mdp_envs.MDPWarning, match="is dropped"):
        assert_has_outcomes(small().replace(terminal=[1, 2]), table)
    leaving = small().replace(exits=[1])
    table = [PLAYED[0], [[(1, 3, -0.25, True)]] * 2, PLAYED[2], [[(1, 3, 0, True)]] * 2]
    assert_has_outcomes(leaving, table)
    assert np.isnan(columns_of(leaving)["variance"][0])


def test_new_rewards_replace_those_of_the_outcomes_and_keep_the_endings():
    found = columns_of(noisy().replace(r=[3, 5, 0]))
    assert found["reward"].tolist() == [3, 3, 5, 5, 0] and "variance" not in found
    assert found["truncated"].tolist() == [False, False, True, False, False]


def test_a_reward_wrapper_is_called_on_outcomes_and_never_on_a_mean():
    prices = {-1: 7.0, -9: 1.0, 3: 0.0, 2: 4.0, 5: 6.0, -3: 6.0, 0: -2.0}
    env = wrappers.TransformReward(TabularEnv(small()), lambda reward: prices[reward])
    table = mapped(PLAYED[:2], lambda p, t, r, ended: (p, t, prices[r], ended))
    assert_has_outcomes(from_env(env), [*table, PLAYED[2]])


def test_wrappers_of_actions_and_observations_move_the_outcomes():
    env = wrappers.TransformAction(TabularEnv(small()), lambda a: 1 - a, spaces.Discrete(2))
    env = wrappers.TransformObservation(env, lambda s: 2 - s, spaces.Discrete(3))
    table = mapped(PLAYED, lambda p, t, r, ended: (p, 2 - t, r, ended))
    assert_has_outcomes(from_env(env), [row[::-1] for row in table[::-1]])


def test_every_column_is_kept(tmp_path):
    copies = pickle.loads(pickle.dumps(noisy())), noisy().replace(initial=1)
    files = saved(noisy(), tmp_path / "model.npz"), load(SAMPLES / "version-2.npz")
    for mdp in (noisy(), *copies, *files):
        np.testing.assert_equal(columns_of(mdp), NOISY)


def test_a_reward_wrapper_makes_the_variance_of_noise_unknown():
    found = columns_of(from_env(wrappers.ClipReward(TabularEnv(noisy()), -1, 5)))
    assert found["reward"].tolist() == [1, -1, 0, 4, 5, 0]
    np.testing.assert_equal(found["variance"], [np.nan, 0, 0, np.nan, np.nan, 0])


def test_a_csv_file_says_what_it_cannot_keep(tmp_path):
    with pytest.warns(mdp_envs.MDPWarning, match="variance.*truncations.*observations.*npz"):
        assert_same(saved(noisy(), tmp_path / "model.csv"), noisy())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("law", -2, "law holds a value"),
        ("outcome_law", -1, "outcome_law holds a value"),
        ("outcome_next_state", 3, "outcome_next_state holds a value"),
        ("outcome_weight", 0, "outcome_weight holds a value"),
        ("outcome_reward", np.nan, "outcome_reward holds a value"),
        ("outcome_reward", 50, "not the mean"),
        ("outcome_variance", -1, "outcome_variance holds a value"),
        ("outcome_last_observed", 3, "outcome_last_observed holds a value"),
    ],
)
def test_changed_outcomes_in_a_file_are_refused(name, value, message, tmp_path):
    with np.load(SAMPLES / "version-2.npz") as file:
        arrays = dict(file)
    arrays[name].flat[0] = value
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.npz")


def fair_steps(env, n):
    """How often each pair of steps occurs in n episodes."""
    env.reset(seed=0)
    return Counter((env.reset()[0], env.step(0)[:4], env.step(1)[:4]) for _ in range(n))


def test_the_model_alone_plays_the_rewards_and_the_endings_of_the_original(tmp_path):
    env = TabularEnv(saved(from_env(Fair()), tmp_path / "fair.npz"))
    found = fair_steps(env, 3200)
    assert found.keys() == fair_steps(Fair(), 400).keys() and len(found) == 16
    assert all(abs(count - 200) < 70 for count in found.values())


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_vector_environment_plays_the_outcomes_of_the_single_one(mode):
    mdp, rng = from_env(Fair()), np.random.default_rng(0)
    ours = TabularVectorEnv(mdp, 5, max_episode_steps=3, autoreset_mode=mode)
    copies = [lambda: wrappers.TimeLimit(TabularEnv(mdp), 3)] * 5
    theirs = SyncVectorEnv(copies, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    for actions in rng.integers(2, size=(100, 5)):
        found, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(found[:4], expected[:4])
        assert list(found[4].get("final_obs", ())) == list(expected[4].get("final_obs", ()))
        some = (found[2] | found[3]) & ((mode is AutoresetMode.DISABLED) | (actions == 0))
        if some.any():
            restarted = [env.reset(options={"reset_mask": some})[0] for env in (ours, theirs)]
            np.testing.assert_equal(*restarted)


def test_tabulating_a_tabulated_environment_keeps_its_endings():
    again = tabulate(tabulate(Fair()))
    assert fair_steps(again, 400).keys() == fair_steps(Fair(), 400).keys()


class Dice(gym.Env):
    """Pays the product of three dice, and goes to the parity of their sum."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        a, b, c = (int(self.np_random.integers(1, 7)) for _ in range(3))
        return (a + b + c) % 2, float(a * b * c), False, False, {}


def test_a_large_model_keeps_its_endings_and_knows_that_its_rewards_are_means(
    monkeypatch, tmp_path
):
    monkeypatch.setattr(model, "_MOST_REWARDS", 1)
    env = tabulate(Fair())
    endings = [(prize, 1.5, prize < 2, prize >= 2) for prize in range(4)]
    assert fair_steps(env, 100).keys() == {(0, (1, 15, False, False), x) for x in endings}
    mdp = from_env(Dice())
    assert mdp._outcomes is None and mdp.r == pytest.approx(3.5**3)
    wrapped = from_env(wrappers.ClipReward(TabularEnv(mdp), 0, 1))
    for same in (mdp, mdp.replace(initial=1), wrapped, saved(mdp, tmp_path / "dice.npz")):
        assert np.isnan(columns_of(same)["variance"]).all()
    assert "variance" not in columns_of(mdp.replace(r=[1, 2]))
    with pytest.warns(mdp_envs.MDPWarning, match="rewards are means"):
        save(mdp, tmp_path / "dice.csv")


def test_a_search_that_merges_rewards_says_so(monkeypatch):
    assert len(from_env(Dice()).successors([0], [0])[0][0]) > 40
    plain = limits.Limits.__call__

    def merging(self, search):
        search.program.means = True
        return plain(self, search)

    monkeypatch.setattr(limits.Limits, "__call__", merging)
    mdp = from_env(Dice())
    assert mdp.r == pytest.approx(3.5**3) and np.isnan(columns_of(mdp)["variance"]).all()


@pytest.mark.skipif(np.__version__ < "2", reason="needs NumPy 2")
def test_a_released_tabulated_environment_hands_its_outcomes_to_its_model():
    path = Path(__file__).parents[1] / "released/samples/0.2.0/tabulated-outcomes.pickle"
    env = pickle.loads(path.read_bytes())
    assert fair_steps(deepcopy(env), 50) == fair_steps(env, 50)
    assert fair_steps(TabularEnv(env.mdp), 400).keys() == fair_steps(Fair(), 400).keys()
    squared = from_env(wrappers.TransformReward(env, lambda reward: reward**2))
    assert squared.r[0, 0] == pytest.approx((100 + 400 + 900) / 4)
