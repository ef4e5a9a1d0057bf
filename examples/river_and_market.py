"""Why policy iteration needs a round for each state of the river, and one for the whole market.

A round shrinks the gap to at most the new policy's distribution shift times what it was. In the
river no policy but the last gets upstream, so the shift stays at 1. In the market no action moves
the state, so it is 0.
"""

import gymnasium as gym
import matplotlib.pyplot as plt

import planners

GAMMA = 0.99


def main(n_states: int = 6, picture: str = "river_and_market.png") -> dict[str, list[float]]:
    problems: dict[str, gym.Env | str] = {
        "river": gym.make("RiverSwim-v0", n_states=n_states),
        "market": "StockMarket-v0",
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 6.4), width_ratios=(3, 2), layout="constrained")
    shifts = {}
    for (name, problem), (left, right) in zip(problems.items(), axes, strict=True):
        run = planners.policy_iteration(problem, gamma=GAMMA, record=True)
        policies = [step.policy for step in run.history]
        shifts[name] = [planners.distribution_shift(problem, p, gamma=GAMMA) for p in policies]
        gaps = [run.mdp.initial @ (run.values - step.values) for step in run.history]
        print(f"{name}: shifts", *(f"{shift:.2g}" for shift in shifts[name]))

        planners.plots.history(run, left)
        right.plot([gap / gaps[0] for gap in gaps], "o-", label="gap, as a share of the first")
        right.plot(shifts[name], "x--", markersize=9, label="distribution shift")
        right.set(title=f"the {name}", xlabel="round", ylim=(-0.05, 1.05))
        right.xaxis.get_major_locator().set_params(integer=True)
    axes[0, 1].legend(frameon=False, loc="center left")
    figure.savefig(picture, dpi=90)
    return shifts


if __name__ == "__main__":
    main()
