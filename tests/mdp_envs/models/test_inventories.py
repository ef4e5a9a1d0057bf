"""Car rental, lost sales and perishables: known answers, and plain classes with the same rules.

The figures come from independent solvers.
"""

import subprocess
import sys
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import planners
from benchmarks import inventories
from benchmarks.inventories import Expiring, LeadTime
from benchmarks.tabulation import Rental
from mdp_envs import tabulate
from mdp_envs.mdp.access import stages_of
from mdp_envs.models import demand
from mdp_envs.observations.layout import layout_of

LOST_SALES = {
    4: [4.0407, 4.3953, 4.5987, 4.7285],
    9: [5.4382, 6.0936, 6.5314, 6.8359],
    39: [7.8359, 9.1064, 10.0385, 10.7944],
}


def model(id, **keywords):
    return gym.make(id, **keywords).unwrapped.mdp


def test_the_values_of_car_rental():
    best = planners.solve("CarRental-v0", gamma=0.9, tol=1e-8)
    values = [best.values[best.mdp.state_index((n, n))] for n in (0, 10, 20)]
    assert values == pytest.approx([421.414063, 574.948324, 636.989607], abs=5.1e-7)
    assert best.start_value == values[1]


@pytest.mark.parametrize("lead_time", [1, 2, 3, 4])
@pytest.mark.parametrize("penalty", LOST_SALES)
def test_the_average_cost_of_lost_sales(penalty, lead_time):
    env = gym.make("LostSales-v0", lead_time=lead_time, penalty=penalty)
    cost = -planners.solve(env, average=True, tol=1e-6).start_value
    assert cost == pytest.approx(LOST_SALES[penalty][lead_time - 1], abs=5.1e-5)


@pytest.mark.parametrize("penalty", LOST_SALES)
def test_wider_bounds_do_not_lower_the_average_cost(penalty):
    best = planners.solve(model("LostSales-v0", penalty=penalty), average=True)
    assert LeadTime(2, penalty, slack=6).by_hand() == pytest.approx(best.start_value, abs=1.1e-6)


def test_the_best_base_stock_rule_with_no_bound_on_an_order():
    env = tabulate(LeadTime(2, slack=13))

    def cost(level):
        rule = planners.evaluate(env, lambda x: max(level - int(x.sum()), 0), average=True)
        return -rule.start_value

    assert cost(15) > cost(16) == pytest.approx(4.6386, abs=5e-5) and cost(17) > cost(16)


@pytest.mark.parametrize(("life", "value"), [(2, -1510.470057), (3, -1479.058898)])
def test_the_value_of_an_empty_shelf(life, value):
    best = planners.solve(model("Perishable-v0", life=life), gamma=0.99, tol=1e-8)
    assert best.start_value == pytest.approx(value, abs=5.1e-7)


@pytest.mark.parametrize(
    ("id", "keywords", "plain"),
    [
        ("CarRental-v0", {}, Rental()),
        ("LostSales-v0", {}, LeadTime(2)),
        ("LostSales-v0", {"lead_time": 1, "penalty": 39}, LeadTime(1, 39)),
        ("LostSales-v0", {"lead_time": 3, "penalty": 0.5}, LeadTime(3, 0.5)),
        *(("Perishable-v0", {"life": life}, Expiring(life)) for life in (1, 2, 3)),
    ],
)
def test_the_tables_are_those_of_a_plain_class(id, keywords, plain):
    ours, found = model(id, **keywords), tabulate(plain).unwrapped
    theirs, A = found.mdp, ours.n_actions
    states = np.array([ours.state_index(tuple(map(int, x))) for x in found.observations[:]])
    assert sorted(states) == list(range(ours.n_states)) and theirs.n_actions == A
    rows = (A * states[:, None] + np.arange(A)).ravel()
    assert abs(ours.transitions[rows][:, states] - theirs.transitions).max() < 1e-13
    assert np.abs(ours.r[states] - theirs.r).max() < 1e-11
    assert np.array_equal(ours.initial[states], theirs.initial) and ours.feasible.all()
    paid = [mdp.transitions * mdp.transition_rewards for mdp in (ours, theirs)]
    assert abs(paid[0][rows][:, states] - paid[1]).max() < 1e-11


@pytest.mark.parametrize(
    ("id", "keywords"),
    [("LostSales-v0", {"lead_time": n}) for n in (1, 2, 3)]
    + [("Perishable-v0", {"life": n}) for n in (1, 2, 3)],
)
def test_the_stages_multiply_out_to_the_table(id, keywords, monkeypatch):
    table = model(id, **keywords)
    monkeypatch.setattr(demand, "_MOST_LISTED", 0)
    staged = model(id, **keywords)
    assert stages_of(table) is None and stages_of(staged) is not None
    assert abs(table.transitions - staged.transitions).max() < 1e-14
    assert np.abs(table.r - staged.r).max() < 1e-12
    assert np.array_equal(table.initial, staged.initial)
    assert (table.state_names, table.action_names) == (staged.state_names, staged.action_names)


@pytest.mark.parametrize(
    ("id", "state", "masses", "cost"),
    [
        ("LostSales-v0", (2, 1), stats.poisson(5).pmf, lambda d: max(2 - d, 4 * (d - 2))),
        (
            "Perishable-v0",
            (1, 2),
            lambda d: stats.gamma.cdf(d + 0.5, 4) - stats.gamma.cdf(d - 0.5, 4),
            lambda d: 9 + ([15, 8, 1][d] if d < 3 else 5 * (d - 3)),
        ),
    ],
)
def test_a_step_pays_the_cost_of_its_own_demand(id, state, masses, cost):
    mdp, expected, found = model(id), Counter(), Counter()
    for count in range(50):
        expected[-cost(count)] += masses(count)
    (probabilities,), _, (rewards,), _ = mdp.successors([mdp.state_index(state)], [3])
    for probability, reward in zip(probabilities, rewards, strict=True):
        found[reward] += probability
    assert max(abs(found[reward] - expected[reward]) for reward in found | expected) < 1e-14


@pytest.mark.parametrize("penalty", [1e-9, 4, 1e15])
def test_no_penalty_makes_the_cut_tail_count(penalty):
    mdp = model("LostSales-v0", lead_time=1, penalty=penalty)
    stock, counts = np.arange(mdp.n_states)[:, None], np.arange(200)
    costs = np.maximum(stock - counts, penalty * (counts - stock))
    assert -mdp.r[:, 0] == pytest.approx(costs @ stats.poisson.pmf(counts, 5), rel=1e-12, abs=0)


def test_a_stock_beyond_any_demand_that_float64_can_weigh():
    mdp = model("LostSales-v0", lead_time=70, penalty=1e-3)
    assert mdp.n_states > 280 and mdp.r[-1, 0] == pytest.approx(5 - (mdp.n_states - 1))


def test_large_sizes_are_held_as_stages():
    for mdp in model("LostSales-v0", lead_time=5), model("Perishable-v0", life=4):
        assert stages_of(mdp).n_entries < 40 * mdp.n_states


@pytest.mark.parametrize(
    ("id", "keywords", "message"),
    [
        ("LostSales-v0", {"lead_time": 0}, "lead_time is 0"),
        ("LostSales-v0", {"penalty": 0}, "penalty is 0. Give a cost above 0"),
        ("LostSales-v0", {"penalty": 1e300}, "at most 1e15"),
        ("LostSales-v0", {"lead_time": 14}, "lead_time=14, penalty=4 needs about"),
        ("LostSales-v0", {"lead_time": 10**9, "penalty": 1e-9}, "GB of memory"),
        ("Perishable-v0", {"life": 0}, "life is 0"),
    ],
)
def test_refusals(id, keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(id, **keywords)


@pytest.mark.parametrize(
    ("id", "keywords", "names"),
    [
        ("CarRental-v0", {}, ("first lot", "second lot")),
        ("LostSales-v0", {"lead_time": 1}, ("on hand",)),
        ("LostSales-v0", {"lead_time": 3}, ("on hand", "due in 1", "due in 2")),
        ("Perishable-v0", {}, ("age 0", "age 1")),
    ],
)
def test_every_coordinate_has_a_name(id, keywords, names):
    assert layout_of(gym.make(id, **keywords).unwrapped).names == names


def test_the_default_sizes_do_not_load_numba():
    program = (
        "import sys, gymnasium as gym\n"
        "for id in 'CarRental', 'LostSales', 'Perishable':\n"
        "    env = gym.make(f'mdp_envs:{id}-v0', render_mode='ansi')\n"
        "    env.reset(), env.step(1), env.render()\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "plain",
    [
        inventories.SharedDelivery((1, 2, 1, 1, 2, 1)),
        inventories.Substitutes(2, (2, 1), (3, 2)),
        inventories.Substitutes(3, (2, 1), (2, 1)),
        Expiring(2),
        LeadTime(2),
    ],
    ids=lambda env: type(env).__name__,
)
def test_the_solvers_of_the_benchmark_agree_with_their_classes(plain):
    best = planners.solve(tabulate(plain), gamma=plain.GAMMA, average=plain.GAMMA is None, tol=1e-8)
    assert plain.by_hand() == pytest.approx(best.start_value, abs=1.01e-6)
