"""Large inventory problems, from a plain class to a bound of 1e-6, beside hand-written NumPy.

    python -m benchmarks.stages [NAME ...] [--mdpax PYTHON]
    python -m benchmarks.stages --growth

Each figure comes from a new process. Its time covers making the environment, `tabulate` and
`solve`, and its memory is the peak of the whole process. An earlier run has compiled the kernels.
The optima must agree.

mdpax solves two products with life 2 on the CPU, if PYTHON has it. Its time includes compiling,
which it does in each process. To install it without CUDA, in an environment of its own:

    pip install --no-deps mdpax
    pip install chex hydra-core jax jaxtyping loguru numpyro orbax-checkpoint

``--growth`` solves six products at about 1, 3 and 10 times the usual number of states.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from functools import partial

from benchmarks.inventories import (
    TOL,
    Expiring,
    LeadTime,
    SharedDelivery,
    ShownDemand,
    Substitutes,
)

CASES = {
    "shows demand": ShownDemand,
    "joint orders": SharedDelivery,
    "perishable 5": partial(Expiring, 5),
    "lost sales 6": partial(LeadTime, 6),
    "two products 2": partial(Substitutes, 2, (7, 3), (14, 6)),
    "two products 3": partial(Substitutes, 3, (7, 3), (20, 4)),
}
GROWTH = {
    "joint orders": SharedDelivery,
    "joint orders, 3 times": partial(SharedDelivery, (6, 8, 10, 10, 11, 13)),
    "joint orders, 10 times": partial(SharedDelivery, (8, 9, 12, 12, 14, 17)),
}
RSS_UNIT = 1 if sys.platform == "darwin" else 1024
MDPAX = f"""
import json, resource, time
from mdpax.problems.perishable_inventory.hendrix_two_product import HendrixTwoProductPerishable
from mdpax.solvers.relative_value_iteration import RelativeValueIteration
import jax
jax.config.update("jax_enable_x64", True)
start = time.perf_counter()
problem = HendrixTwoProductPerishable(
    max_useful_life=2, demand_poisson_mean_a=7.0, demand_poisson_mean_b=3.0,
    max_order_quantity_a=14, max_order_quantity_b=6,
)
found = RelativeValueIteration(problem, epsilon={2 * TOL}, verbose=0).solve()
value, seconds = float(found.info.gain), time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * {RSS_UNIT}
print(json.dumps(dict(value=value, seconds=seconds, peak=peak)))
"""


def measure(name: str, by_hand: bool) -> None:
    """Solve one case in this process, and print its figures."""
    make = (CASES | GROWTH)[name]
    if by_hand:
        start = time.perf_counter()
        figures = {"value": float(make().by_hand()), "seconds": time.perf_counter() - start}
    else:
        import planners
        from mdp_envs import tabulate
        from mdp_envs.mdp.access import stages_of

        start, env = time.perf_counter(), make()
        best = planners.solve(tabulate(env), gamma=env.GAMMA, average=env.GAMMA is None, tol=TOL)
        figures = {"value": best.start_value, "seconds": time.perf_counter() - start}
        stages = stages_of(best.mdp)
        entries = best.mdp.transitions.nnz if stages is None else stages.n_entries
        figures |= {"states": best.mdp.n_states, "actions": best.mdp.n_actions, "entries": entries}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT
    print(json.dumps(figures | {"peak": peak}))


def run(code: str, python: str = sys.executable) -> dict[str, float]:
    variables = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run([python, "-c", code], stdout=subprocess.PIPE, check=True, env=variables)
    return json.loads(done.stdout.splitlines()[-1])


def measured(name: str, by_hand: bool = False) -> dict[str, float]:
    return run(f"from benchmarks.stages import measure; measure({name!r}, {by_hand})")


def beside_hand(name: str) -> tuple[dict[str, float], dict[str, float]]:
    ours, own = measured(name), measured(name, by_hand=True)
    if not abs(ours["value"] - own["value"]) <= 2 * TOL:
        raise SystemExit(f"{name}: the optimum is {ours['value']}, or {own['value']} by hand.")
    return ours, own


def cells(figures: dict[str, float]) -> str:
    return f"{figures['seconds']:.2f} | {figures['peak'] / 1e6:,.0f}"


def cases(names: list[str], python: str) -> None:
    print("| Problem | States | Actions | Optimum | Seconds | MB | By hand: seconds | MB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    optima = {}
    for name in names:
        measured(name)  # compiles
        ours, own = beside_hand(name)
        optima[name] = ours["value"]
        sizes = f"{ours['states']:,} | {ours['actions']} | {ours['value']:.6f}"
        print(f"| {name} | {sizes} | {cells(ours)} | {cells(own)} |", flush=True)
    if "two products 2" in optima:
        print(f"\n{beside_mdpax(python, optima['two products 2'])}")


def beside_mdpax(python: str, optimum: float) -> str:
    installed = "import importlib.util as u; raise SystemExit(u.find_spec('mdpax') is None)"
    if subprocess.run([python, "-c", installed]).returncode:
        return "mdpax is not installed. Give --mdpax a Python that has it."
    found = run(MDPAX, python)
    return (
        f"mdpax on two products 2: {found['seconds']:.1f} s and {found['peak'] / 1e6:,.0f} MB, "
        f"for {found['value']:.6f}, which differs by {abs(found['value'] - optimum):.0e}."
    )


def growth() -> None:
    print("| States | Entries | Seconds | MB | ns per entry | Bytes per entry | By hand | MB |")
    print("|--:|--:|--:|--:|--:|--:|--:|--:|")
    measured("joint orders")  # compiles
    for name in GROWTH:
        ours, own = beside_hand(name)
        entries = ours["entries"]
        each = f"{1e9 * ours['seconds'] / entries:.0f} | {ours['peak'] / entries:.0f}"
        sizes = f"{ours['states']:,} | {entries:,}"
        print(f"| {sizes} | {cells(ours)} | {each} | {cells(own)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--mdpax", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in CASES]:
        parser.error(f"No case is named {unknown[0]!r}. There are {', '.join(CASES)}.")
    if given.growth:
        growth()
    else:
        cases(given.names or list(CASES), given.mdpax)


if __name__ == "__main__":
    main()
