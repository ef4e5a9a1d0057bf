"""What each changing attribute is taken to be: dead, traced, pinned or ignored.

Every attribute begins as dead. It becomes part of the state as soon as a trace needs it, so one
that is still dead at the end reaches no outcome on any path.
"""

from collections.abc import Hashable, Iterable
from difflib import get_close_matches
from enum import Enum, auto

from mdp_envs.execution.errors import TabulationError, at
from mdp_envs.execution.graph.nodes import Kinds
from mdp_envs.execution.graph.origins import Origin
from mdp_envs.execution.tracing.dead import Needed
from mdp_envs.execution.tracing.lessons import Lessons
from mdp_envs.internal.messages import Message
from mdp_envs.internal.types import Array


class Role(Enum):
    """How an attribute is saved."""

    DEAD = auto()  # not at all
    TRACED = auto()  # its numbers are inputs of the graph
    PINNED = auto()  # by value, so that each value has its own paths
    IGNORED = auto()  # by value, but states that differ only in it count as one


class Field(Origin):
    """One attribute of a class, one global variable, or one key of a dict in another field.

    Attributes
    ----------
    ignored_as : str or None
        The entry of ``ignore`` that covers it.
    effect, line : str or None
        What it was seen to change, and where it was needed.
    kinds : dict
        For booleans, integers and floats, the types of those that it has held.
    layout : array or None
        An array that it held while it was dead.
    """

    substituted = False  # whether a dead value has stood for it
    effect: str | None = None
    line: str | None = None
    layout: Array | None = None

    def __init__(self, name: str, label: str, ignored_as: str | None, role: Role) -> None:
        super().__init__(label)
        self.name, self.ignored_as, self.role = name, ignored_as, role
        self.kinds: dict[Kinds, Kinds] = {}


class Fields:
    """The fields met so far.

    Parameters
    ----------
    ignore : iterable of str
        Names of attributes, or dotted paths to them, that the user declares dead.
    first : Role
        The role with which each begins.
    """

    def __init__(self, ignore: Iterable[str] = (), first: Role = Role.DEAD) -> None:
        self.ignore, self._first = [name.removeprefix("self.") for name in ignore], first
        self.known: dict[tuple[Hashable, str], Field] = {}
        self.lessons = Lessons()

    def of(self, owner: Hashable, name: str, path: str) -> Field:
        """The field ``name`` of a class, a namespace or a field, which is reached by ``path``."""
        field = self.known.get((owner, name))
        if field is None:
            label = f"{path}.{name}" if path else name
            paths = f".{label}.", f".{getattr(owner, '__name__', '')}.{name}."
            covering = (entry for entry in self.ignore if any(f".{entry}." in x for x in paths))
            field = self.known[owner, name] = Field(name, label, next(covering, None), self._first)
        return field

    def with_role(self, *roles: Role) -> list[Field]:
        """The fields that have one of these roles."""
        return [field for field in self.known.values() if field.role in roles]

    def keep(self, needed: Needed) -> None:
        """Save the real values of what a trace needed, or refuse if that cannot be done."""
        fields = [origin for origin in needed.origins if isinstance(origin, Field)]
        if not fields:
            raise TabulationError(min(origin.label for origin in needed.origins))
        for field in sorted(fields, key=lambda field: field.label):
            field.effect, field.line = needed.effect, needed.line
            # An indexed field may be a cache, which reaches the outcome without changing it.
            # That is tested later, so it is not refused here.
            if field.ignored_as and needed.effect and not field.indexed:
                raise ignored_but_needed([field], f"it changes {needed.effect}{at(needed.line)}")
            field.role = Role.IGNORED if field.ignored_as else Role.TRACED

    def check_ignore(self, labels: set[str]) -> None:
        """Refuse an entry of ``ignore`` that names none of the attributes in ``labels``."""
        labels = labels | {field.label for field in self.known.values()}
        used = {field.ignored_as for field in self.known.values()}
        dead = [field for field in self.with_role(Role.DEAD) if field.substituted]
        for entry in self.ignore:
            if entry in used or any(entry.startswith(f"{field.label}.") for field in dead):
                continue
            if not any(f".{entry}." in f".{label}." for label in labels):
                names = {label.rpartition(".")[2] for label in labels}
                guess = "".join(f" Did you mean {n!r}?" for n in get_close_matches(entry, names, 1))
                text = f"ignore={[entry]} names no attribute of the environment.{guess}"
                raise TabulationError(Message(text, "ignore"))


def ignored_but_needed(fields: list[Field], how: str) -> TabulationError:
    """The error for ignoring ``fields``, which matter as ``how`` says."""
    names = sorted({field.ignored_as or field.label for field in fields})
    text = f"ignore={names} leaves out part of the state: {how}. Do not ignore it."
    return TabulationError(Message(text, "ignore"))
