"""State is found wherever it is kept, and what is not state is dropped."""

import enum
import itertools
import threading
import time
from collections import Counter, defaultdict, deque, namedtuple
from dataclasses import dataclass, field, replace
from fractions import Fraction
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from mdp_envs import TabulationError, tabulate
from tests.support.coded import Coded, by_observation, optimum, time_limit, walk, walk_value

Cell = enum.Enum("Cell", "A B C D E")
Pair = namedtuple("Pair", "x steps")
POSITION, TABLE = 0, {"x": [0]}


@dataclass
class Robot:
    x: int = 0
    trail: list = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Frozen:
    x: int = 0


class Slotted:
    __slots__ = ("x",)


class Shared:
    x = 0


def put_global(env, x):
    global POSITION
    POSITION = x


def closure():
    x = 0

    def put(env, new):
        nonlocal x
        x = new

    return put, lambda env: x


def refill(collection, items):
    collection.clear()
    collection.update(items) if hasattr(collection, "update") else collection.extend(items)


def setter(make):
    return lambda env, x: setattr(env, "s", make(x))


def in_default(env, x=None, kept=[0]):  # noqa: B006
    kept[0] = kept[0] if x is None else x
    return kept[0]


def through_view(env, x):
    if x == 0:
        env.whole = np.zeros(3, int)
        env.part = env.whole[1:]
    env.part[0] = x


def through_alias(env, x):
    if x == 0:
        env.one = env.other = [0]
    env.one[0] = x


def on_pegs(env, x):
    while len(env.s[1]) != x:
        source = len(env.s[1]) > x
        env.s[not source].insert(len(env.s[0]) * source, env.s[source].pop(source - 1))


# For each place: the first value of `env.s`, how to store the position, and how to read it.
PLACES = {
    "list": (lambda: [0], lambda e, x: e.s.__setitem__(0, x), lambda e: e.s[0]),
    "array": (lambda: np.zeros(2, np.int8), lambda e, x: e.s.fill(x), lambda e: int(e.s[1])),
    "large array": (
        lambda: np.zeros(9999),
        lambda e, x: e.s.put(5000, x),
        lambda e: int(e.s[5000]),
    ),
    "large table": (
        lambda: [[0] for _ in range(300)],
        lambda e, x: refill(e.s[299], [x]),
        lambda e: e.s[299][0],
    ),
    "set": (set, lambda e, x: refill(e.s, range(x)), lambda e: len(e.s)),
    "deque": (lambda: deque(maxlen=1), lambda e, x: e.s.append(x), lambda e: e.s[-1]),
    "counter": (Counter, lambda e, x: refill(e.s, "a" * x), lambda e: e.s["a"]),
    "bytes": (lambda: bytearray(1), lambda e, x: refill(e.s, [x]), lambda e: e.s[0]),
    "pegs": (lambda: [[1, 2, 3, 4], []], on_pegs, lambda e: len(e.s[1])),
    "enum": (int, setter(lambda x: Cell(x + 1)), lambda e: e.s.value - 1),
    "text": (int, setter(lambda x: "x" * x), lambda e: e.s.count("x")),
    "fraction": (int, setter(lambda x: Fraction(x, 3)), lambda e: int(3 * e.s)),
    "none": (
        int,
        setter(lambda x: [None] * x + [1]),
        lambda e: next(k for k in range(5) if e.s[k] is not None),
    ),
    "helper": (Robot, lambda e, x: setattr(e.s, "x", x), lambda e: e.s.x),
    "new helper": (int, setter(Robot), lambda e: e.s.x),
    "frozen": (Frozen, lambda e, x: setattr(e, "s", replace(e.s, x=x)), lambda e: e.s.x),
    "set of objects": (
        int,
        setter(lambda x: {Frozen(x), Frozen(-1)}),
        lambda e: max(f.x for f in e.s),
    ),
    "slots": (Slotted, lambda e, x: setattr(e.s, "x", x), lambda e: e.s.x),
    "namespace": (int, setter(lambda x: SimpleNamespace(x=x)), lambda e: e.s.x),
    "new closure": (int, setter(lambda x: lambda: x), lambda e: e.s()),
    "class": (int, lambda e, x: setattr(Shared, "x", x), lambda e: Shared.x),
    "global": (int, put_global, lambda e: POSITION),
    "global table": (int, lambda e, x: refill(TABLE["x"], [x]), lambda e: TABLE["x"][0]),
    "closure": (int, *closure()),
    "default": (int, in_default, in_default),
    "view": (int, through_view, lambda e: int(e.whole[1])),
    "alias": (int, through_alias, lambda e: e.other[0]),
}


@pytest.mark.parametrize("name", PLACES)
def test_state_is_found_wherever_it_is_kept(name):
    first, put, get = PLACES[name]

    def move(env, action):
        here = SimpleNamespace(x=get(env), np_random=env.np_random)
        outcome = walk(here, action)
        put(env, here.x)
        return outcome

    found = tabulate(Coded(move, lambda env: put(env, 0), 5, s=first()))
    assert found.unwrapped.mdp.n_states == 5
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))
    assert (POSITION, TABLE, Shared.x) == (0, {"x": [0]}, 0)


class Recording(gym.Env, gym.utils.EzPickle):
    """The walk, with every kind of record, and things that cannot be copied."""

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.observation_space, self.action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)
        self.lock, self.unused = threading.Lock(), (k for k in range(3))
        self.episodes, self.history, self.visits, self.best = 0, [], np.zeros(5), -1.0
        self.by_action = defaultdict(int)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episodes += 1
        self.x, self.total, self.text, self.began = 0, 0.0, "", time.time()
        self.robot, self.stats, self.pair = Robot(), {"x": 0, "moves": 0}, Pair(0, 0)
        return 0, {}

    def step(self, action):
        with self.lock:
            self.x = self.stats["x"]
            x, reward, ended = walk(self, action)
        self.stats["x"], self.last_action, self.text = x, action, self.text + "LR"[action]
        self.stats["moves"] += 1
        self.total += reward + self.np_random.normal()
        self.best = max(self.best, self.total)
        self.history.append((x, action, ended))
        self.robot.trail.append(x)
        self.pair = Pair(x, self.pair.steps + 1)
        self.visits[x] += 1
        self.by_action[action] += 1
        print(f"step {self.pair.steps}: total {self.total:.2f}")
        info = {"n": len(self.history), "total": float(self.total), "t": time.time() - self.began}
        return (
            x,
            reward,
            ended,
            False,
            {**info, "mean": np.mean(self.visits), "sum": sum(self.visits)},
        )


def test_variables_that_reach_no_outcome_are_dead(capsys):
    env = Recording()
    found = tabulate(env)
    assert (found.unwrapped.mdp.n_states, time_limit(found)) == (5, None)
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))
    assert (env.episodes, env.history, env.visits.sum(), env.by_action) == (0, [], 0, {})
    assert not hasattr(env, "x")
    assert capsys.readouterr().out == ""


def counting(truncated=lambda env: False, reward=lambda env, r: r, ended=lambda env: False):
    def start(env):
        env.t, env.left, env.limit = 0, 30, 30

    def move(env, action):
        env.t, env.left = env.t + 1, env.left - 1
        x, r, end = walk(env, action)
        return x, reward(env, r), end or ended(env), truncated(env)

    return Coded(move, start, 5)


@pytest.mark.parametrize(
    ("truncated", "limit"),
    [
        (lambda env: env.t >= 10**6, 10**6),
        (lambda env: env.t > env.limit, 31),
        (lambda env: bool(env.t == 7), 7),
        (lambda env: not env.left, 30),
        (lambda env: int(env.t) >= 8 and env.x != 4, 8),
        (lambda env: env.t / 20 >= 1, 20),
        (lambda env: np.array([env.t])[0] >= 9, 9),
    ],
)
def test_a_counter_that_only_truncates_is_the_time_limit(truncated, limit):
    found = tabulate(counting(truncated))
    assert (found.unwrapped.mdp.n_states, time_limit(found)) == (5, limit)
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))


def test_the_least_of_several_limits_holds():
    limited = gym.wrappers.TimeLimit
    inner = gym.wrappers.TransformReward(limited(counting(lambda env: env.t >= 50), 20), abs)
    assert time_limit(tabulate(limited(inner, 40))) == 20
    assert time_limit(tabulate(limited(inner, 10))) == 10


def timed_value(reward, steps):
    """Backward induction on the walk, where arriving at step t pays ``reward(t)``."""
    values = [0.0] * 4
    for t in range(steps, 0, -1):
        moves = [(values[max(x - 1, 0)], [*values, reward(t)][x + 1]) for x in range(4)]
        values = [0.75 * max(pair) + 0.25 * min(pair) for pair in moves]
    return values[0]


def test_a_counter_in_the_reward_is_state():
    found = tabulate(counting(lambda env: env.t >= 12, lambda env, r: r * (1 - env.t / 20)))
    assert (time_limit(found), found.unwrapped.fully_observed) == (12, False)
    assert optimum(found, gamma=1) == pytest.approx(timed_value(lambda t: 1 - t / 20, 12))


def test_a_counter_that_terminates_is_state():
    found = tabulate(counting(ended=lambda env: env.t >= 9))
    assert optimum(found, gamma=1) == pytest.approx(timed_value(lambda t: 1, 9))


def test_a_late_bonus_is_found():
    env = counting(lambda env: env.t >= 60, lambda env, r: 100 * r if env.t == 59 else r)
    assert optimum(tabulate(env), gamma=1) == pytest.approx(
        timed_value(lambda t: 1 + 99 * (t == 59), 60)
    )


def test_a_model_that_is_finite_only_by_its_time_limit_says_so():
    def move(env, action):
        env.x += 1 if env.np_random.random() < 0.5 else -1
        return 0, float(env.x > 0)

    env = gym.wrappers.TimeLimit(Coded(move, n=1, actions=1), 3)
    with pytest.warns(UserWarning, match="only up to its time limit, as x keeps"):
        found = tabulate(env, max_states=300)
    assert optimum(found, gamma=1) == pytest.approx(1 / 2 + 1 / 4 + 1 / 2)


def test_states_beyond_the_time_limit_count_under_a_discount():
    found = tabulate(gym.wrappers.TimeLimit(Coded(walk, n=5), 2))
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))


def with_history(use):
    def move(env, action):
        env.history.append(action)
        outcome = walk(env, action)
        return outcome[0], outcome[1] + use(list(env.history)), outcome[2]

    return Coded(move, lambda env: setattr(env, "history", []), 5)


def test_a_record_that_cannot_be_proven_dead_is_named_and_can_be_ignored():
    with pytest.raises(
        TabulationError, match=r"history of Coded keeps growing.*ignore=\['history'\]"
    ):
        tabulate(with_history(lambda history: 0))
    found = tabulate(with_history(lambda history: 0), ignore=["history"])
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))


def test_within_a_time_limit_the_search_itself_proves_a_variable_dead():
    found = tabulate(gym.wrappers.TimeLimit(with_history(lambda history: 0), 6), max_states=2000)
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))


@pytest.mark.parametrize(
    ("env", "name"),
    [
        (Coded(walk, n=5), "x"),
        (counting(reward=lambda env, r: r * (env.t < 5000)), "t"),
        (with_history(lambda history: sum(history[-3:]) == 3), "history"),
        (with_history(lambda history: len(history) > 20), "history"),
    ],
)
def test_ignoring_what_matters_is_an_error(env, name):
    with pytest.raises(TabulationError, match=rf"ignore=\['{name}'\] leaves out part of the state"):
        tabulate(env, ignore=[name])


def test_a_misspelt_name_to_ignore_is_an_error():
    with pytest.raises(TabulationError, match=r"names no attribute.*Did you mean 'history'"):
        tabulate(Recording(), ignore="histroy")


def test_a_cache_can_be_ignored():
    def move(env, action):
        if (env.x, action) not in env.cache:
            env.cache[env.x, action] = action
        return walk(env, env.cache[env.x, action])

    found = tabulate(Coded(move, n=5, cache={}), ignore=["cache"])
    assert optimum(found, gamma=0.9) == pytest.approx(walk_value(0.9))


@pytest.mark.parametrize("keep", [list, iter])
def test_a_shuffled_deck_is_hidden_state(keep):
    def start(env):
        deck = [0, 0, 1]
        env.np_random.shuffle(deck)
        env.deck = keep(deck)

    def move(env, guess):
        env.x += 1
        card = env.deck.pop() if keep is list else next(env.deck)
        return env.x, float(guess == card), env.x == 3

    found = tabulate(Coded(move, start, 4))
    assert not found.unwrapped.fully_observed
    assert optimum(found, gamma=1) == pytest.approx(3)


def test_hidden_attributes_that_change_nothing_leave_the_state_observed():
    def start(env):
        env.colour = Cell(env.np_random.integers(1, 4))

    found = tabulate(Coded(walk, start, 5)).unwrapped
    assert (found.fully_observed, found.mdp.n_states) == (True, 5)


def test_a_parameter_drawn_once_is_that_of_the_instance():
    slip = np.random.default_rng(3).random()
    env = Coded(lambda env, a: int(env.np_random.random() < env.slip), n=2, slip=slip)
    assert tabulate(env).unwrapped.P[0, 0, 1] == pytest.approx(slip)


def test_a_parameter_drawn_at_the_first_reset_needs_that_reset():
    def start(env):
        env.x = env.home = int(env.np_random.integers(5)) if env.home is None else env.home

    env = Coded(lambda env, a: env.x, start, 5, home=None)
    with pytest.raises(TabulationError, match="depends on the episodes before it"):
        tabulate(env)
    home, _ = env.reset(seed=1)
    assert by_observation(tabulate(env)) == {home: 1}


@pytest.mark.parametrize("level", [lambda env: env.episodes > 1000, lambda env: next(env.turns)])
def test_an_episode_that_depends_on_earlier_ones_is_refused(level):
    def start(env):
        env.episodes += 1
        env.x = 1 if level(env) else 0

    env = Coded(walk, start, 5, episodes=0, turns=itertools.chain([0, 0], [1] * 9))
    with pytest.raises(
        TabulationError, match=r"episodes before it, through .*(episodes|turns)|iterator"
    ):
        tabulate(env)
