"""Warning where a terminal state's reward looks intended, and not like a filler of its row.

A terminal state's rewards are dropped either way. The thresholds here decide only whether the user
is warned. They were set on textbook grids, queues with holding costs and random models.
"""

from typing import Protocol

import numpy as np

from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.names import Names
from mdp_envs.internal.types import Array, Floats, Mask

_SAMPLED_STATES = 2048
_TOLERANCE = 1e-5  # relative; expected rewards may have been summed in float32


class Multiplier(Protocol):
    """Transitions in any form that can be multiplied by a vector on either side."""

    def __matmul__(self, values: Floats, /) -> Floats: ...
    def __rmatmul__(self, weights: Array, /) -> Floats: ...


def warn_of_dropped_rewards(
    P: Multiplier,
    r: Floats,
    live: Mask,
    terminal: Mask,
    states: Names,
) -> None:
    """Warn of terminal states whose rewards stand out, and are not received on the way in.

    ``P`` is ``(S * A, S)``. ``r`` and ``live``, which marks the pairs that can be played, are
    ``(S, A)``.
    """
    ends = np.flatnonzero(terminal)
    dropped = r[ends]
    if not dropped.any() or not live.any():
        return
    playable = np.flatnonzero(~terminal)
    sample = playable[:: 1 + len(playable) // _SAMPLED_STATES]
    rewards = np.ma.masked_array(r[sample], ~live[sample])
    usual = np.ma.median(rewards, axis=0).filled(0)  # each action's step reward
    unusual = np.isfinite(dropped) & (dropped != 0) & ~_close(dropped, usual)
    if not unusual.any():
        return
    flat = (_close(r[sample], usual) | ~live[sample]).all(axis=1).mean() > 0.5
    if flat or 2 * len(np.unique(rewards.compressed())) <= len(sample):
        meant = unusual & ~_among(dropped, r[live])
        meant |= flat & unusual.all(axis=1, keepdims=True)
    else:
        meant = unusual & _outlying(np.where(unusual, dropped, np.nan), r[live])
        meant &= (meant | (dropped == 0)).all(axis=1, keepdims=True)  # one alone may be noise
    if not meant.any() or (not flat and _rewards_arrival(P, r, live, terminal)):
        return
    excess = np.where(meant, dropped - usual, 0)
    action = np.abs(excess).argmax(axis=1)
    bonus = np.zeros(len(terminal))
    bonus[ends] = excess[np.arange(len(ends)), action]
    if (lost := np.flatnonzero(_not_received(P, r - usual, live, bonus))).size:
        first = r[lost[0], action[ends.searchsorted(lost[0])]]
        warn_user(
            f"The reward of terminal {states.listing(lost)} ({first:g}"
            f"{' in the first' if lost.size > 1 else ''}) is dropped, since an episode ends on "
            "entering a terminal state. For a reward that is received once before the episode "
            "ends, list the state in exits= instead of terminal=. If it is not meant, set it "
            "to 0."
        )


def _close(one: Floats, other: Floats) -> Mask:
    return np.isclose(one, other, rtol=_TOLERANCE, atol=0)


def _among(values: Floats, others: Floats) -> Mask:
    known = np.unique(others)
    above = np.minimum(known.searchsorted(values), len(known) - 1)
    return _close(values, known[above]) | _close(values, known[above - 1])


def _outlying(values: Floats, others: Floats) -> Mask:
    """Values of a sign that no other has, or beyond the others by twice their widest gap."""
    least, most = others.min(), others.max()
    if not ((values < least) | (values > most)).any():
        return np.zeros(values.shape, dtype=bool)
    margin = 2 * np.diff(np.sort(others)).max(initial=0)
    lower = 0 if least >= 0 else least - margin
    upper = 0 if most <= 0 else most + margin
    return (values < max(lower, least - margin)) | (values > min(upper, most + margin))


def _rewards_arrival(P: Multiplier, r: Floats, live: Mask, terminal: Mask) -> bool:
    """Whether ``r`` is ``P @ arrival``, with one arrival reward for all but the terminal states."""
    played = live.ravel()
    with np.errstate(all="ignore"):
        rest = (r.ravel() - P @ np.where(terminal, r[:, 0], 0))[played]
        going_on = (P @ np.where(terminal, 0.0, 1.0))[played]
        step = rest @ going_on / (going_on @ going_on) if going_on.any() else 0
        return bool(np.abs(rest - step * going_on).max() <= _TOLERANCE * np.abs(r[live]).max())


def _not_received(P: Multiplier, excess: Floats, live: Mask, bonus: Floats) -> Mask:
    """The states with a ``bonus`` that some action enters without receiving its share of it.

    Rewards that are made as ``P @ arrival`` hold that share, and fill the terminal rows as well.
    """
    with np.errstate(all="ignore"):  # rows that are never played may hold anything
        share = P @ bonus
        clear = live.ravel() & (np.abs(share) > _TOLERANCE * (P @ np.abs(bonus)))  # none cancel
        short = clear & (excess.ravel() * np.sign(share) < np.abs(share) * (1 - _TOLERANCE))
        only_cancelled = (live.ravel() @ P > 0) & (clear @ P == 0)
        return (bonus != 0) & ((short @ P > 0) | only_cancelled)
