"""A model that is held in stages, against rational arithmetic and against an ordinary model."""

import copy
import pickle
import tracemalloc
import warnings
from collections import Counter, defaultdict

import gymnasium as gym
import numpy as np
import pytest

from mdp_envs import MDPWarning, TabularEnv, TabularVectorEnv, save, to_toy_text
from mdp_envs.internal.names import Names
from mdp_envs.mdp.access import stages_of
from mdp_envs.mdp.stages import Block, Draws, StagedMDP, Stages, table
from tests.support.formats import SAMPLES
from tests.support.stages import (
    assert_close,
    detailed_staged_mdp,
    huge_staged_mdp,
    random_staged_mdp,
    rational_outcomes,
    tabled,
)

SEEDS = range(12)


def law_of(outcomes):
    """The probability of each next state and rounded reward."""
    law = defaultdict(float)
    for probability, target, reward in outcomes:
        law[int(target), round(float(reward), 9)] += float(probability)
    return dict(law)


def true_law(mdp, state, action):
    outcomes = rational_outcomes(stages_of(mdp), state, action)
    return law_of((mass, *outcome) for outcome, mass in outcomes.items())


@pytest.mark.parametrize("chunk", [4, 2**20])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_tables_and_outcomes_are_those_of_rational_arithmetic(seed, chunk, monkeypatch):
    monkeypatch.setattr(table, "_CHUNK", chunk)
    mdp = detailed_staged_mdp(seed)
    states, actions = np.divmod(np.arange(21), 3)
    *listed, ended = mdp.successors(states, actions)
    assert np.array_equal(ended, mdp.terminal[listed[1]])
    assert "_table" not in vars(mdp)
    assert_close(mdp, tabled(mdp))
    assert np.array_equal(mdp.feasible_actions([6, 0, 3]), mdp.feasible[[6, 0, 3]])
    means, toy_text = mdp.transition_rewards.toarray(), to_toy_text(mdp)
    for k, (s, a) in enumerate(zip(states, actions, strict=True)):
        law = true_law(mdp, s, a)
        assert law_of(zip(*(x[k] for x in listed), strict=True)) == pytest.approx(law)
        assert law_of(outcome[:3] for outcome in toy_text[s][a]) == pytest.approx(law)
        earned = [sum(p * r for (t, r), p in law.items() if t == target) for target in range(7)]
        assert means[k] * mdp.P[s, a] == pytest.approx(earned)


def test_a_transition_too_rare_for_a_float_stays_possible():
    draws = Draws(np.array([0, 2]), np.int32([0, 1]), np.array([1, 1e-200]), np.array([0.0, 1.0]))
    block = Block.ordered(np.array([[0], [1]]), draws, np.zeros(2), np.array([0, 1, 0, 2]))[0]
    stages = Stages(np.int32([0, 0]), np.int32([[3]]), np.zeros((1, 1)), (block,))
    names = Names("state", 2, None), Names("action", 1, None)
    mdp = StagedMDP(stages, np.array([1.0, 0]), None, *names)
    assert 0 < mdp.P[0, 0, 1] < 1e-300
    assert mdp.transition_rewards[0, 1] == 2


@pytest.mark.parametrize("make", [detailed_staged_mdp, random_staged_mdp])
def test_it_is_read_only_and_pickles_without_its_caches(make):
    mdp = make(3)
    bare = pickle.dumps(mdp)
    for each in (mdp, pickle.loads(bare), copy.deepcopy(mdp)):
        assert repr(each) == "MDP(n_states=7, n_actions=3)"
        sparse = each.transitions.data, each.transitions.indices, each.transition_rewards.data
        for array in (each.P, each.r, each.initial, each.terminal, each.feasible, *sparse):
            with pytest.raises(ValueError, match="WRITEABLE"):
                array.setflags(write=True)
    mdp.step([0], [0], [0.5])
    assert len(pickle.dumps(mdp)) == len(bare)


def test_the_saved_pickle_plays_on():
    env = pickle.loads((SAMPLES / "staged-env.pickle").read_bytes())
    assert_close(env.mdp, tabled(detailed_staged_mdp(4)))
    fresh = TabularEnv(detailed_staged_mdp(4))
    fresh.reset(seed=1)
    assert env.step(1)[:4] == fresh.step(1)[:4]


def test_a_huge_model_refuses_its_table_and_runs_without_it(tmp_path):
    mdp = huge_staged_mdp()
    for name in ("P", "transitions", "transition_rewards"):
        with pytest.raises(ValueError, match=r"1.6e\+12 transitions.* GB.*do not need its table"):
            getattr(mdp, name)
    for call in (
        to_toy_text,
        lambda x: save(x, tmp_path / "a.csv"),
        lambda x: x.replace(exits=[0]),
    ):
        with pytest.raises(ValueError, match="do not need its table"):
            call(mdp)
    TabularVectorEnv(mdp, 2).reset()
    mdp.step([0], [0], [0.5])
    tracemalloc.start()
    env, many = TabularEnv(mdp.replace(initial=3)), TabularVectorEnv(mdp, 4)
    assert env.reset(seed=0)[0] == 3
    state, reward, *_ = env.step(7)
    many.reset(seed=0), many.step([0, 1, 2, 3]), many.action_masks(), env.action_masks()
    assert copy.deepcopy(env).mdp is env.mdp
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reward == 7 + state % 3
    assert peak < mdp.n_states * mdp.n_actions
    assert not vars(mdp).keys() & {"_r", "_feasible"}


@pytest.mark.parametrize("seed", range(4))
def test_steps_follow_the_law_of_the_outcomes(seed):
    mdp, n = detailed_staged_mdp(seed), 20_000
    noise = np.random.default_rng(0).random(n)
    for state in range(7):
        targets, rewards, _ = mdp.step(np.full(n, state), np.full(n, 1), noise)
        met = Counter(zip(targets.tolist(), rewards.round(9).tolist(), strict=True))
        law = true_law(mdp, state, 1)
        assert met.keys() <= law.keys()
        assert all(abs(met[key] - n * p) < 5 * (n * p) ** 0.5 + 3 for key, p in law.items())


@pytest.mark.parametrize("seed", SEEDS)
def test_single_and_vector_environments_agree_and_give_the_details(seed):
    mdp = detailed_staged_mdp(seed)
    listed = mdp._with_table()._list_outcomes(np.arange(21))
    truncated = listed.columns.get("truncated", np.zeros(len(listed.pair), bool))
    last = listed.columns.get("last_observed", np.full(len(listed.pair), -1))
    shown = np.where(last < 0, listed.target, last)
    possible = set(zip(listed.pair, shown, listed.columns["reward"], truncated, strict=True))
    ours, theirs = TabularVectorEnv(mdp, 3), gym.vector.SyncVectorEnv([lambda: TabularEnv(mdp)] * 3)
    states, ended = ours.reset(seed=seed)[0], np.zeros(3, bool)
    theirs.reset(seed=seed)
    for actions in np.random.default_rng(0).integers(3, size=(60, 3)):
        (*found, info), (*expected, other) = ours.step(actions), theirs.step(actions)
        assert np.array_equal(found, expected)
        assert np.array_equal(info["action_mask"], other["action_mask"])
        assert np.array_equal(info["action_mask"], mdp.feasible[ours._states])
        steps = zip(3 * states + actions, found[0], found[1], found[3], strict=True)
        assert all(
            x in possible for x, restarted in zip(steps, ended, strict=True) if not restarted
        )
        states, ended = found[0], found[2] | found[3]


def test_it_is_drawn_as_its_table_is():
    mdp = detailed_staged_mdp(4)
    envs = [TabularEnv(each, "ansi") for each in (mdp, tabled(mdp))]
    for state in range(7):
        for env in envs:
            env.reset(options={"state": state})
        assert envs[0].render() == envs[1].render()
    assert "_table" not in vars(mdp)


def narrower(mdp):
    feasible = mdp.feasible.copy()
    feasible[0, feasible[0].argmax()] = feasible[0].sum() == 1
    return feasible


R = np.arange(21.0).reshape(7, 3) * (np.arange(7) < 5)[:, None]
CHANGES = {
    "initial": lambda mdp: {"initial": ((0, (0.5,)), 2)},
    "names": lambda mdp: {"state_names": list("stuvwxy"), "action_names": None, "initial": "t"},
    "r": lambda mdp: {"r": R},
    "r of states": lambda mdp: {"r": R[:, 0]},
    "shifted r": lambda mdp: {"r": mdp.r - 1},
    "dropped r": lambda mdp: {"r": np.array([0, 0, 0, 0, 0, 0, 50])},
    "r that forbids": lambda mdp: {"r": np.where(narrower(mdp), R, -np.inf)},
    "feasible": lambda mdp: {"feasible": narrower(mdp)},
    "terminal": lambda mdp: {"terminal": [0, 5, 6], "initial": None},
    "wider": lambda mdp: {"feasible": None},
    "stuck": lambda mdp: {"feasible": np.zeros((7, 3))},
    "revived": lambda mdp: {"terminal": [6]},
    "NaN": lambda mdp: {"r": np.full(7, np.nan)},
    "bad start": lambda mdp: {"initial": np.ones(7)},
    "exits": lambda mdp: {"exits": [1]},
    "P": lambda mdp: {"P": np.full((7, 3, 7), 1 / 7), "r": R},
}


def attempt(mdp, changes):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", MDPWarning)
        try:
            return mdp.replace(**changes), [str(each.message) for each in warned]
        except ValueError as error:
            return None, str(error)


@pytest.mark.parametrize("change", CHANGES)
def test_replace_does_what_it_does_to_a_table(change):
    for seed in SEEDS:
        mdp = detailed_staged_mdp(seed)
        changes = CHANGES[change](mdp)
        (found, said), (expected, told) = attempt(mdp, changes), attempt(tabled(mdp), changes)
        assert said == told
        if expected is not None:
            assert (stages_of(found) is None) == (change in ("exits", "P"))
            assert_close(found, expected)


def test_states_that_stay_alike_still_share_a_row():
    mdp = huge_staged_mdp(1000, 4)
    r = np.ones(1000)
    r[7] = 2
    assert len(stages_of(mdp.replace(r=r)).cell) == 2


def test_arrays_may_omit_an_added_end():
    stages, initial = stages_of(detailed_staged_mdp(2)), np.eye(7)[0]
    names = Names("state", 6, list("uvwxyz")).with_end(), Names("action", 3, None)
    mdp = StagedMDP(stages, initial, None, *names)
    new = mdp.replace(
        r=R[:6], initial=np.eye(6)[2], terminal=["y", "z"], state_names=list("abcdyz")
    )
    assert stages_of(new) and new.state_names == (*"abcdyz", "end")
    assert (new.initial.argmax(), np.flatnonzero(new.terminal).tolist()) == (2, [4, 5, 6])
    assert np.array_equal(new.r[:4], R[:4]) and not new.r[4:].any()
