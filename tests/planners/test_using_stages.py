"""What users do with a model in stages. Its table is refused, and the judge is a twin with one."""

import pickle
from collections import defaultdict
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

import planners
from mdp_envs import TabularEnv
from mdp_envs.internal.name_table import END, NameTable
from mdp_envs.internal.names import Names
from mdp_envs.mdp.access import actions_of, mark_order_discovered, stages_of
from mdp_envs.mdp.stages import StagedMDP, Stages, edits, table
from planners import plots
from planners.bellman import backends
from planners.cli.policy_file import read_policy_file, write_solutions
from planners.experiments.earlier import restated
from planners.experiments.fingerprint import describe_env
from planners.plots import grid
from planners.policy.chains import reachable_by
from planners.policy.renumbering import equal_names, namesakes, renumbered
from planners.policy.tables import without_choice
from planners.problem import read_problem
from tests.support.stages import huge_staged_mdp, random_staged_mdp, tabled

S = 12
CELLS = np.stack(np.divmod(np.arange(S), 4), axis=1)
SEEDS = pytest.mark.parametrize("seed", range(6))


@pytest.fixture(autouse=True)
def no_table(monkeypatch):
    def refuse(stages, count=None):
        assert count is not None, "The whole table was asked for."

    monkeypatch.setattr(backends, "_table_is_worse", lambda *_: True)
    monkeypatch.setattr(table, "require_table", refuse)


def found(seed, order=None, n_terminal=0):
    """A model with named states, as a search that met state s as ``order[s]`` would give it."""
    order = np.arange(S) if order is None else order
    plain = random_staged_mdp(seed, S, 3, n_terminal)
    stages, back = edits.renumbered(stages_of(plain), order, S), np.argsort(order)
    states = Names("state", S, CELLS[back])
    mdp = StagedMDP(stages, plain.initial[back], None, states, actions_of(plain))
    mark_order_discovered(mdp)
    return mdp


def with_other_odds(mdp):
    """The same rewards, but the first two actions of one row have exchanged their draws."""
    stages = stages_of(mdp)
    cell, means = stages.cell.copy(), stages.mean_rewards
    row = np.flatnonzero(cell[:, 0] != cell[:, 1])[0]
    cell[row, :2] = cell[row, 1::-1]
    drawn = Stages(stages.row, cell, np.zeros(cell.shape), stages.blocks).mean_rewards
    changed = replace(stages, cell=cell, reward=means - drawn)
    other = StagedMDP(changed, mdp.initial, None, mdp._states, actions_of(mdp))
    assert not np.allclose(tabled(other).P, tabled(mdp).P)
    return other


@SEEDS
def test_reach_and_choice_are_those_of_the_table(seed):
    mdp = found(seed, n_terminal=2).replace(initial=0)
    twin, taken = tabled(mdp), np.random.default_rng(seed).random((S, 3)) < 0.4
    assert np.array_equal(reachable_by(mdp, taken), reachable_by(twin, taken))
    assert np.array_equal(reachable_by(mdp, mdp.feasible), reachable_by(twin, twin.feasible))
    unpaid, states = mdp.replace(r=np.zeros((S, 3))), np.arange(S)
    same = np.isclose(twin.P, twin.P[:, :1]).all(axis=(1, 2))
    assert np.array_equal(without_choice(unpaid, states), same)


@SEEDS
def test_each_kind_of_agent_has_the_value_that_the_table_gives(seed):
    mdp = found(seed, n_terminal=2)
    twin, best = tabled(mdp), planners.solve(mdp, gamma=0.5)
    some = {name: sum(name) % 3 for name in mdp.state_names[:-2]}
    agents = [some, defaultdict(int, {(0, 1): 2}), best, pickle.loads(pickle.dumps(best))]
    for agent in [*agents, planners.solve(twin, gamma=0.5)]:
        ours, theirs = (planners.compare(each, agent, gamma=0.9) for each in (mdp, twin))
        assert (ours.value, ours.gap) == pytest.approx((theirs.value, theirs.gap), abs=1e-7)
    with pytest.raises(ValueError, match="no entry"):
        planners.evaluate(mdp, {(0, 0): 1}, gamma=0.9)


@SEEDS
@pytest.mark.parametrize("held", [lambda mdp: mdp, tabled], ids=["stages", "table"])
def test_a_policy_follows_its_states_into_another_order(seed, held):
    order = np.random.default_rng(seed).permutation(S)
    home, mdp = held(found(seed)), found(seed, order)
    policy = planners.solve(home, gamma=0.9).policy
    labels = np.arange(S), np.argsort(order)
    assert np.array_equal(renumbered(policy, home, mdp, labels)[order], policy)
    assert np.array_equal(renumbered(policy, home, mdp)[order], policy)
    assert renumbered(policy, home, with_other_odds(mdp), labels) is None


def test_names_in_arrays_are_compared_as_their_tuples_are():
    keys, counts = [np.array([0, 0, 1, 0, 2]), np.zeros(5, int)], np.array([2, 1, 1, END, 3])
    arrays = Names("state", 5, NameTable((0, 1), keys, counts))
    other = Names("state", 5, NameTable((0, 1), keys, counts[[1, 0, 2, 3, 4]]))
    assert equal_names(arrays, pickle.loads(pickle.dumps(arrays)))
    assert not equal_names(arrays, other)
    plain = random_staged_mdp(0, 5)
    for names in (arrays, Names("state", 5, arrays.all)):
        mdp = StagedMDP(stages_of(plain), plain.initial, None, names, actions_of(plain))
        mark_order_discovered(mdp)
        assert namesakes(mdp).tolist() == [1, 1, 2, 3, 4]


@SEEDS
def test_the_fingerprint_ignores_the_order_and_notices_the_odds(seed):
    def described(mdp):
        return describe_env(TabularEnv(mdp, observation="coordinates"), tabulated=True)

    shuffled = found(seed, np.random.default_rng(seed).permutation(S))
    assert described(shuffled) == described(found(seed))
    assert described(with_other_odds(shuffled))["stages"] != described(shuffled)["stages"]


def test_the_fingerprint_that_folders_hold_does_not_change():
    assert describe_env(huge_staged_mdp(50, 3))["stages"] == "971379a22590ad0c"


def test_only_another_kind_of_digest_is_restated():
    wanted = {"stages": "new", "observations": "ours"}
    saved = {"model": "old", "observations": "theirs"}
    assert restated(saved, wanted, 3) == {"stages": "new", "observations": "theirs"}
    assert restated({"stages": "old"}, wanted, 3) == {"stages": "old"}
    assert restated({"tables": "old"}, {"model": "new"}, 3) == {"tables": "old"}


def test_an_experiment_on_the_table_is_resumed_on_stages_if_its_values_hold(tmp_path):
    settings = {"steps": 10, "evaluations": 1, "gamma": 0.9, "out": tmp_path}
    planners.run_experiment("A2C", {"own": tabled(found(0))}, seeds=1, **settings)
    with pytest.raises(ValueError, match="another environment"):
        planners.run_experiment("A2C", {"own": found(1)}, seeds=2, **settings)
    more = planners.run_experiment("A2C", {"own": found(0)}, seeds=2, **settings)
    assert more.summary[0].seeds == 2


@SEEDS
@pytest.mark.parametrize("n_terminal", [0, 2])
def test_episode_returns_are_those_of_the_table(seed, n_terminal):
    mdp = found(seed, n_terminal=n_terminal)
    ours, theirs = (
        planners.compare(TimeLimit(TabularEnv(each), 150), lambda s: s % 3, gamma=0.9)
        for each in (mdp, tabled(mdp))
    )
    assert ours.episode_return == pytest.approx(theirs.episode_return, rel=2e-9)
    assert ours.optimal_episode_return == pytest.approx(theirs.optimal_episode_return, rel=2e-9)


def test_episode_returns_stop_once_the_backups_have_converged(monkeypatch):
    env = TimeLimit(TabularEnv(huge_staged_mdp(30, 3)), 1000)
    result, products, expected = planners.compare(env, lambda s: 1, gamma=0.9), [], Stages.expected
    monkeypatch.setattr(Stages, "expected", lambda *x: products.append(1) or expected(*x))
    assert (result.episode_return, result.optimal_episode_return) == pytest.approx((2000, 3000))
    assert len(products) < 10


@pytest.mark.parametrize("most", [2**21, 32], ids=["listed", "sampled"])
def test_maps(most, monkeypatch):
    monkeypatch.setattr(grid, "_MOST_FROM_STAGES", most)
    mdp = found(1, n_terminal=2)
    moves, P = grid.Transitions.of(mdp, ~mdp.terminal), tabled(mdp).P
    exact = P[moves.state, moves.action, moves.target]
    assert moves.sampled == (most == 32)
    assert exact.all() if moves.sampled else np.allclose(exact, moves.probability)
    result = planners.compare(mdp, lambda s: 0, gamma=0.9)
    assert plots.solution(result.solution, grid=(0, 1)).images
    assert plots.comparison(result, grid=(0, 1)).images
    plt.close("all")


def test_a_policy_file_is_read_back_and_a_missing_row_is_noticed(tmp_path):
    problem, path = read_problem(found(0)), tmp_path / "policy.csv"
    best, options = planners.solve(problem, gamma=0.9), {"encoding": None, "decimal": None}
    write_solutions(path, [("own", best, problem)])
    policy, _ = read_policy_file(path, problem, "own", None, normalize=False, **options)
    assert np.array_equal(policy.table, best.policy)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(ValueError, match="which the policy can reach"):
        read_policy_file(path, problem, "own", None, normalize=False, **options)


def test_planning_by_simulation_finds_the_best_action():
    mdp = huge_staged_mdp(30, 3)  # action a pays a more, and changes nothing else
    assert planners.RolloutPolicy(mdp, lambda s: 0, gamma=0.5, rollouts=5, seed=0)(4) == 2
    settings = {"features": np.ones((30, 1)), "rollouts": 5, "iterations": 1, "seed": 0}
    fitted = planners.approximate_policy_iteration(mdp, gamma=0.5, **settings)
    assert planners.compare(mdp, fitted.policy, gamma=0.5).is_optimal
