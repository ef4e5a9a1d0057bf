"""Whether an environment's methods still agree with its table."""

from types import CodeType

from mdp_envs.internal.scanner import scan


def overrides(env: object, method: str) -> bool:
    """Whether a subclass, or ``env`` itself, replaces a method that goes with the table.

    That is a method of ours or of toy-text, or of a class whose code names the table.
    """
    owners = [cls for cls in type(env).__mro__ if method in vars(cls)]
    known = list(map(follows_table, owners))
    known = known if any(known) else list(map(_names_a_table, owners))
    return any(known) and (not known[0] or method in vars(env))


def follows_table(cls: type) -> bool:
    """Whether ``cls`` is one of ours or a toy-text class, whose methods are known."""
    return cls.__module__.startswith(("gymnasium.envs.toy_text", "gym.envs.toy_text", "mdp_envs."))


def _names_a_table(cls: type) -> bool:
    codes = (getattr(member, "__code__", None) for member in vars(cls).values())
    named = (x for code in codes if type(code) is CodeType for x in scan(code, nested=False).names)
    return not {"P", "mdp"}.isdisjoint([*vars(cls), *named])
