"""``mdp-envs list``."""

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Annotated, Any

import gymnasium as gym
import typer

from mdp_envs import MDP
from mdp_envs.registry import ENTRIES, Entry
from planners.cli.options import Json
from planners.cli.printing import print_json, table
from planners.problem import read_problem

# By name, as each release of Gymnasium has its own versions of them.
_TOY_TEXT = {
    "FrozenLake": "Gymnasium's slippery lake with holes, 4 by 4.",
    "FrozenLake8x8": "Gymnasium's slippery lake with holes, 8 by 8.",
    "CliffWalking": "Gymnasium's walk along a cliff.",
    "CliffWalkingSlippery": "Gymnasium's walk along a cliff, with slips.",
    "Taxi": "Gymnasium's taxi, which fetches a passenger.",
    "Blackjack": "Gymnasium's blackjack, from an endless deck.",
}


def list_ids(
    keywords: Annotated[
        bool, typer.Option("--keywords", help="Show each id's keywords, with their defaults.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List this library's environments, and Gymnasium's finite ones."""
    specs = [x for x in gym.registry.values() if x.name in _TOY_TEXT and x.namespace is None]
    rows = [*map(_ours, ENTRIES.values()), *map(_gymnasiums, specs)]
    if as_json:
        print_json(rows)
        return
    columns: dict[str, Sequence[str]] = {"id": [row["id"] for row in rows]}
    if keywords:
        columns["keywords"] = [
            " ".join(
                f"{name}={value!r}".replace(" ", "") for name, value in row["keywords"].items()
            )
            for row in rows
        ]
    else:
        columns["states"] = [f"{row['n_states']:,}" for row in rows]
        columns["actions"] = [str(row["n_actions"]) for row in rows]
        columns["limit"] = [str(row["time_limit"] or "-") for row in rows]
        columns["problem"] = [row["summary"] for row in rows]
    typer.echo("\n".join(table(columns, flush_right=("states", "actions", "limit"))))


def _ours(entry: Entry) -> dict[str, Any]:
    row = _row(entry.id, entry.summary, entry.build(), entry.time_limit, entry.defaults)
    return row | {"library": "mdp-envs"}


def _gymnasiums(spec: gym.envs.registration.EnvSpec) -> dict[str, Any]:
    with gym.make(spec) as env:
        mdp, parameters = read_problem(env).mdp, signature(type(env.unwrapped)).parameters
    defaults = {name: each.default for name, each in parameters.items() if name != "render_mode"}
    row = _row(spec.id, _TOY_TEXT[spec.name], mdp, spec.max_episode_steps, defaults | spec.kwargs)
    return row | {"library": "gymnasium"}


def _row(
    name: str, summary: str, mdp: MDP, time_limit: int | None, keywords: Mapping[str, object]
) -> dict[str, Any]:
    return {
        "id": name,
        "summary": summary,
        "n_states": mdp.n_states,
        "n_actions": mdp.n_actions,
        "time_limit": time_limit,
        "keywords": keywords,
    }
