"""What the library returns or saves goes back in with no warning, and with its own value."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import mdp_envs
import planners
from planners.cli.policy_file import read_incumbent, read_policy_file, write_policy, write_solutions
from planners.problem import read_problem

pytestmark = pytest.mark.filterwarnings("error")

P = np.random.default_rng(0).dirichlet(np.ones(4), (4, 2))
R = np.array([[0, 1], [2, 0], [0, 3], [1, 0]])


def ring(cell, action):
    moved = ((cell[0] + 1) % 2, cell[1]) if action == "across" else (cell[0], 1 - cell[1])
    return [(0.5, moved, 1.0 + cell[0], False), (0.5, cell, 1.0, cell == (0, 1))]


class Corridor(gym.Env):
    """It has no table, and its search does not start at the first cell."""

    observation_space = spaces.Tuple([spaces.Discrete(2)] * 2)
    action_space = spaces.Discrete(2, start=1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 2
        return divmod(self.cell, 2), {}

    def step(self, action):
        reward = float(R[self.cell, action - 1])
        self.cell = (self.cell + action + int(self.np_random.random() < 0.25)) % 4
        return divmod(self.cell, 2), reward, False, False, {}


PROBLEMS = {
    "discovered": lambda: mdp_envs.from_function(ring, start=(0, 0), actions=["across", "up"]),
    "integer names": lambda: mdp_envs.MDP(P, R, state_names=[3, 1, 0, 2], action_names=[1, 0]),
    "its environment": lambda: mdp_envs.TabularEnv(PROBLEMS["integer names"]()),
    "tabulated": Corridor,
}


@pytest.fixture(params=PROBLEMS, scope="module")
def given(request):
    return PROBLEMS[request.param]()


@pytest.fixture(scope="module")
def problem(given):
    return read_problem(given)


def value(problem, policy):
    return planners.evaluate(problem, policy, gamma=0.9).start_value


def by_algebra(mdp, actions):
    states = np.arange(mdp.n_states)
    chain = mdp.transitions.toarray()[states * mdp.n_actions + actions]
    values = np.linalg.solve(np.eye(len(states)) - 0.9 * chain, mdp.r[states, actions])
    return pytest.approx(mdp.initial @ values)


@pytest.mark.parametrize("planner", ["policy", "value", "modified_policy"])
def test_the_policies_of_a_recorded_run(problem, planner):
    run = getattr(planners, f"{planner}_iteration")(problem, gamma=0.9, record=True)
    for result in (run, pickle.loads(pickle.dumps(run))):
        for iterate in (*result.history[:3], result.history[-1]):
            assert value(problem, iterate.policy) == by_algebra(problem.mdp, iterate.policy)


@pytest.mark.parametrize("pickled", [False, True])
def test_the_tables_of_a_result(problem, pickled):
    best = planners.solve(problem, gamma=0.9)
    best = pickle.loads(pickle.dumps(best)) if pickled else best
    for agent in (
        best,
        best.policy,
        planners.Greedy(best.q),
        planners.Greedy(best.optimal_actions),
        planners.Softmax(best.q, temperature=1e-4),
        planners.greedy_policy(problem, best.values, gamma=0.9),
        planners.evaluate(problem, planners.Softmax(best.q, temperature=1e-4), gamma=0.9).policy,
        planners.compare(problem, best).evaluation.policy,
        planners.backward_induction(problem, gamma=0.9, horizon=200).policy[0],
    ):
        assert value(problem, agent) == by_algebra(problem.mdp, best.policy)
    again = planners.value_iteration(problem, gamma=0.9, initial_values=best.values)
    assert again.start_value == pytest.approx(best.start_value)
    assert planners.policy_iteration(problem, gamma=0.9, initial_policy=best.policy).iterations == 0


def test_fitted_policies(problem):
    one_hot = np.eye(problem.mdp.n_states)
    run = planners.approximate_policy_iteration(
        problem.mdp, gamma=0.9, features=lambda states: one_hot[states], iterations=2
    )
    for agent in (run, run.policy, np.asarray(run), np.asarray(run.policy)):
        assert value(problem, agent) == pytest.approx(run.start_value)
    for iterate in run.history:
        assert value(problem, np.asarray(iterate.policy)) == pytest.approx(iterate.start_value)


def test_logs_and_improvements(given, problem, tmp_path):
    best = planners.solve(problem, gamma=0.9)
    exploring = planners.evaluate(problem, planners.Softmax(best.q, temperature=5), gamma=0.9)
    path = tmp_path / "log.csv"
    log = planners.record_log(given, exploring, episodes=40, max_steps=20, out=path)
    found = planners.improve_from_log(log, gamma=0.9)
    assert value(problem, found) > exploring.start_value
    assert value(problem, planners.improve_from_log(path, gamma=0.9)) == value(problem, found)
    assert value(found.model, found) == value(
        found.model, planners.evaluate(found.model, found, gamma=0.9).policy
    )
    write_policy(tmp_path / "policy.csv", found.model, found.policy)
    log = planners.record_log(given, found, episodes=5, max_steps=20)
    for incumbent in (found, read_incumbent(tmp_path / "policy.csv", None, None)):
        same = planners.improve_from_log(log, gamma=0.9, incumbent=incumbent, min_count=10**6)
        assert value(problem, same) == pytest.approx(value(problem, found))


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_saved_models_and_policy_files(problem, suffix, tmp_path):
    best = planners.solve(problem, gamma=0.9)
    mdp_envs.save(problem.mdp, tmp_path / f"model.{suffix}")
    write_solutions(tmp_path / "policy.csv", [("model", best, problem)])
    reading = {"normalize": False, "encoding": None, "decimal": None}
    policy, _ = read_policy_file(tmp_path / "policy.csv", problem, "model", None, **reading)
    assert value(problem, policy) == pytest.approx(best.start_value)
    loaded = mdp_envs.load(tmp_path / f"model.{suffix}")
    assert value(loaded, best.policy) == pytest.approx(best.start_value)


def test_a_copy_and_the_tables_of_another_release_are_still_doubted():
    mdp = PROBLEMS["discovered"]()
    best = planners.solve(mdp, gamma=0.9)
    old = pickle.loads(pickle.dumps(replace(best, _release=None)))
    for agent in (best.policy.copy(), old.policy, planners.Greedy(old.q)):
        with pytest.warns(mdp_envs.MDPWarning, match="discovered"):
            value(mdp, agent)
