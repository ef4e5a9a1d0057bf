"""A new objective is its fields, one criterion and one registration. All else follows."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import mdp_envs
import planners
from planners.exact import criteria
from planners.exact.criteria import Average, Discounted, Horizon, Total

TOLL, SURVIVAL, GAMMA = 0.4, 0.8, 0.9
S, A = 6, 3


@dataclass(frozen=True)
class Trip(planners.Objective):
    """Each step before the end costs ``toll``, and a next one follows with chance ``survival``."""

    toll: float = 0.0
    survival: float = 1.0


@pytest.fixture
def register(monkeypatch):
    """Add the criterion of a `Trip`, as a variant of the criterion ``base``."""

    def add(base):
        class Tolled(base):
            @classmethod
            def applies_to(cls, objective):
                return isinstance(objective, Trip)

            @classmethod
            def of(cls, mdp, objective, sweep="", brief=False):
                plain = super().of(mdp, objective, sweep, brief)
                r = plain.operator.r - objective.toll * ~mdp.terminal.repeat(mdp.n_actions)
                gamma = plain.operator.gamma * objective.survival
                return replace(plain, operator=replace(plain.operator, r=r, gamma=gamma))

        monkeypatch.setattr(criteria, "CRITERIA", (Tolled, *criteria.CRITERIA))

    return add


def tables():
    """``(S, A, S)`` transitions and ``(S, A)`` rewards. The last state is the end."""
    rng = np.random.default_rng(0)
    P, r = rng.dirichlet(np.full(S, 0.3), (S, A)), rng.random((S, A))
    P[-1], r[-1] = np.eye(S)[-1], 0
    return P, r


def model(P, r):
    return mdp_envs.MDP(P, r, initial=0, terminal=[S - 1])


def tolled(r):
    return r - TOLL * (np.arange(S) < S - 1)[:, None]


def test_it_is_solved_evaluated_and_compared_as_numpy_does_it(register):
    register(Discounted)
    (P, r), trip = tables(), Trip(GAMMA, toll=TOLL, survival=SURVIVAL)
    mdp, net, discount, states = model(P, r), tolled(r), GAMMA * SURVIVAL, np.arange(S)
    q = np.zeros((S, A))
    for _ in range(200):
        q = net + discount * P @ q.max(axis=1)
    agent = q.argmin(axis=1)
    inverse = np.linalg.inv(np.eye(S) - discount * P[states, agent])
    values, visits = inverse @ net[states, agent], np.append(inverse[0, :-1], 0)
    losses = visits * (q.max(axis=1) - q[states, agent])

    for planner in (planners.solve, planners.value_iteration, planners.policy_iteration):
        best = planner(mdp, objective=trip)
        assert best.objective == trip and best.q == pytest.approx(q, abs=1e-8)
    assert planners.evaluate(mdp, agent, objective=trip).values == pytest.approx(values)
    assert planners.occupancy(mdp, agent, objective=trip) == pytest.approx(visits)

    result = planners.compare(mdp, agent, objective=trip)
    assert result.gap == pytest.approx(q[0].max() - values[0])
    assert {x.state: x.loss for x in result.mistakes} == pytest.approx(dict(enumerate(losses[:-1])))
    assert all(x.best_action == q[x.state].argmax() for x in result.mistakes)
    assert "Mistakes" in str(result)

    env = planners.RegretTracker(mdp_envs.TabularEnv(mdp), objective=trip)
    env.reset(seed=0)
    assert env.step(agent[0])[-1]["regret"] == pytest.approx(np.ptp(q[0]))


@pytest.mark.parametrize(
    ("base", "trip", "plain"),
    [
        (Horizon, Trip(1, 4, toll=TOLL, survival=SURVIVAL), {"horizon": 4, "gamma": SURVIVAL}),
        (Total, Trip(1, toll=TOLL), {"gamma": 1}),
        (Average, Trip(average=True, toll=TOLL), {"average": True}),
    ],
    ids=["horizon", "total", "average"],
)
def test_its_mistakes_are_those_of_the_model_with_the_toll_in_its_rewards(
    register, base, trip, plain
):
    register(base)
    P, r = tables()
    P[1, 0], r[1, 0] = np.eye(S)[1], 0.1  # the agent settles here, where the toll makes it lose
    agent = np.zeros(S, dtype=int)
    found = planners.compare(model(P, r), agent, objective=trip)
    expected = planners.compare(model(P, tolled(r)), agent, **plain)
    assert found.gap == pytest.approx(expected.gap) and found.gap > 0
    assert found.mistakes
    for column in ("state", "action", "best_action", "visits", "loss"):
        ours, theirs = np.asarray(found.mistakes)[column], np.asarray(expected.mistakes)[column]
        assert ours == pytest.approx(theirs)


@pytest.mark.parametrize(
    "planner",
    [planners.modified_policy_iteration, planners.backward_induction, planners.linear_program],
)
def test_a_planner_with_a_scope_refuses_it(register, planner):
    register(Discounted)
    with pytest.raises(ValueError, match=f"but {planner.__name__} needs"):
        planner(model(*tables()), objective=Trip(GAMMA, toll=TOLL))


def test_its_keywords_name_the_new_fields_only_where_they_are_set():
    released = {"gamma": GAMMA, "horizon": None, "average": False}
    assert Trip(GAMMA).keywords == released
    assert Trip(GAMMA, toll=TOLL).keywords == released | {"toll": TOLL}
