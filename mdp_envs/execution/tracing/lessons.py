"""What the traces of a program have shown so far, which changes how the next is made."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from mdp_envs.execution.graph.origins import Origin


@dataclass
class Use:
    """What the traces so far have done with one variable."""

    first: list[float]  # its numbers in the first trace
    traces: int = 0
    conditions: float = 0  # on each of its numbers
    constant: bool = True
    whole: bool = True  # whether every trace has pinned all its numbers

    def is_useless(self) -> bool:
        """Whether tracing the variable costs more than pinning it from the start would."""
        busy = self.constant and self.conditions > 2 * self.traces
        return (self.whole and self.traces >= 8) or (busy and 16 <= self.traces < 200)


@dataclass
class Lessons:
    """What traces have shown about a program. It outlasts a `Restart`.

    Attributes
    ----------
    plain : bool
        Whether the state, the action and discrete draws are all pinned.
    new_arrays : bool
        Whether the arrays that the code makes must be able to hold proxies.
    texts : set
        The lines whose text has an effect.
    loops : set
        The loops whose rounds are merged.
    most_forks_in_for : int
        A ``for`` loop is merged once more of its rounds than this have branched on a draw.
    pins : dict
        For each variable that was pinned, how often at each place in the code.
    """

    plain: bool = False
    new_arrays: bool = False
    texts: set[Hashable] = field(default_factory=set)
    loops: set[Hashable] = field(default_factory=set)
    most_forks_in_for: int = 5
    pins: dict[Origin, Counter[tuple[str, int]]] = field(default_factory=dict)
    uses: dict[Origin, Use] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
