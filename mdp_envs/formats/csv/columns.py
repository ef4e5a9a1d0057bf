"""The columns of a model's CSV file."""

from mdp_envs.internal.csv import Schema

VERSION = 1
_OPTIONAL_NUMBERS = ("start", "state_number", "action_number", "format_version")

SCHEMA = Schema(
    row="transition",
    required=("state", "action", "next_state", "probability", "reward or cost"),
    names={"state": ("state", "next_state"), "action": ("action",), "idoutcome": ("idoutcome",)},
    numbers=("probability", "reward", "cost", *_OPTIONAL_NUMBERS),
    truths=("terminated", "added_end", "exit_state", "order_discovered"),
    spellings={
        "state": ("current state", "from state"),
        "next_state": ("to state",),
        "probability": ("prob",),
        "reward": ("rewards",),
        "cost": ("costs",),
        "terminated": ("done",),
        "start": ("initial", "start probability", "initial probability"),
    },
    fallbacks={
        "state": (
            *("idstatefrom", "state from", "from", "s", "s_t", "start state", "source", "src"),
            *("state id", "origin", "current"),
        ),
        "action": ("idaction", "a", "a_t", "act", "decision", "choice", "action id"),
        "next_state": (
            *("idstateto", "state to", "to", "s'", "state'", "sp", "s_t+1", "s next", "next s"),
            *("state next", "next", "new state", "end state", "successor", "target", "destination"),
            *("dst", "s2", "ns", "state t+1", "next state id", "successor state", "target state"),
        ),
        "probability": (
            *("transition probability", "transition prob", "probabilities", "p", "pr"),
            *("trans prob", "probs", "proba"),
        ),
        "reward": ("r", "r_t", "r_t+1", "rew", "immediate reward", "expected reward", "payoff"),
        "cost": ("c", "immediate cost", "expected cost"),
    },
    may_be_empty=(*_OPTIONAL_NUMBERS, "idoutcome"),
    filled_down=("state", "action"),
    number_or_truth=("start",),
    at_most_one=("probability", "start"),
    guarded=("terminated", "start", "format_version"),
)
