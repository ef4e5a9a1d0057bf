"""Saves what a release stores about tabulated environments, with the figures that it gives.

``python -m tests.released.tabulated.save FOLDER`` saves all the samples in ``FOLDER``. With a
second argument, ``experiment``, it saves only the experiment's folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import mdp_envs
import planners
from planners.cli import main
from tests.released.tabulated import classes

NAMES = ("Tiger", "Shop", "Picture")
OBJECTIVES = {"discounted": ("gamma", 0.9), "horizon": ("horizon", 7)}


def model_of(name):
    return f"{classes.__name__}:{name}"


def experiment(out, seeds=1, **envs):
    envs = {
        "class": classes.limited,
        "table": mdp_envs.tabulate(classes.Tiger()),
        **envs,
    }
    agents = {"A2C": ("A2C", {"policy_kwargs": {"net_arch": [4]}})}
    keywords = {"steps": 20, "evaluations": 1, "gamma": 0.9, "deterministic": False}
    return planners.run_experiment(agents, envs, seeds=seeds, out=out, **keywords)


def played(env):
    """The distinct steps of a long run, which do not depend on the order of the states."""
    seen, steps = env.reset(seed=0)[0], set()
    for action in np.random.default_rng(0).integers(3, size=2000).tolist():
        after, reward, *_ = env.step(action)
        steps.add((int(seen), action, int(after), round(float(reward), 9)))
        seen = after
    return sorted(map(list, steps))


def save(folder):
    things, figures = {}, {}
    for name in NAMES:
        env = getattr(classes, name)()
        mdp = mdp_envs.from_env(env)
        arbitrary = np.random.default_rng(0).dirichlet(np.ones(mdp.n_actions), mdp.n_states)
        things[f"{name}-comparison"] = planners.compare(env, arbitrary, gamma=0.9)
        things[f"{name}-evaluation"] = planners.evaluate(env, arbitrary, gamma=0.9)
        figures[f"{name}-evaluation"] = things[f"{name}-comparison"].value
        for kind, (keyword, number) in OBJECTIVES.items():
            best = things[f"{name}-{kind}"] = planners.solve(env, **{keyword: number})
            figures[f"{name}-{kind}"] = best.start_value
            out = folder / f"{name}-{kind}.csv"
            main(["solve", model_of(name), f"--{keyword}", str(number), "--out", str(out)])
    things["env"] = mdp_envs.tabulate(classes.Tiger())
    figures["env"] = played(mdp_envs.tabulate(classes.Tiger()))
    try:
        mdp_envs.tabulate(classes.Drift())
    except mdp_envs.TabulationError as error:
        error.args = (str(error).replace(f"{Path(__file__).parent}/", ""),)
        things["error"], figures["error"] = error, str(error)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    (folder / "figures.json").write_text(json.dumps(figures) + "\n")


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir(parents=True, exist_ok=True)
    if sys.argv[2:] != ["experiment"]:
        save(target)
    experiment(target / "experiment")
    for model in target.glob("experiment/runs/*.zip"):  # they describe the machine
        model.unlink()
