"""``mdp-envs improve``."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from planners.cli import options
from planners.cli.policy_file import read_incumbent, write_policy
from planners.cli.printing import print_json
from planners.offline import improve_from_log

_FIELDS = (
    "n_steps",
    "n_episodes",
    "incumbent_value",
    "gain",
    "gain_interval",
    "confidence",
    "notes",
)


def improve(
    log: Annotated[Path, typer.Argument(metavar="LOG.csv", help="One row per step.")],
    gamma: Annotated[float, typer.Option(metavar="G", help="The discount, below 1.")],
    incumbent: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The policy in use, as CSV. By default it is estimated."),
    ] = None,
    min_count: Annotated[
        int, typer.Option(metavar="N", min=0, help="The fewest steps of a pair that may change.")
    ] = 10,
    confidence: Annotated[float, typer.Option(metavar="C", help="The interval's level.")] = 0.95,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="For resampling the log.")] = 0,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    as_json: options.Json = False,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="Save the policy as CSV.")
    ] = None,
) -> None:
    """Improve the policy that wrote a log, and print the changes with an interval for their gain.

    The log has the columns state, action and reward, and perhaps next_state, terminated, truncated
    and episode. A policy file has state, action and perhaps probability. Every figure is an
    estimate.
    """
    options.check_out(out, [str(log), str(incumbent or log)])
    result = improve_from_log(
        log,
        gamma=gamma,
        incumbent=None if incumbent is None else read_incumbent(incumbent, encoding, decimal),
        min_count=min_count,
        confidence=confidence,
        seed=seed,
        encoding=encoding,
        decimal=decimal,
    )
    if out is not None:
        policy = np.zeros(result.model.r.shape)  # a state with no probability gets no row
        policy[result._known] = result.policy[result._known]
        write_policy(out, result.model, policy)
    if as_json:
        figures = {name: getattr(result, name) for name in _FIELDS}
        changes = [asdict(change) for change in result.changes]
        print_json(
            {"log": str(log), "gamma": gamma, "estimated": True, **figures, "changes": changes}
        )
    else:
        typer.echo(result)
