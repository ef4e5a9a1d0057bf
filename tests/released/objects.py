"""The public objects of which samples are saved, and what a user would read from each.

``python -m tests.released.objects NAME`` saves the samples of a new release in ``samples/NAME``.
"""

import hashlib
import json
import pickle
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import mdp_envs
import planners
from mdp_envs.registry import ENTRIES
from tests.released.interface import MODULES, interface
from tests.released.tabulated import classes

SAMPLES = Path(__file__).parent / "samples"
PICTURED = "RiverSwim-v0", "Queue-v0", "MachineReplacement-v0", "StockTrading-v0", "Forest-v0"
AGENT = [0] * 17 + [1] * 4


def small_model():
    P = [[[0.5, 0.5, 0], [0, 0.25, 0.75]], [[0.8, 0.2, 0], [0, 0, 0]], [[0, 0, 1], [0, 0, 1]]]
    return mdp_envs.MDP(
        P,
        np.arange(18.0).reshape(3, 2, 3),
        initial=0,
        terminal=[2],
        feasible=[[1, 1], [1, 0], [1, 1]],
        state_names=["new", "worn", "sold"],
        action_names=["keep", "sell"],
    )


def with_added_end():
    return mdp_envs.from_env([[[(0.5, 0, 1.0, True), (0.5, 0, 2.0, False)]]], initial=0)


def in_mid_episode(env, action=1):
    env.reset(seed=3)
    for _ in range(4):
        env.step(action)
    return env


def printed(thing):
    """``thing``, with all that printing it has cached."""
    repr(thing)
    return thing


def fitted(problem="Queue-v0", **keywords):
    features = planners.features.polynomial(2)
    return planners.approximate_policy_iteration(
        problem, gamma=0.9, features=features, iterations=2, **keywords
    )


def experiment():
    with tempfile.TemporaryDirectory() as folder:
        return planners.run_experiment(
            ["A2C"], ["StockMarket-v0"], seeds=2, steps=10, evaluations=1, out=folder
        )


def network(name):
    return planners.sb3.make_agent(name, "RiverSwim-v0", seed=0)


def raised():
    try:
        planners.value_iteration("Queue-v0", gamma=0.99, max_iterations=2)
    except planners.ConvergenceError as error:
        return error


def improved(name="Queue-v0", incumbent=None, **keywords):
    env = gym.make(name, **keywords)
    agent = np.full((env.unwrapped.mdp.n_states, env.action_space.n), 1 / env.action_space.n)
    log = planners.record_log(env, agent, episodes=30, seed=0)
    return planners.improve_from_log(log, gamma=0.9, incumbent=incumbent)


def improved_with_names():
    rng = np.random.default_rng(0)
    states, actions = rng.choice(["new", "worn"], 400), rng.choice(["keep", "sell"], 400)
    rewards = (states == "worn") * (actions == "sell") + rng.random(400)
    log = {"state": states, "action": actions, "reward": rewards}
    return planners.improve_from_log(log, gamma=0.9, incumbent=classes.either)


def curve():
    found = planners.LearningCurve("Queue-v0", gamma=0.9)
    found.record(0, AGENT)
    return found


def public_callables():
    things = [getattr(module, name) for module in MODULES for name in module.__all__]
    return [thing for thing in things if callable(thing)]


def slippery_cliff():
    return mdp_envs.from_env(gym.make("CliffWalking-v1", is_slippery=True))


def episodes():
    """A digest of what a seed gives on each id, in a single and in a vector environment."""
    found = {}
    for name in ENTRIES:
        env, many = gym.make(name), gym.make_vec(name, 3)
        actions = np.random.default_rng(0).integers(env.action_space.n, size=(300, 3))
        steps = [env.reset(seed=1)[0], many.reset(seed=1)[0]]
        for row in actions:
            step = env.step(row[0])[:4]
            steps += [step, env.reset()[0] if any(step[2:]) else None, many.step(row)[:4]]
        rounded = [round(x, 9) + 0.0 if isinstance(x, float) else x for x in flat(steps)]
        found[name] = hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]
    return found


def read_model(mdp):
    names = [*map(str, mdp.state_names or ()), *map(str, mdp.action_names or ())]
    values = planners.evaluate(mdp, [0] * (mdp.n_states - (not names)), gamma=0.9).values
    steps = mdp.successors([0], [0])
    return [mdp.P, mdp.r, mdp.initial, mdp.terminal, mdp.feasible, names, values, steps]


def read_env(env):
    return [env.step(1)[:4] for _ in range(6)]


def read_result(result):
    actions = result.predict(np.array([0, 1]), deterministic=True)[0]
    q = np.nan_to_num(result.q, neginf=-1)
    history = [each.values for each in result.history]
    return [result.values, result.policy, q, actions, history, str(result.objective)]


def read_comparison(result):
    mistakes = [(each.state, each.action, each.loss) for each in result.mistakes]
    figures = result.value, result.gap, result.score, result.agreement, result.episode_return
    return [figures, mistakes, result.q_error, result.critic_error, result.time_limit]


def read_policy(policy):
    return [np.asarray(policy), policy(3), policy.q(3)]


def read_fit(result):
    return [result.weights, result.start_value, len(result.history), read_policy(result.policy)]


def read_improvement(result):
    changes = [(str(each.state), str(each.action), each.gain) for each in result.changes]
    return [result.policy, changes, result.gain, result.gain_interval, result.model.r, repr(result)]


def read_rendered(envs):
    return [[env.step(1)[:4], env.render()] for env in envs]


# Each name has the way to make the object, and the way to read it.
OBJECTS = {
    "mdp": (small_model, read_model),
    "mdp-added-end": (with_added_end, read_model),
    "env": (lambda: in_mid_episode(gym.make("Queue-v0")), read_env),
    "env-rendered": (
        lambda: in_mid_episode(gym.make("RiverSwimOsband-v0", render_mode="ansi")),
        lambda env: [env.render(), read_env(env)],
    ),
    "vector-env": (
        lambda: in_mid_episode(gym.make_vec("Queue-v0", 2), [0, 1]),
        lambda env: [env.step([1, 0])[:4] for _ in range(6)],
    ),
    "regret-tracker": (
        lambda: in_mid_episode(planners.RegretTracker(gym.make("Queue-v0"), gamma=0.99)),
        lambda env: [env.step(1)[4]["cumulative_regret"] for _ in range(6)],
    ),
    "simulator": (
        lambda: mdp_envs.QueueNetworkSimulator(capacity=2),
        lambda simulator: simulator.step(np.ones((1, 4), int), np.array([1]), np.array([0.2])),
    ),
    "solution": (lambda: planners.solve("Queue-v0", gamma=0.99), read_result),
    "solution-total": (lambda: planners.solve("FrozenLake-v1", gamma=1), read_result),
    "solution-horizon": (lambda: planners.solve(small_model(), horizon=3), read_result),
    "solution-average": (
        lambda: planners.policy_iteration("Forest-v0", average=True, record=True),
        read_result,
    ),
    "evaluation": (lambda: planners.evaluate("Queue-v0", AGENT, gamma=0.9), read_result),
    "error": (raised, lambda error: read_result(error.solution)),
    "hardness": (
        lambda: printed(planners.hardness("RiverSwimOsband-v0")),
        lambda found: [found.diameter, found.bias_span, found.min_gap, found.communication],
    ),
    "comparison": (lambda: planners.compare("Queue-v0", AGENT, gamma=0.99), read_comparison),
    "comparison-printed": (
        lambda: printed(planners.compare("Queue-v0", AGENT, gamma=0.99)),
        read_comparison,
    ),
    "comparison-ppo": (lambda: planners.compare("RiverSwim-v0", network("PPO")), read_comparison),
    "comparison-dqn": (lambda: planners.compare("RiverSwim-v0", network("DQN")), read_comparison),
    "checkpoint": (lambda: planners.sb3.Checkpoint(1, 2.0, 3.0, 0.5, None), list),
    "fitted-exactly": (fitted, read_fit),
    "fitted-on-rollouts": (lambda: fitted(rollouts=50, initial_policy=AGENT), read_fit),
    "fitted-on-simulator": (
        lambda: fitted(mdp_envs.QueueNetworkSimulator(capacity=2), rollouts=30).policy,
        lambda policy: [policy.weights, policy.q(np.ones(4, int))],
    ),
    "rollout-policy": (
        lambda: planners.RolloutPolicy("Queue-v0", AGENT, gamma=0.8, rollouts=8),
        read_policy,
    ),
    "features": (
        lambda: planners.features.one_hot(),
        lambda features: (
            planners.approximate_policy_iteration("Forest-v0", gamma=0.9, features=features).weights
        ),
    ),
    "experiment": (experiment, lambda found: [found.curves, found.summary, found.failures]),
    "callables": (public_callables, lambda things: [thing.__name__ for thing in things]),
    "envs": (
        lambda: [in_mid_episode(gym.make(name, render_mode="ansi")) for name in PICTURED],
        read_rendered,
    ),
    "env-coordinates": (
        lambda: in_mid_episode(gym.make("Queue-v0", observation="coordinates")),
        read_env,
    ),
    "env-one-hot": (lambda: in_mid_episode(gym.make("Queue-v0", observation="one-hot")), read_env),
    "mdp-cliff": (
        slippery_cliff,
        lambda mdp: [mdp.r, mdp.transition_rewards.data, mdp.step([36], [0], [0.9])],
    ),
    "tabulated": (
        lambda: in_mid_episode(mdp_envs.tabulate(classes.Shop()), 2),
        lambda env: [env.step(step % 3)[:4] for step in range(40)],
    ),
    "tabulated-outcomes": (
        lambda: mdp_envs.tabulate(classes.Fair()),
        lambda env: [
            [env.reset(seed=seed)[0], env.step(0)[:4], env.step(1)[:4]] for seed in range(30)
        ],
    ),
    "tabulated-solution": (
        lambda: planners.solve(classes.limited(), gamma=0.9),
        lambda best: [
            best.values,
            planners.evaluate(classes.limited(), best, gamma=0.9).start_value,
        ],
    ),
    "comparison-horizon": (
        lambda: printed(planners.compare("Queue-v0", AGENT, horizon=5)),
        read_comparison,
    ),
    "comparison-average": (
        lambda: printed(planners.compare("Queue-v0", AGENT, average=True)),
        read_comparison,
    ),
    "comparison-total": (
        lambda: printed(planners.compare("FrozenLake-v1", [1] * 16, gamma=1)),
        read_comparison,
    ),
    "scores": (
        lambda: [
            planners.Greedy(np.eye(3, 2), epsilon=0.1),
            planners.Softmax(np.eye(3, 2), temperature=0.5),
        ],
        lambda agents: [planners.evaluate("Forest-v0", x, gamma=0.9).values for x in agents],
    ),
    "learning-curve": (curve, lambda found: read_comparison(found.record(1, [1] * 21))),
    "improvement": (
        improved,
        lambda found: [read_improvement(found), planners.compare("Queue-v0", found, gamma=0.9).gap],
    ),
    "improvement-of-array": (
        lambda: improved("Forest-v0", np.full((3, 2), 0.5)),
        lambda found: [read_improvement(found), found.predict(1, deterministic=True)[0]],
    ),
    "improvement-with-names": (
        improved_with_names,
        lambda found: [
            read_improvement(found),
            [list(found.action_probabilities(state).items()) for state in ("worn", "lost")],
        ],
    ),
}


def flat(reading):
    """A reading as one list of numbers, text and None."""
    if isinstance(reading, np.ndarray | np.generic):
        reading = reading.tolist()
    if isinstance(reading, list | tuple):
        return [leaf for part in reading for leaf in flat(part)]
    return [reading]


def save(folder):
    folder.mkdir(parents=True)
    readings = {}
    for name, (make, read) in OBJECTS.items():
        saved = pickle.dumps(make(), protocol=4)
        (folder / f"{name}.pickle").write_bytes(saved)
        readings[name] = flat(read(pickle.loads(saved)))
    for name, data in (
        ("readings", readings),
        ("interface", interface()),
        ("episodes", episodes()),
    ):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    save(SAMPLES / sys.argv[1])
