"""From the columns of a log to its steps: their order, their episodes, and how those end."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from unicodedata import normalize
from warnings import catch_warnings

import numpy as np

from mdp_envs.internal.messages import warn_user
from mdp_envs.internal.types import Array, Floats, Indices, Mask
from planners.offline.columns import LogColumns, read_columns

Values = dict[str, Array]

_FLAGS = ("terminated", "truncated", "done", "terminal")
_MOST_REWARD = 1e100  # so that sums of squares stay finite
_SUSPECT_ENTRIES = 3  # a state that is entered this often and never left may be terminal
_SUSPECT_CUTS = 20  # so many outcomes agree by chance with a probability below 1e-6
# Rows are out of order if they break the chain of states this often, relative to shuffled rows.
_MOST_BREAKS = 0.2
_FROM_ROWS = "Without a column next_state, rows in the wrong order give wrong estimates."


@dataclass(frozen=True, eq=False)
class Log:
    """One entry per step whose outcome is known.

    ``state`` and ``next_state`` are positions in ``states``, and ``action`` in ``actions``. Only
    a terminated step may have -1 as its next state. ``episode`` counts from 0, and ``starts`` holds
    the first state of each episode. Either is None where the log does not show it.
    """

    states: list[Hashable]
    actions: list[Hashable]
    state: Indices
    action: Indices
    reward: Floats
    next_state: Indices
    terminated: Mask
    episode: Indices | None
    starts: Indices | None
    n_dropped: int  # the rows that end an episode without a next state or a termination


def read_log(given: object, encoding: str | None = None, decimal: str | None = None) -> Log:
    """The steps of a CSV file, a mapping of columns or a data frame."""
    notes: list[str] = []
    try:
        return _steps(read_columns(given, notes, encoding, decimal), notes)
    finally:
        for note in notes:
            warn_user(note)


def _steps(columns: LogColumns, notes: list[str]) -> Log:
    values = _ordered(columns)
    state, given = values["state"], values["next_state"]
    flags = [values[name] for name in _FLAGS if name in values]
    last = np.any([values["last"], *flags], axis=0)  # of its episode
    next_state = np.where((given >= 0) | last, given, np.roll(state, -1))
    breaks = _breaks(values, last)
    shuffled = _is_shuffled(state, next_state, breaks, last)
    if "episode" not in values:
        last = _with_time_limit(last, breaks)
    elif breaks.any() and not shuffled:
        notes.append(
            f"{columns.place(values['row'][breaks.argmax()])}: the next state is not the state of "
            f"the episode's next row (rows like this: {breaks.sum():,}). Rows may be missing or "
            "out of order. Each was used as it stands."
        )
    if np.all(columns.values.get("next_state", -1) < 0):
        notes += [f"{each} {_FROM_ROWS}" for each in _signs_of_disorder(columns, values, last)]
    first = np.roll(last, 1)
    episode = np.cumsum(first) - 1
    terminated = _terminated(values, next_state, episode, columns.source)
    notes += _resets_as_next_states(columns, state, given, last & ~terminated)
    kept = terminated | (next_state >= 0)
    if not kept.any():
        raise ValueError(
            f"{columns.source} shows the outcome of no step. Add a column next_state, or if each "
            "row is a whole episode, a column terminated that is true."
        )
    if not flags and not kept.all() and len(set(np.bincount(episode)[:-1].tolist())) > 1:
        notes.append(
            f"{columns.source} does not say how its episodes end, and their lengths differ. Each "
            "was taken to be cut off, so its last reward is left out. If they truly end, add a "
            "column terminated."
        )
    episodes = values.get("episode") if shuffled else episode
    log = Log(
        columns.names["state"],
        columns.names["action"],
        state[kept],
        values["action"][kept],
        values["reward"][kept],
        next_state[kept],
        terminated[kept],
        episode=None if episodes is None else np.unique(episodes[kept], return_inverse=True)[1],
        starts=None if shuffled else state[first & kept],
        n_dropped=int(np.count_nonzero(~kept)),
    )
    notes += [*_unmarked_ends(log, columns.source), *_twin_names(columns)]
    return log


def _ordered(columns: LogColumns) -> Values:
    """The columns by episode and time, with each step's ``row``, and ``last`` where those end one.

    A row with no action holds an episode's last state, which goes to the step before it.
    """
    values, n = dict(columns.values), len(columns.values["state"])
    values["reward"] = _rewards(columns)
    values.setdefault("next_state", np.full(n, -1))
    values["row"], values["last"] = np.arange(n), np.zeros(n, dtype=bool)
    episode = values.get("episode", np.zeros(n, dtype=np.intp))
    order = np.argsort(episode, kind="stable")
    new_episode = np.append(np.diff(episode[order]) != 0, True)
    if (times := _times(columns)) is not None:
        by_time = np.lexsort((times, episode))
        if (np.diff(times[by_time]) != 0)[~new_episode[:-1]].all():
            # A column called time may also hold durations, and then sorting breaks the chain.
            chain = {name: values[name] for name in ("state", "next_state")}
            order = min(by_time, order, key=lambda o: _breaks(_take(chain, o), new_episode).sum())
        elif times.min() in (0, 1) and (np.diff(times[order]) == 1).mean() >= 0.5:
            new_episode |= np.roll(times[order], -1) == times.min()  # a step counter starts again
    values = _take(values, order)
    values["last"] = new_episode

    no_action = values["action"] < 0
    before = np.flatnonzero(no_action[1:] & ~new_episode[:-1])
    missing = before[values["next_state"][before] < 0]
    values["next_state"][missing], values["last"][before] = values["state"][missing + 1], True
    for name in values.keys() & _FLAGS:
        values[name][before] |= values[name][before + 1]
    return _take(values, ~no_action)


def _take(values: Values, rows: Array) -> Values:
    return {name: column[rows] for name, column in values.items()}


def _rewards(columns: LogColumns) -> Floats:
    name = "reward" if "reward" in columns.values else "cost"
    numbers, no_action = columns.values[name], columns.values["action"] < 0
    if (odd := np.flatnonzero(no_action & (~np.isnan(numbers) | no_action.all()))).size:
        raise ValueError(f"{columns.place(odd[0])}: the action is missing. Fill it in.")
    if (odd := np.flatnonzero(~no_action & ~(np.abs(numbers) <= _MOST_REWARD))).size:
        found = "missing or NaN" if np.isnan(numbers[odd[0]]) else f"{numbers[odd[0]]:g}"
        raise ValueError(
            f"{columns.place(odd[0])}: the {name} is {found}. Give a finite number, or 0 if there "
            "is none."
        )
    return numbers if name == "reward" else 0 - numbers


def _times(columns: LogColumns) -> Floats | None:
    """The time of each row, if all are numbers or ISO dates."""
    if "time" not in columns.values or columns.values["time"].min() < 0:
        return None
    for kind in (np.float64, "datetime64[us]"):
        with suppress(TypeError, ValueError), catch_warnings(action="ignore"):  # of time zones
            times = np.array(columns.names["time"], kind).astype(np.float64)
            return times[columns.values["time"]]
    return None


def _signs_of_disorder(columns: LogColumns, values: Values, last: Mask) -> Iterator[str]:
    """Reasons to doubt that each row's next state is the state of the row after it."""
    rows = values["row"]
    if last.all():
        return
    if "episode" in values:
        if (early := last[:-1] & (np.diff(values["episode"]) == 0)).any():
            yield f"{columns.place(rows[early.argmax()])}: the episode ends here, yet goes on."
    elif columns.ignored:
        yield (
            f"{columns.source} has no column episode, so each row was taken to follow the one "
            f"before it. If one of {columns.ignored!r:.200} tells episodes apart, call it episode."
        )
    if "time" not in values:
        return
    if (times := _times(columns)) is None:
        yield f"{columns.source} was not sorted by time, as not every time is a number or ISO date."
        return
    steps, counts_steps = np.diff(times[rows]), times.min() in (0, 1) and not (times % 1).any()
    if (back := ~last[:-1] & (steps < 0)).any():
        yield (
            f"{columns.place(rows[back.argmax() + 1])}: the time goes back. The rows were not "
            "sorted, as some times are equal."
        )
    elif counts_steps and (odd := ~last[:-1] & (steps != 1)).any() and (steps <= 1).mean() > 0.5:
        yield (
            f"{columns.place(rows[odd.argmax() + 1])}: the time is not one more than in the row "
            "before. Rows may be missing, or episodes interleaved."
        )


def _resets_as_next_states(
    columns: LogColumns, state: Indices, given: Indices, cut: Mask
) -> Iterator[str]:
    """Vector environments return the next episode's first state at the end of one."""
    after, following = given[:-1][cut[:-1]], state[1:][cut[:-1]]
    always = len(after) >= _SUSPECT_CUTS and (after == following).all() and not np.ptp(after)
    if always and (given[~cut] == after[0]).sum() < 0.5 * np.count_nonzero(~cut):
        yield (
            f"{columns.source}: every episode that is cut off leads to the start state "
            f"{columns.names['state'][after[0]]!r:.60}. If that is the observation after a "
            "reset, record the episode's own last observation as the next state."
        )


def _breaks(values: Values, last: Mask) -> Mask:
    """The rows within an episode whose next state is not the state of the next row."""
    given = values["next_state"]
    return ~last & (given >= 0) & (given != np.roll(values["state"], -1))


def _is_shuffled(state: Indices, next_state: Indices, breaks: Mask, last: Mask) -> bool:
    shares = np.bincount(state, minlength=next_state.max() + 1) / len(state)
    return bool(breaks.sum() > _MOST_BREAKS * np.sum(1 - shares[next_state[~last]]))


def _with_time_limit(last: Mask, breaks: Mask) -> Mask:
    """Where episodes end, if a break in the chain of states is a time limit.

    No break shows where an episode is cut in the state in which the next one starts. Those cuts
    are found from the limit, if the lengths up to the breaks are all multiples of the shortest.
    """
    ends = np.flatnonzero(last | breaks)
    lengths = np.diff(ends, prepend=-1)
    cut = lengths[breaks[ends]]
    if len(cut) < 3 or cut.min() == 1 or (cut % cut.min()).any():
        return last | breaks
    steps = np.arange(len(last)) - np.repeat(ends - lengths, lengths)
    return last | (steps % cut.min() == 0)


def _terminated(values: Values, next_state: Indices, episode: Indices, source: str) -> Mask:
    """The true ends. ``done`` and ``terminal`` are read only where they cannot be a time limit."""
    if "terminated" in values:
        return values["terminated"]
    names = [name for name in ("terminal", "done") if name in values]
    marked = np.any([np.zeros(len(episode), dtype=bool), *(values[x] for x in names)], axis=0)
    if "truncated" in values or not marked.any():
        return marked & ~values["truncated"] if marked.any() else marked
    lengths, entered = np.bincount(episode), next_state[marked]
    never_left = entered.min() >= 0 and not np.isin(entered, values["state"]).any()
    if names == ["done"] and never_left and lengths[episode[marked]].min() < lengths.max():
        return marked
    raise ValueError(
        f"{source} has a column {names[0]}, which could mark a true end of the episode or a time "
        "limit. Call it terminated if nothing more could have been earned, or truncated if the "
        "episode was only cut off. If it marks both kinds, add a column truncated."
    )


def _unmarked_ends(log: Log, source: str) -> list[str]:
    entries = np.bincount(log.next_state[~log.terminated], minlength=len(log.states))
    entries[log.state] = 0
    if entries.max() < _SUSPECT_ENTRIES:
        return []
    return [
        f"{source} enters the state {log.states[entries.argmax()]!r:.60} {entries.max():,} times "
        "and never leaves it, so it was given the lowest value of any state. If episodes end "
        "there, mark those steps in a column terminated."
    ]


def _twin_names(columns: LogColumns) -> Iterator[str]:
    """A second spelling of a name splits its steps. Names of one letter often differ by case."""
    for kind in ("state", "action"):
        names, codes = columns.names[kind], columns.values[kind]
        spellings: dict[str, int] = {}
        for code, name in enumerate(names):
            if not isinstance(name, str) or len(name) == 1:
                continue
            folded = normalize("NFKC", name).casefold().strip().removesuffix(".")
            if (twin := spellings.setdefault(folded, code)) != code:
                rare, usual = sorted((code, twin), key=lambda each: np.sum(codes == each))
                rows = (codes == rare) | (columns.values.get(f"next_{kind}", codes) == rare)
                yield (
                    f"{columns.place(rows.argmax())}: the {kind} {names[rare]!r:.60} is spelt "
                    f"almost like {names[usual]!r:.60}. They were read as two {kind}s."
                )
                break
