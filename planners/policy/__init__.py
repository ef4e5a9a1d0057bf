"""Any agent, read once into one tabular policy. ``reading.py`` lists the kinds of agents."""

from planners.policy.functions import bad_answer, read_answer
from planners.policy.names import ActionReader, state_keys
from planners.policy.reading import PolicyLike, read_policy, take_snapshot
from planners.policy.scores import Greedy, Softmax
from planners.policy.side_effects import watching
from planners.policy.snapshot import AgentSnapshot, Request

__all__ = [
    "ActionReader",
    "AgentSnapshot",
    "Greedy",
    "PolicyLike",
    "Request",
    "Softmax",
    "bad_answer",
    "read_answer",
    "read_policy",
    "state_keys",
    "take_snapshot",
    "watching",
]
