"""Settings with which PPO and DQN learn the core environments."""

from functools import partial
from operator import mul
from typing import Any

from planners.sb3.making import find_algorithm

# Chosen with seed 0 on RiverSwim-v0, Queue-v0, MachineReplacement-v0 and StockMarket-v0, for the
# index as observation, gamma 0.99 and 122,880 steps. A learning rate is called with the share of
# training that remains, so these fall linearly to 0.
_TUNED: dict[str, dict[str, object]] = {
    "PPO": {
        "n_envs": 32,
        "vec_normalize": "rewards",
        "n_steps": 128,
        "batch_size": 1024,
        "n_epochs": 5,
        "ent_coef": 0.01,
        "learning_rate": partial(mul, 3e-3),
    },
    "DQN": {
        "n_envs": 16,
        "reward_scale": 0.01,
        "batch_size": 256,
        "buffer_size": 130_000,
        "learning_starts": 2000,
        "target_update_interval": 500,
        "exploration_fraction": 0.5,
        "exploration_final_eps": 0.2,
        "learning_rate": partial(mul, 2e-3),
    },
}


def tuned_settings(algorithm: str | type) -> dict[str, Any]:
    """Keywords for `make_agent` and `run_experiment` that learn the four core environments.

    They are meant for about 120,000 steps on ``RiverSwim-v0``, ``Queue-v0``,
    ``MachineReplacement-v0`` and ``StockMarket-v0``. Elsewhere they are only a starting point.

    Parameters
    ----------
    algorithm : str or class
        PPO or DQN.
    """
    name = find_algorithm(algorithm).__name__
    if name not in _TUNED:
        raise ValueError(f"{name} has no tuned settings. {' and '.join(_TUNED)} have.")
    return dict(_TUNED[name])
