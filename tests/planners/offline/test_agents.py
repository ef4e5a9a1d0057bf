"""Incumbents in every form, the result as an agent, and recording a log."""

from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest

import planners
from mdp_envs import MDP, TabularEnv
from mdp_envs.observations import ListedObservations
from planners import improve_from_log, record_log
from planners.policy import Form, reading
from planners.policy.functions import read_function
from tests.support.logs import choices, draw_log, exploring, model, values

QUEUE = model("Queue-v0")
BEST = planners.solve(QUEUE, gamma=0.9)
INCUMBENT = exploring(QUEUE, 0.9)
SHORT = draw_log(QUEUE, INCUMBENT, 60, 8)  # it never comes near the longest queues
P = np.random.default_rng(0).dirichlet(np.ones(3), (3, 2))
RNG = np.random.default_rng(0)
R = [[0, 1], [2, 0], [0, 3]]


def improved(log=SHORT, **keywords):
    return improve_from_log(log, gamma=0.9, **keywords)


def judged(problem, agent):
    return planners.evaluate(problem, agent, gamma=0.9).policy


@pytest.mark.parametrize(
    "incumbent",
    [
        INCUMBENT.tolist(),
        dict(enumerate(INCUMBENT)),
        {s: dict(enumerate(row)) for s, row in enumerate(INCUMBENT)},
        lambda s: INCUMBENT[s],
        lambda s: RNG.integers(2) if RNG.random() < 0.3 else BEST.policy[s],
        planners.Greedy(BEST.q, epsilon=0.3),
        planners.Greedy(dict(enumerate(BEST.q)), epsilon=0.3),
        planners.Softmax(lambda states: np.log(INCUMBENT[states])),
        planners.evaluate("Queue-v0", INCUMBENT, gamma=0.9),
        improved(incumbent=INCUMBENT, min_count=10**6),
    ],
)
def test_every_form_of_incumbent_is_followed_where_the_log_is_silent(incumbent):
    expected = improved(incumbent=INCUMBENT)
    assert expected.changes and np.array_equal(expected.policy[10:], INCUMBENT[10:])
    result = improved(incumbent=incumbent)
    assert result.gain_interval == pytest.approx(expected.gain_interval)
    assert judged("Queue-v0", result) == pytest.approx(expected.policy)
    assert result.action_probabilities(20) == pytest.approx(dict(enumerate(INCUMBENT[20])))


@pytest.mark.parametrize("incumbent", [BEST, BEST.policy, lambda s: 0, defaultdict(int)])
def test_a_deterministic_incumbent(incumbent):
    assert not BEST.policy[:10].any()
    assert judged(QUEUE, improved(incumbent=incumbent))[:10].tolist() == [[1, 0]] * 10


def test_without_an_incumbent_unseen_states_are_played_at_random():
    result = improved()
    assert len(result.policy) < 10 and "acts at random" in repr(result)
    expected = np.full((21, 2), 0.5)
    expected[: len(result.policy)] = result.policy
    value = planners.compare("Queue-v0", result, gamma=0.9).value
    assert value == pytest.approx(values(QUEUE, expected, 0.9)[0])


def test_states_that_a_given_incumbent_lacks_are_warned_of():
    result = improved(incumbent=dict(enumerate(INCUMBENT[:15])))
    with pytest.warns(UserWarning, match="Neither the log nor incumbent has the state 15"):
        judged(QUEUE, result)


@pytest.mark.parametrize(
    ("states", "actions"),
    [(list("zyx"), ["stop", "go"]), ([3, 1, 2], [2, 1]), ([(1, 0), (0, 0), (0, 1)], [500, 100])],
)
def test_the_result_is_matched_to_a_model_by_name(states, actions, tmp_path):
    mdp = MDP(P, R, state_names=states, action_names=actions)
    log = record_log(mdp, np.full((3, 2), 0.5), episodes=30, max_steps=20, out=tmp_path / "log.csv")
    assert set(log["state"].tolist()) == set(states)
    coin = dict.fromkeys(actions, 0.5)
    for given, incumbent in ((log, None), (tmp_path / "log.csv", lambda state: coin)):
        result = improved(given, incumbent=incumbent)
        assert judged(mdp, result).tolist() == [[0, 1], [1, 0], [0, 1]]
        assert result.predict(states[1]) == (actions[0], None)


def test_a_log_of_indices_fits_a_model_with_names():
    mdp = MDP(P, R, state_names=list("abc"), action_names=["stop", "go"])
    result = improved(draw_log(mdp, np.full((3, 2), 0.5), 30, 20))
    assert judged(mdp, result).tolist() == [[0, 1], [1, 0], [0, 1]]
    assert result.predict(np.array([1, 2]))[0].tolist() == [0, 1]


@pytest.mark.parametrize("observation", ["index", "one-hot", "coordinates"])
def test_a_log_of_any_observations_fits_their_environment(observation):
    env = gym.make("StockTrading-v0", observation=observation)
    result = improved(record_log(env, np.full((6, 2), 0.5), episodes=30))
    exact = planners.evaluate(env, np.full((6, 2), 0.5), gamma=0.9).q.argmax(axis=1)
    assert judged(env, result).argmax(axis=1).tolist() == exact.tolist()
    assert len(record_log(env, result, episodes=1)["state"]) == 100


def test_another_problem_is_refused():
    with pytest.raises(ValueError, match="has the state 3, and this problem does not"):
        judged("Forest-v0", improved())
    with pytest.raises(ValueError, match="has the action 'a'"):
        judged("Forest-v0", improved(choices({"a": [1]}, state=0)))


@pytest.mark.parametrize(
    ("log", "incumbent", "message"),
    [
        (SHORT, INCUMBENT[:2], "has the state 2, but incumbent numbers its states from 0 to 1"),
        (SHORT, INCUMBENT * 2, "sums to 2"),
        (SHORT, {0: 0}, "no entry for the state 1"),
        (SHORT, "slow", "incumbent is a str"),
        (choices({"a": [1]}), [[1.0]], "has the state 's'"),
        (choices({"a": [1], "b": [1]}), {"s": [0.5, 0.5]}, "their order is unknown"),
    ],
)
def test_an_incumbent_that_does_not_fit(log, incumbent, message):
    with pytest.raises((TypeError, ValueError), match=message):
        improved(log, incumbent=incumbent)


def test_an_incumbent_that_did_not_write_the_log_is_doubted():
    with pytest.warns(UserWarning, match="never takes the action of"):
        improved(incumbent=np.ones(21, dtype=int))


class Walk(gym.Env):
    """Its rewards are continuous, so it has no table."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place += action
        return self.place, self.np_random.normal(), self.place == 3, False, {}


class Forward:
    def predict(self, observation):
        return np.array(1), None


@pytest.mark.parametrize(
    "agent", [[1] * 4, lambda s: 1, lambda s: [0.0, 1.0], Forward(), defaultdict(lambda: 1)]
)
def test_any_agent_is_recorded_in_an_environment_with_no_table(agent):
    log = record_log(Walk(), agent, episodes=2)
    assert log["state"].tolist() == [0, 1, 2] * 2 and log["next_state"].tolist() == [1, 2, 3] * 2
    assert log["terminated"].tolist() == [False, False, True] * 2 and not log["truncated"].any()
    assert log["episode"].tolist() == [0, 0, 0, 1, 1, 1]


def test_a_recording_draws_from_probabilities_and_follows_its_seed():
    agent = np.tile([0.8, 0.2], (21, 1))
    one, same, other = (record_log("Queue-v0", agent, episodes=5, seed=seed) for seed in (1, 1, 2))
    assert one["action"].mean() == pytest.approx(0.2, abs=0.04)
    assert np.array_equal(one["reward"], same["reward"]) and (one["state"] != other["state"]).any()
    assert np.flatnonzero(one["truncated"]).tolist() == [199, 399, 599, 799, 999]


def test_a_recording_that_fails_keeps_the_old_file(tmp_path):
    (path := tmp_path / "log.csv").write_text("old")
    with pytest.raises(ValueError, match="no probabilities"):
        record_log(Walk(), lambda s: [0.5, 0.6], episodes=1, out=path)
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    "agent", [["fast"] * 21, lambda s: "fast", defaultdict(lambda: {"slow": 0, "fast": 1})]
)
def test_a_recorded_agent_may_name_its_actions(agent):
    assert record_log("Queue-v0", agent, episodes=1, max_steps=3)["action"].tolist() == [1] * 3


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ({0: 1}, "no entry for the observation 1"),
        (lambda s: 7, r"returned 7. Return an action of Discrete\(2\)"),
        (lambda s: None, "returned None"),
        (lambda s: {0: 0.5, 1: 0.6}, "no probabilities"),
    ],
)
def test_a_recorded_agent_that_gives_no_action(agent, message):
    with pytest.raises(ValueError, match=message):
        record_log(Walk(), agent, episodes=1)


def test_a_result_is_recorded_by_its_own_observations():
    def showing(observations):
        listed = ListedObservations(gym.spaces.Discrete(3), observations)
        return TabularEnv(MDP(P, R), observation=listed)

    env = showing([1, 2, 0])
    log = record_log(env, planners.solve(env, gamma=0), episodes=1, max_steps=40)
    assert set(zip(log["state"], log["action"], strict=True)) == {(1, 1), (2, 0), (0, 1)}
    alike = showing([0, 0, 2])
    with pytest.raises(ValueError, match="that of several states"):
        record_log(alike, planners.solve(alike, gamma=0), episodes=1, max_steps=40)


def test_a_new_kind_of_agent_is_one_row(monkeypatch):
    class Threshold:
        def rule(self, waiting):
            return int(waiting >= 2)

    def read(agent, request):
        return read_function(agent.rule, request)

    row = reading.AgentKind(lambda x: type(x) is Threshold, read, Form.FUNCTION, lambda x: x.rule)
    monkeypatch.setattr(reading, "_KINDS", [*reading._KINDS, row])
    expected = (np.arange(21) >= 2).astype(int)
    assert judged(QUEUE, Threshold()).tolist() == expected.tolist()
    log = record_log("Queue-v0", Threshold(), episodes=1)
    assert log["action"].tolist() == expected[log["state"]].tolist()
    kept = improved(log, incumbent=Threshold(), min_count=10**6)
    assert judged(QUEUE, kept).argmax(axis=1).tolist() == expected.tolist()
    base = planners.RolloutPolicy(QUEUE, Threshold(), gamma=0.5, rollouts=2)._base
    assert np.asarray(base).tolist() == expected.tolist()
