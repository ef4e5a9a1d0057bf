"""A search for stages finds the model that the search for a table does."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import mdp_envs
import planners
from mdp_envs import MDPWarning, TabulationError, tabulate
from mdp_envs.internal import memory
from mdp_envs.mdp.access import stages_of
from mdp_envs.tabulation import limits
from mdp_envs.tabulation.staged import assembly, laws, points, search
from mdp_envs.tabulation.staged import limits as staged_limits
from mdp_envs.tabulation.staged.index import RowIndex
from tests.mdp_envs.tabulation.test_programs import check
from tests.support.programs import written

# The other programs have an attribute that `reset` leaves as it is, which stages do not allow.
SEEDS = [seed for seed in [134, *range(290, 330)] if "self.seen" not in written(seed)]


@pytest.fixture
def in_stages(monkeypatch):
    """`tabulate`, for which every model is large and takes many chunks."""

    def staged(env, **keywords):
        with monkeypatch.context() as patch:
            count_as_large(patch)
            return tabulate(env, **keywords)

    return staged


def count_as_large(patch):
    patch.setattr(limits, "_MOST_TABLE_STATES", 0)
    patch.setattr(limits, "_CALLS_PER_PATH", 0)
    for module in (laws, points, search, assembly):
        patch.setattr(module, "CHUNK", 200)


class Perishables(gym.Env):
    """The orders only pass through, but for a fixed cost that is tested after the draws."""

    observation_space = spaces.Dict(
        {"a": spaces.MultiDiscrete([4, 4]), "b": spaces.Box(0, 1, (1,))}
    )
    action_space = spaces.Discrete(12)

    def observe(self):
        return {"a": np.array(self.a), "b": np.array([self.b / 3], np.float32)}

    def reset(self, *, seed=None, options=None):
        self.a, self.b = [0, int(self.np_random.integers(2))], 0
        return self.observe(), {}

    def step(self, action):
        order = np.unravel_index(action, (4, 3))
        asked = self.np_random.poisson(0.7)
        wanted = self.np_random.binomial(max(asked - self.b, 0), 0.5) + self.np_random.integers(3)
        sold = min(wanted, sum(self.a))
        reward = sold + min(asked, self.b) - 0.2 * sum(order)
        if order[0] > 0:
            reward -= 0.3
        self.a, self.b = [order[0], self.a[0] - max(sold - self.a[1], 0)], order[1]
        return self.observe(), float(reward), False, False, {}


class Branching(gym.Env):
    """A loop with two branches in each round has 64 paths."""

    observation_space, action_space = spaces.MultiDiscrete([4] * 3), spaces.MultiBinary(3)

    def reset(self, *, seed=None, options=None):
        self.stock = [3, 3, 3]
        return np.array(self.stock), {}

    def step(self, orders):
        cost = 0.0
        for k in range(3):
            if orders[k]:
                self.stock[k], cost = 3, cost + 2.5
            demand = self.np_random.integers(5)
            if demand > self.stock[k]:
                self.stock[k], cost = 0, cost + 4 * (demand - self.stock[k])
            else:
                self.stock[k] -= demand
        return np.array(self.stock), -cost, False, False, {}


class Battery(gym.Env):
    """It fails on an action that its masks forbid, and its price has noise."""

    observation_space, action_space = spaces.Tuple([spaces.Discrete(5)] * 2), spaces.Discrete(3)

    def action_masks(self):
        return np.array([0 <= self.charge + change <= 4 for change in (-1, 0, 1)])

    def reset(self, *, seed=None, options=None):
        self.charge, self.price = 0, 2
        return (self.charge, self.price), {}

    def step(self, action):
        self.charge += int(action) - 1
        assert 0 <= self.charge <= 4
        reward = (1 - action) * self.price + self.np_random.normal(0, 2)
        self.price = int(np.clip(self.price + self.np_random.integers(-1, 2), 0, 4))
        return (self.charge, self.price), float(reward), False, False, {}


class Season(gym.Env):
    """The day is shown and truncates. The last demand is shown too, and changes nothing."""

    observation_space, action_space = spaces.MultiDiscrete([4, 6, 3]), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.stock, self.day = 1, 0
        return np.array([1, 0, 0]), {}

    def step(self, order):
        demand = self.np_random.integers(3)
        sold = min(self.stock, demand)
        self.stock, self.day = min(self.stock - sold + 2 * order, 3), self.day + 1
        observation = np.array([self.stock, self.day, demand])
        return observation, float(sold - 0.7 * order), False, self.day >= 5, {}


class Walk(gym.Env):
    """Its observations are indices, and it can end on one from which it otherwise goes on."""

    observation_space, action_space = spaces.Discrete(7), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.place = 3.0  # a float at first, and an integer later
        return 3, {}

    def step(self, action):
        self.place = int(min(max(self.place + self.np_random.integers(-1, 2) + action, 0), 5))
        return self.place, self.place - action, self.np_random.random() < 0.1, False, {}


class Arrivals(gym.Env):
    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.urgent = 0
        return 0, {}

    def step(self, serve):
        self.urgent *= 1 - serve
        for _ in range(self.np_random.binomial(12, 0.1)):
            if self.np_random.integers(4) == 0:
                self.urgent = min(self.urgent + 1, 4)
        return self.urgent, -2.0 * serve - self.urgent, False, False, {}


def laws_by_observation(env):
    """For each state and action, the probability of each outcome with all that it shows."""
    mdp, key, found = env.unwrapped.mdp, env.unwrapped.observations.key, {}
    listed = mdp._list_outcomes(np.arange(mdp.n_states * mdp.n_actions))
    for k, (pair, target) in enumerate(zip(listed.pair, listed.target, strict=True)):
        state, action = divmod(pair, mdp.n_actions)
        if not mdp.terminal[state]:
            own = {"variance": 0, "truncated": False, "last_observed": -1}
            own |= {name: column[k] for name, column in listed.columns.items()}
            shown = key(target if own["last_observed"] < 0 else own["last_observed"])
            outcome = shown, mdp.terminal[target], own["truncated"], round(own["reward"], 9)
            name = key(state), action, mdp.feasible[state, action], *outcome, round(own["variance"])
            found[name] = found.get(name, 0) + listed.probability[k]
    return found | {key(state): mdp.initial[state] for state in np.flatnonzero(mdp.initial)}


@pytest.mark.parametrize("make", [Perishables, Branching, Battery, Season, Walk, Arrivals])
def test_stages_have_the_outcomes_of_the_table(in_stages, make, tmp_path):
    table, staged = tabulate(make()), in_stages(make())
    assert stages_of(table.unwrapped.mdp) is None and stages_of(staged.unwrapped.mdp)
    assert laws_by_observation(staged) == pytest.approx(
        laws_by_observation(table), rel=1e-12, abs=0
    )
    assert staged.unwrapped.fully_observed
    assert staged.unwrapped.mdp.n_states == table.unwrapped.mdp.n_states
    assert getattr(staged, "_max_episode_steps", None) == (5 if make is Season else None)
    mdp_envs.save(staged.unwrapped.mdp, tmp_path / "stages.npz")  # whose reader checks every law
    loaded = planners.solve(mdp_envs.load(tmp_path / "stages.npz"), gamma=0.9)
    assert loaded.start_value == pytest.approx(planners.solve(table, gamma=0.9).start_value)


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::DeprecationWarning", "ignore::SyntaxWarning"
)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program_has_the_stages_of_plain_enumeration(monkeypatch, seed):
    count_as_large(monkeypatch)
    assert stages_of(check(seed))


def test_orders_that_only_pass_through_are_columns(in_stages):
    (block,) = stages_of(in_stages(Perishables()).unwrapped.mdp).blocks
    assert block.width == 12


def test_an_axis_that_is_mostly_empty_is_given_up(in_stages, monkeypatch):
    monkeypatch.setattr(staged_limits, "_MOST_SPARSE_CELLS", 0)
    monkeypatch.setattr(staged_limits, "_LEAST_DENSITY", 2)
    monkeypatch.setattr(staged_limits, "_EVERY", 0)
    staged = in_stages(Perishables())
    assert [block.width for block in stages_of(staged.unwrapped.mdp).blocks] == [1]
    assert laws_by_observation(staged) == pytest.approx(
        laws_by_observation(tabulate(Perishables()))
    )


def test_an_observation_with_no_effect_adds_no_rows(in_stages):
    stages = stages_of(in_stages(Season()).unwrapped.mdp)
    assert len(stages.cell) <= 4 * 5 < (stages.row >= 0).sum()


def test_the_actions_masks_are_shown(in_stages):
    env = in_stages(Battery())
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [0, 1, 1]
    assert env.step(2)[4]["action_mask"].tolist() == [1, 1, 1]


def test_states_that_differ_in_a_rare_outcome_alone_stay_apart(in_stages):
    class Cursed(Walk):
        def reset(self, *, seed=None, options=None):
            self.cursed = self.np_random.integers(2)
            return super().reset()

        def step(self, action):
            struck = self.np_random.random() < 1e-12
            return self.place, -1e9 * self.cursed * struck, False, False, {}

    env = in_stages(Cursed())
    assert not env.unwrapped.fully_observed
    assert sorted(env.unwrapped.r[:, 0]) == pytest.approx([-1e-3, 0])


def test_a_hidden_clock_that_truncates_is_reported(in_stages):
    class Hidden(Season):
        def step(self, order):
            observation, reward, *rest = super().step(order)
            return observation * [1, 0, 1], reward * self.day, *rest

    with pytest.warns(MDPWarning, match="episodes end after 5 steps"):
        in_stages(Hidden())


def test_the_confirmation_finds_a_stage_that_is_wrong(in_stages, monkeypatch):
    draws = laws.LawTable.draws

    def damaged(table):
        table.reward.values[:] += 1e-6
        return draws(table)

    monkeypatch.setattr(laws.LawTable, "draws", damaged)
    with pytest.raises(TabulationError, match="an outcome that the arrays did not find"):
        in_stages(Walk())


def test_a_loop_that_comes_back_is_left_to_the_table(in_stages):
    class Redrawing(Walk):
        def step(self, action):
            while (place := int(self.np_random.integers(6))) == self.place:
                pass
            self.place = place
            return place, float(place), False, False, {}

    mdp = in_stages(Redrawing()).unwrapped.mdp
    assert stages_of(mdp) is None and mdp.P[3, 0, :6] == pytest.approx([0.2, 0.2, 0.2, 0, 0.2, 0.2])


def test_an_error_of_the_users_code_comes_out(in_stages):
    class Faulty(Season):
        def step(self, order):
            if self.day == 3:
                raise KeyError("the third day")
            return super().step(order)

    with pytest.raises(KeyError, match="the third day"):
        in_stages(Faulty())


def test_a_model_that_will_not_fit_is_refused_before_its_pairs_are_allocated(monkeypatch):
    class Wide(gym.Env):
        observation_space, action_space = spaces.MultiDiscrete([20] * 4), spaces.Discrete(1000)

        def reset(self, *, seed=None, options=None):
            self.levels = np.zeros(4, int)
            return self.levels.copy(), {}

        def step(self, action):
            self.levels = (self.levels + self.np_random.integers(20, size=4)) % 20
            return self.levels.copy(), float(action), False, False, {}

    sizes, resize = [], search.Calls.resize
    monkeypatch.setattr(search.Calls, "resize", lambda x, n: (sizes.append(n), resize(x, n)))
    monkeypatch.setattr(memory, "_memory_limit", lambda: 2 * 10**9)
    with pytest.raises(TabulationError, match=r"160,000 states, from levels.*stages.*5\.\d+ GB"):
        tabulate(Wide())
    assert sizes == [1000]


def test_the_limit_on_states_holds(in_stages):
    with pytest.raises(TabulationError, match=r"more than 30 states.*max_states=300"):
        in_stages(Branching(), max_states=30)


@pytest.mark.parametrize("spread", [5, 10**12])
def test_an_index_numbers_rows_as_a_dict_does(spread):
    rng, index, known = np.random.default_rng(0), RowIndex([False] * 3), {}
    for batch in range(1, 7):
        rows = rng.integers(-batch, 3 * batch, size=(3, 5000)) * (spread // 5)
        before = len(known)
        expected = [known.setdefault(row, len(known)) for row in zip(*rows.tolist(), strict=True)]
        numbers, firsts = index.number(list(rows), 5000)
        assert numbers.tolist() == expected
        assert firsts.tolist() == [expected.index(number) for number in range(before, len(known))]
        if batch % 2 == 0:
            index.cut(before)
            known = {row: number for row, number in known.items() if number < before}
    assert [index.find(np.array(row)) for row in known] == list(known.values())
    assert index.find(np.array([-77, 0, 0])) is None
