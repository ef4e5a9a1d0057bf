"""The columns of a model's CSV file."""

from mdp_envs.internal.csv import Schema
from mdp_envs.internal.vocabulary import MODEL

VERSION = 1
_OPTIONAL_NUMBERS = ("start", "state_number", "action_number", "format_version")

SCHEMA = Schema(
    kind=MODEL,
    row="transition",
    required=("state", "action", "next_state", "probability", "reward or cost"),
    names={"state": ("state", "next_state"), "action": ("action",), "idoutcome": ("idoutcome",)},
    numbers=("probability", "reward", "cost", *_OPTIONAL_NUMBERS),
    truths=("terminated", "added_end", "exit_state", "order_discovered"),
    may_be_empty=(*_OPTIONAL_NUMBERS, "idoutcome"),
    filled_down=("state", "action"),
    number_or_truth=("start",),
    at_most_one=("probability", "start"),
    guarded=("terminated", "start", "format_version"),
)
