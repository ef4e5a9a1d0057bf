"""Train PPO on lost sales, and print its exact gap beside that of the best base-stock rule."""

import gymnasium as gym
import numpy as np

import planners
from planners.sb3 import make_agent, tuned_settings


def base_stock_costs(env: gym.Env) -> list[float]:
    """For each level, the cost per day of ordering up to it, as far as one order can."""
    mdp = env.unwrapped.mdp
    position = mdp.coordinates(np.arange(mdp.n_states)).sum(axis=1).astype(int)
    rules = (np.clip(level - position, 0, mdp.n_actions - 1) for level in range(position.max() + 1))
    return [-planners.evaluate(env, rule, average=True).start_value for rule in rules]


def main(steps: int = 204_800, lead_time: int = 2, **settings: int) -> dict[str, float]:
    env = gym.make("LostSales-v0", lead_time=lead_time, observation="coordinates")
    agent = make_agent("PPO", env, seed=0, **tuned_settings("PPO") | settings).learn(steps)
    result = planners.compare(env, agent, average=True)

    optimum, by_level = -result.optimal_value, base_stock_costs(env)
    level = int(np.argmin(by_level))
    costs = {"optimum": optimum, f"base stock {level}": by_level[level], "PPO": -result.value}
    for name, cost in costs.items():
        gap = cost - optimum
        print(f"{name:<14} costs {cost:.4f} a day, gap {gap:.4f} ({gap / optimum:.2%})")
    return costs


if __name__ == "__main__":
    main()
