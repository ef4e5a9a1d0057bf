"""What is maximised: the four objectives, and the three keywords that name them."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from mdp_envs.internal.messages import Message
from mdp_envs.internal.scalars import read_count, read_flag, read_real

Kind = Literal["discounted", "horizon", "total", "average"]

_NUMBER = r"\d+(?:\.\d+)?(?:e-\d+)?"


@dataclass(frozen=True)
class Objective:
    """The objective of a result. ``str`` of it is a label for a figure.

    Attributes
    ----------
    gamma : float or None
        The discount: 1 for total reward, None under ``average``.
    horizon : int or None
        The number of steps that count, if it is finite.
    average : bool
        Whether it is the reward per step in the long run.
    """

    gamma: float | None = None
    horizon: int | None = None
    average: bool = False

    @property
    def kind(self) -> Kind:
        """One of ``"discounted"``, ``"horizon"``, ``"total"`` and ``"average"``."""
        if self.average:
            return "average"
        if self.horizon is not None:
            return "horizon"
        return "total" if self.gamma == 1 else "discounted"

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that name this objective in another call."""
        return {"gamma": self.gamma, "horizon": self.horizon, "average": self.average}

    @property
    def _discount(self) -> float:
        return 1.0 if self.gamma is None else self.gamma

    def __str__(self) -> str:
        if self.kind == "horizon":
            discount = "" if self.gamma == 1 else f", gamma={self.gamma!r}"
            return f"finite horizon (horizon={self.horizon}{discount})"
        if self.kind == "discounted":
            return f"discounted reward (gamma={self.gamma!r})"
        return "average reward per step" if self.average else "total reward (gamma=1)"


def read_objective(
    gamma: Any = None, horizon: Any = None, average: Any = False, objective: Any = None
) -> Objective:
    """The objective that the three keywords name, or else ``objective``. There is no default."""
    if objective is not None:
        if not isinstance(objective, Objective):
            raise TypeError(
                f"objective is {objective!r}. Give an Objective, such as a result's .objective, "
                "or use the keywords gamma, horizon and average."
            )
        if gamma is not None or horizon is not None or read_flag(average, "average"):
            raise ValueError("objective stands for gamma, horizon and average. Leave those out.")
        gamma, horizon, average = objective.gamma, objective.horizon, objective.average
    if read_flag(average, "average"):
        if gamma is not None or horizon is not None:
            raise ValueError(
                Message(
                    "average=True is an objective of its own. Leave out gamma and horizon, or "
                    "average.",
                    "average",
                )
            )
        return Objective(average=True)
    if gamma is None and horizon is None:
        raise ValueError(
            Message(
                "Name the objective: gamma=0.99 (discounted), horizon=100 (the first steps), "
                "gamma=1 (total reward) or average=True (reward per step).",
                "gamma",
                "horizon",
                "average",
            )
        )
    steps = None if horizon is None else read_count(horizon, "horizon")
    return Objective(read_gamma(1 if gamma is None else gamma), steps)


def named_objective(
    gamma: Any, horizon: Any, average: Any, objective: Any = None
) -> Objective | None:
    """As `read_objective`, but None if all four are left out."""
    if gamma is horizon is objective is None and not read_flag(average, "average"):
        return None
    return read_objective(gamma, horizon, average, objective)


def objective_labelled(label: str) -> Objective | None:
    """The objective that prints as ``label``, if there is one."""
    numbers = dict(re.findall(rf"(gamma|horizon)=({_NUMBER})", label))
    horizon = int(float(numbers["horizon"])) if "horizon" in numbers else None
    candidates = Objective(float(numbers.get("gamma", 1)), horizon), Objective(average=True)
    return next((each for each in candidates if str(each) == label), None)


def read_gamma(gamma: Any) -> float:
    """A discount from 0 to 1."""
    discount = read_real(gamma, "gamma", "Give a number from 0 to 1.")
    if not 0 <= discount <= 1:
        raise ValueError(f"gamma is {gamma}. Give a discount from 0 to 1.")
    return discount


def read_discount(gamma: Any, function: str, objective: Any = None) -> Objective:
    """The discounted objective, for a ``function`` that has no other."""
    named = named_objective(gamma, None, False, objective)
    if named is None or named.kind != "discounted":
        given = f"gamma is {gamma}" if objective is None else f"The objective is {named}"
        raise ValueError(
            f"{given}, but {function} needs a discount below 1, such as 0.99. "
            "planners.solve handles the other objectives."
        )
    return named
